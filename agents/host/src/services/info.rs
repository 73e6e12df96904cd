//! What callers are told of a service.

use std::fmt;

use animesh_tunnel::a2a::{self, Skill};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::limits::MAX_SERVICE_NAME;

/// The service on which an agent receives files. No other can have this name, and it is never shown.
pub(super) const FILES: &str = "/files/1";

/// What answers a service's connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ServiceKind {
    /// An HTTP server.
    Http,
    /// An HTTP server that has an A2A agent card.
    A2a,
    /// A TCP server.
    Tcp,
    /// A command, or a program's own code.
    Exec,
}

impl ServiceKind {
    /// Whether it speaks HTTP.
    pub fn is_http(self) -> bool {
        matches!(self, Self::Http | Self::A2a)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::A2a => "a2a",
            Self::Tcp => "tcp",
            Self::Exec => "exec",
        }
    }
}

impl fmt::Display for ServiceKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A service, as its callers see it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct ServiceInfo {
    /// Its name among its agent's services.
    pub name: String,
    /// What answers it.
    pub kind: ServiceKind,
    /// The skills on its A2A agent card.
    pub skills: Vec<Skill>,
}

impl ServiceInfo {
    /// Reads another node's, within the limits. `None` if its name is invalid or its kind unknown.
    pub(crate) fn read(json: &Value) -> Option<Self> {
        let name =
            json["name"].as_str().filter(|&name| name == FILES || check_name(name).is_ok_and(|it| it == name))?;
        let kind = ServiceKind::deserialize(&json["kind"]).ok()?;
        Some(Self { name: name.into(), kind, skills: a2a::skills(&json["skills"]) })
    }

    /// The words by which it is found: its name, its kind, and its skills' ids, names and tags.
    pub fn labels(&self) -> impl Iterator<Item = &str> {
        let skills = self.skills.iter().flat_map(|skill| [&skill.id, &skill.name].into_iter().chain(&skill.tags));
        [&*self.name, self.kind.name()].into_iter().chain(skills.map(String::as_str))
    }
}

/// A service's name in lower case, or what is wrong with it.
pub fn check_name(name: &str) -> Result<String, String> {
    let name = name.trim().to_ascii_lowercase();
    let is_name = name.len() <= MAX_SERVICE_NAME
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    let rule = "letters, digits, hyphens, underscores and dots, and starts with a letter or a digit";
    if is_name { Ok(name) } else { Err(format!("a service's name is 1 to {MAX_SERVICE_NAME} {rule}")) }
}
