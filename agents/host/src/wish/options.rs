//! The options of asking and serving as the RPC takes them, with times in seconds.

#![allow(missing_docs, reason = "the RPC reference describes each option")]

use std::time::Duration;

use animesh_wish::limits::REVIEW_TIME;
use animesh_wish::{Category, Payload, Policy, Priority, Wish};
use serde::{Deserialize, Serialize};

use crate::limits::MAX_WISH_TIME;

/// The `options` of `wish.ask` and `wish.start`.
#[derive(Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct AskOptions {
    pub category: Option<Category>,
    pub priority: Option<Priority>,
    pub preview: Option<String>,
    pub knock: Option<Payload>,
    pub offer: Option<Payload>,
    pub timeout: Option<f64>,
    pub wishp: bool,
    pub choose: Option<u8>,
    pub lease: Option<f64>,
}

impl AskOptions {
    /// The wish for `task`.
    pub(super) fn wish(self, task: Payload) -> Result<Wish, String> {
        let mut wish = Wish::new(self.category.unwrap_or(Category::TaskRequest), task);
        wish.knock.pri = self.priority.unwrap_or(wish.knock.pri);
        wish.knock.prev = self.preview.unwrap_or(wish.knock.prev);
        wish.knock.more = self.knock.unwrap_or_default();
        (wish.offer, wish.patience) = (self.offer, seconds("timeout", self.timeout)?);
        Ok(wish)
    }
}

/// The `options` of `wish.serve`.
#[derive(Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct ServeOptions {
    pub strangers: bool,
    pub wishp: bool,
    pub wishp_from: Vec<String>,
    pub review: bool,
    pub jobs: Option<u16>,
    pub timeout: Option<f64>,
    pub decide_within: Option<f64>,
    pub lease: Option<f64>,
    pub rendezvous: Vec<String>,
}

impl ServeOptions {
    pub(super) fn policy(&self) -> Result<Policy, String> {
        let usual = Policy::default();
        let task_time = seconds("timeout", self.timeout)?.unwrap_or(usual.task_time);
        let decision_time = if self.review { REVIEW_TIME } else { task_time.min(usual.decision_time) };
        Ok(Policy {
            strangers: self.strangers,
            wishp: self.wishp,
            wishp_from: self.wishp_from.clone(),
            max_conversations: self.jobs.map_or(usual.max_conversations, usize::from),
            decision_time: seconds("decideWithin", self.decide_within)?.unwrap_or(decision_time).min(REVIEW_TIME),
            task_time,
            ..usual
        })
    }
}

/// A parameter in seconds.
pub(super) fn seconds(name: &str, given: Option<f64>) -> Result<Option<Duration>, String> {
    match given {
        Some(time) if time <= 0.0 || time > MAX_WISH_TIME.as_secs_f64() => {
            Err(format!("`{name}` is above 0 and up to {} seconds", MAX_WISH_TIME.as_secs()))
        }
        _ => Ok(given.map(Duration::from_secs_f64)),
    }
}
