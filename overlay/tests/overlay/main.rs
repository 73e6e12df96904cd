//! Overlays joined by channels, on a clock that skips ahead whenever all of them wait.

mod circuits;
mod directory;
mod entries;
mod floods;
mod harness;
mod limits;
mod network;
mod streams;
