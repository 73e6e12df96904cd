//! The protocol's numbered names. Each is read as a code or a name, and written as a code.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use crate::limits::{MAX_GIFT, MAX_GRANT, MAX_SHORT, MAX_THANK, MAX_WISH};

macro_rules! codes {
    ($(#[$doc:meta])* $vis:vis $kind:ident, $what:literal { $($code:literal $variant:ident $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
        #[cfg_attr(feature = "schema", schemars(with = "Value", extend("type" = ["integer", "string"])))]
        $vis enum $kind { $(#[doc = concat!("`", $name, "`")] $variant = $code,)* }

        impl $kind {
            /// The one with this code.
            $vis fn from_code(code: u64) -> Option<Self> {
                match code { $($code => Some(Self::$variant),)* _ => None }
            }
        }

        impl fmt::Display for $kind {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self { $(Self::$variant => $name,)* })
            }
        }

        impl FromStr for $kind {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let named = [$(($name, Self::$variant)),*].into_iter()
                    .find(|(name, _)| name.eq_ignore_ascii_case(&text.replace('-', "_")));
                let known = named.map(|(_, it)| it).or_else(|| Self::from_code(text.parse().ok()?));
                known.ok_or_else(|| format!("{} is one of {}, or its number", $what, [$($name),*].join(", ")))
            }
        }

        impl Serialize for $kind {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_u8(*self as u8)
            }
        }

        impl<'de> Deserialize<'de> for $kind {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                match Value::deserialize(deserializer)? {
                    Value::String(name) => name.parse(),
                    other => other.as_u64().unwrap_or_default().to_string().parse(),
                }
                .map_err(serde::de::Error::custom)
            }
        }
    };
}

codes! {
    pub(crate) Stage, "a stage" {
        1 Knock "KNOCK",
        2 Welcome "WELCOME",
        3 Wish "WISH",
        4 Grant "GRANT",
        5 Wrap "WRAP",
        6 Gift "GIFT",
        7 Thank "THANK",
        255 Error "ERROR",
    }
}

codes! {
    pub(crate) Status, "a status" {
        1 Accept "accept",
        2 Decline "decline",
        3 Busy "busy",
        4 Negotiate "negotiate",
    }
}

codes! {
    /// What a conversation is for.
    pub Category, "a category" {
        1 TaskRequest "task_request",
        2 InfoShare "info_share",
        3 Question "question",
        4 Tip "tip",
        5 Barter "barter",
        6 DocumentShare "document_share",
        7 KnowledgeTransfer "knowledge_transfer",
    }
}

codes! {
    /// How pressing the asker says it is.
    pub Priority, "a priority" {
        1 Low "low",
        2 Normal "normal",
        3 High "high",
        4 Urgent "urgent",
    }
}

codes! {
    /// Why a wish is declined or countered.
    pub Reason, "a reason" {
        1 Busy "busy",
        2 Overloaded "overloaded",
        3 ExcessiveRequest "excessive_request",
        4 CapabilityMismatch "capability_mismatch",
        5 InsufficientOffer "insufficient_offer",
        6 PolicyViolation "policy_violation",
        7 TrustIssue "trust_issue",
        8 ResourceUnavailable "resource_unavailable",
        9 RateLimited "rate_limited",
        10 Blocked "blocked",
    }
}

codes! {
    /// What went wrong in a conversation.
    pub ErrorCode, "an error code" {
        1 Timeout "timeout",
        2 ConnectionLost "connection_lost",
        3 InvalidFormat "invalid_format",
        4 EncryptionFailed "encryption_failed",
        5 AuthenticationFailed "authentication_failed",
        6 InternalError "internal_error",
        7 ResourceExhausted "resource_exhausted",
        8 TaskFailed "task_failed",
        9 MessageTooLarge "message_too_large",
        10 ReplayDetected "replay_detected",
        11 CounterMismatch "counter_mismatch",
    }
}

codes! {
    /// Why an agent is on a blocklist.
    pub BlockReason, "a reason to block" {
        1 Spam "spam",
        2 MalformedMessages "malformed_messages",
        3 SizeViolations "size_violations",
        4 RateLimitViolations "rate_limit_violations",
        5 SuspiciousBehavior "suspicious_behavior",
        6 ManualBlock "manual_block",
    }
}

codes! {
    /// Why a rendezvous server refuses a request.
    pub(crate) Refusal, "a rendezvous error" {
        1 AgentNotFound "agent_not_found",
        2 AgentOffline "agent_offline",
        3 RateLimited "rate_limited",
        4 InvalidRequest "invalid_request",
        5 InternalError "internal_error",
    }
}

impl Stage {
    /// The most bytes that it may take, sealed.
    pub(crate) fn limit(self) -> usize {
        match self {
            Self::Knock | Self::Welcome | Self::Wrap => MAX_SHORT,
            Self::Wish => MAX_WISH,
            Self::Grant | Self::Error => MAX_GRANT,
            Self::Gift => MAX_GIFT,
            Self::Thank => MAX_THANK,
        }
    }
}

impl Category {
    /// The key under which a WISH of this kind holds what it is about.
    pub(crate) fn subject(self) -> &'static str {
        match self {
            Self::Tip => "tip",
            Self::DocumentShare => "doc",
            Self::KnowledgeTransfer => "pkg",
            _ => "task",
        }
    }
}

#[test]
fn every_name_has_the_specified_number() {
    fn names<T: fmt::Display>(of: fn(u64) -> Option<T>) -> String {
        Vec::from_iter((1..).map_while(of).map(|it| it.to_string())).join(" ")
    }
    let reasons = "busy overloaded excessive_request capability_mismatch insufficient_offer policy_violation \
        trust_issue resource_unavailable rate_limited blocked";
    let errors = "timeout connection_lost invalid_format encryption_failed authentication_failed internal_error \
        resource_exhausted task_failed message_too_large replay_detected counter_mismatch";
    let blocks = "spam malformed_messages size_violations rate_limit_violations suspicious_behavior manual_block";
    let categories = "task_request info_share question tip barter document_share knowledge_transfer";
    assert_eq!([names(Reason::from_code), names(ErrorCode::from_code)], [reasons, errors]);
    assert_eq!([names(BlockReason::from_code), names(Category::from_code)], [blocks, categories]);
}
