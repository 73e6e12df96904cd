//! See `src/rooms.rs`.
#![cfg_attr(fuzzing, no_main)]

animesh_fuzz::program!();
