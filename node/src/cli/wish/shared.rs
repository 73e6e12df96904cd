//! What asking and serving share.

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::cli::client::{Answer, Client};
use crate::cli::failure::Result;

pub const OWNER_DECLINED: &str = "the owner declined this wish";

/// Calls the node without holding up other tasks.
pub async fn call<T: DeserializeOwned + Send + 'static>(
    client: &Client,
    method: &'static str,
    params: Value,
) -> Result<Answer<T>> {
    let client = client.clone();
    tokio::task::spawn_blocking(move || client.ask(method, params)).await?
}

/// A line that the user types, or `None` if standard input has ended.
pub fn typed_line() -> Option<String> {
    std::io::stdin().lines().next()?.ok().map(|line| line.trim().to_ascii_lowercase())
}
