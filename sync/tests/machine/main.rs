//! The sync machine over a real chain, among scripted peers on a fake clock.

mod bodies;
mod following;
mod forks;
mod headers;
mod readiness;
mod remote;
mod world;
