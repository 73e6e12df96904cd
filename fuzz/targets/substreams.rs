//! See `src/substreams.rs`.
#![cfg_attr(fuzzing, no_main)]

animesh_fuzz::program!();
