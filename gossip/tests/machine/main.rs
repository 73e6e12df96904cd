//! One machine on a fake clock, with the test as its peers and its node.

mod blocks;
mod credits;
mod hostile;
mod keys;
mod mesh;
mod named;
mod pulling;
mod refetching;
mod rig;
mod spreading;
mod topics;
mod trees;
