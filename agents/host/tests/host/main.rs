//! Cards, and agents in the directory of overlays that are joined by channels.

mod agents;
mod cards;
mod directory;
#[path = "../../../../overlay/tests/overlay/network.rs"]
#[allow(dead_code, reason = "the overlay's own tests use the rest")]
mod network;
mod proxy;
mod rooms;
mod services;
