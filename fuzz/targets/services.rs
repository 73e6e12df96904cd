//! See `src/services.rs`.
#![cfg_attr(fuzzing, no_main)]

animesh_fuzz::program!();
