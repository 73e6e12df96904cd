//! What each stage says. Fields have the names that they have on the wire, and those we do not know are kept.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::codes::{Category, Priority, Reason, Stage};
use crate::limits::{MAX_PREVIEW, RETRY_AFTER};
use crate::message::Fault;
use crate::pack::Payload;

/// Reads a stage's payload. A reason that has no code joins the message.
pub(crate) fn read<T: DeserializeOwned>(stage: Stage, mut payload: Payload) -> Result<T, Fault> {
    if payload.get("r").is_some_and(|reason| Option::<Reason>::deserialize(reason).is_err()) {
        let reason = payload.remove("r").unwrap_or_default();
        let reason = reason.as_str().map_or_else(|| format!("reason {reason}"), str::to_owned);
        let said = payload.get("msg").and_then(Value::as_str).map(|msg| format!("{reason}: {msg}"));
        payload.insert("msg".into(), said.unwrap_or(reason).into());
    }
    // The parser's complaint may quote a value of any length.
    serde_json::from_value(payload.into())
        .map_err(|why| Fault::invalid(format!("a {stage} is wrong: {:.200}", why.to_string())))
}

/// The opening of a conversation: what it is about, before any detail is given.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Knock {
    /// Its category.
    pub c: Category,
    /// Its priority.
    #[serde(default = "normal")]
    pub pri: Priority,
    /// A preview of up to 200 characters.
    #[serde(default)]
    pub prev: String,
    /// `offer`, `tip_cat`, `know`, `doc` and the like.
    #[serde(flatten)]
    pub more: Payload,
}

fn normal() -> Priority {
    Priority::Normal
}

impl Knock {
    pub(crate) fn check(&self) -> Result<(), Fault> {
        match self.prev.chars().count() {
            0..=MAX_PREVIEW => Ok(()),
            length => Err(Fault::invalid(format!("a preview has up to {MAX_PREVIEW} characters, not {length}"))),
        }
    }
}

/// A GRANT that accepts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Accept {
    /// The seconds that the task may take.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub est_t: Option<u16>,
    /// `est_c`, `msg`, `will_impl`, `will_read`, `will_int` and the like.
    #[serde(flatten)]
    pub more: Payload,
}

/// A WELCOME or a GRANT that declines.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Decline {
    /// The reason.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub r: Option<Reason>,
    /// A sentence for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub msg: Option<String>,
    /// Seconds after which to ask again; 0 is never.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry: Option<u32>,
    /// `det`, `alt` and the like.
    #[serde(flatten)]
    pub more: Payload,
}

impl Decline {
    /// A reason, and a sentence.
    pub fn new(reason: Reason, msg: impl Into<String>) -> Self {
        Self { r: Some(reason), msg: Some(msg.into()), ..Self::default() }
    }

    /// The same for a lack of room, with the time after which to ask again.
    pub fn for_now(reason: Reason, msg: impl Into<String>) -> Self {
        Self { retry: Some(RETRY_AFTER.as_secs() as u32), ..Self::new(reason, msg) }
    }

    /// How long to wait before asking again after `earlier` rejections in a row, or `None` if waiting will not help.
    /// It is the time that was named, or else a minute that doubles up to an hour.
    pub fn backoff(&self, earlier: u32) -> Option<Duration> {
        use Reason::*;
        let passes = matches!(self.r, Some(Busy | Overloaded | ResourceUnavailable | RateLimited));
        let seconds = self.retry.or(passes.then(|| (60 << earlier.min(6)).min(3600)))?;
        (seconds > 0).then(|| Duration::from_secs(seconds.into()))
    }
}

/// A GRANT that proposes other terms.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Counter {
    /// What the asker may choose from.
    pub opts: Vec<Proposal>,
    /// The reason.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub r: Option<Reason>,
    /// A sentence for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub msg: Option<String>,
}

/// One option of a [`Counter`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Proposal {
    /// Its number.
    pub id: u8,
    /// Its description.
    #[serde(default)]
    pub d: String,
    /// What it changes in the task.
    #[serde(default, rename = "mod")]
    pub changes: Payload,
}

impl Proposal {
    /// `task` with the changes made. They go into its `data`, or into its `par` if the data is no map. One that is
    /// named `act`, `par`, `con` or `data` replaces that part.
    pub fn applied_to(&self, task: &Payload) -> Payload {
        let mut task = task.clone();
        for (key, value) in self.changes.clone() {
            let place = if task.get("data").is_none_or(Value::is_object) { "data" } else { "par" };
            if ["act", "par", "con", "data"].contains(&key.as_str()) {
                task.insert(key, value);
            } else if let Value::Object(inner) = task.entry(place).or_insert(Payload::new().into()) {
                inner.insert(key, value);
            }
        }
        task
    }
}

/// A WRAP: how the work is going.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Progress {
    /// From 0 to 100.
    #[serde(default)]
    pub prog: u8,
    /// A word for what is being done.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stat: Option<String>,
    /// A sentence for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub msg: Option<String>,
    /// Seconds until the end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub eta: Option<u16>,
}

/// The result.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Gift {
    /// Whether the task succeeded.
    #[serde(default = "yes")]
    pub ok: bool,
    /// The result itself, or a reference to a document, which is handed on and never fetched.
    #[serde(default)]
    pub res: Value,
    /// `exec_t`, `tokens`, `qual` and the like.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meta: Option<Payload>,
}

fn yes() -> bool {
    true
}

impl Gift {
    /// A success.
    pub fn of(res: impl Into<Value>) -> Self {
        Self { ok: true, res: res.into(), meta: None }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::pack::payload;

    #[test]
    fn a_reason_is_read_as_a_code_or_a_name_and_sent_as_a_code() {
        let decline = |value| read::<Decline>(Stage::Grant, payload(value)).unwrap();
        assert_eq!(decline(json!({"r": "overloaded"})), decline(json!({"r": 2})));
        assert_eq!(json!(decline(json!({"r": "overloaded", "alt": "x"}))), json!({"r": 2, "alt": "x"}));
        assert_eq!(json!(decline(json!({"r": "tired", "msg": "later"}))), json!({"msg": "tired: later"}));
    }

    #[test]
    fn the_wait_doubles_up_to_an_hour_unless_one_is_named() {
        let busy = Decline::new(Reason::Busy, "");
        assert_eq!([0, 1, 3, 6, 99].map(|n| busy.backoff(n).unwrap().as_secs()), [60, 120, 480, 3600, 3600]);
        assert_eq!(Decline { retry: Some(7), ..busy.clone() }.backoff(3), Some(Duration::from_secs(7)));
        assert_eq!(Decline { retry: Some(0), ..busy }.backoff(0), None);
        assert_eq!(Decline::new(Reason::Blocked, "").backoff(0), None);
    }
}
