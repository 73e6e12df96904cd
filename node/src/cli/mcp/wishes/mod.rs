//! Tools for Wish. The node numbers the wishes of all its agents together, and begins again when it restarts, so the
//! model is never given those numbers: it gets ones of this process, which lead only to its own wishes.

mod answering;
mod asking;

use std::sync::Arc;

pub use answering::Desk;
pub use asking::Errands;

use super::session::Session;
use super::tool::Tool;

pub fn tools() -> Vec<Tool> {
    asking::tools().into_iter().chain(answering::tools()).collect()
}

/// Tells those who work for the agent, or wait for it, that it has gone.
pub async fn leave(session: &Arc<Session>) {
    tokio::join!(asking::withdraw_all(session), answering::close(session));
}
