//! Meshes joined by channels, on a clock that skips ahead whenever all of them wait.

mod cards;
mod circuits;
mod crowding;
mod directory;
mod limits;
mod network;
mod rig;
