//! The result of one check.

use serde::Serialize;

use crate::cli::hints::with_hint;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    Skipped,
    Warn,
    Fail,
}

#[derive(Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub status: Verdict,
    pub found: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub advice: Option<String>,
}

/// One of the things that are looked at, by its name.
#[derive(Clone, Copy)]
pub struct Check(pub &'static str);

impl Check {
    pub fn ok(self, found: impl ToString) -> Finding {
        Finding { check: self.0, status: Verdict::Ok, found: with_hint(&found.to_string()), advice: None }
    }

    pub fn skipped(self, why: &str) -> Finding {
        Finding { status: Verdict::Skipped, ..self.ok(why) }
    }

    pub fn warn(self, found: impl ToString, advice: impl ToString) -> Finding {
        Finding { status: Verdict::Warn, advice: Some(advice.to_string()), ..self.ok(found) }
    }

    pub fn fail(self, found: impl ToString, advice: impl ToString) -> Finding {
        Finding { status: Verdict::Fail, ..self.warn(found, advice) }
    }
}
