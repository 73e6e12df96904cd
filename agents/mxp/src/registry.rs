//! Registry payloads, in binary and in the SDK's JSON. A request is answered in the form that it came in.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::SystemTime;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use uuid::Uuid;

use crate::limits::{MAX_CAPABILITIES, MAX_DESCRIPTION, MAX_LABEL, MAX_REGISTRY_PAYLOAD};
use crate::payload::Fields;
use crate::{Code, Fault, Flags, Frame, Kind};

/// What an agent says of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Registration {
    /// Its id.
    pub id: Uuid,
    /// Its name, which need not be unique.
    pub name: String,
    /// What it can do.
    #[serde(default)]
    pub capabilities: Vec<String>,
    /// Where it listens, if it does. A hub shows this and never sends there.
    #[serde(default = "nowhere")]
    pub address: SocketAddr,
    /// Of these, `version` and `description` are shown. See also [`Registration::for_contacts`].
    #[serde(default)]
    pub metadata: Map<String, Value>,
}

/// The key of the metadata that says who may reach an agent: `anyone`, or `contacts`.
const CALLERS: &str = "animesh.callers";

fn nowhere() -> SocketAddr {
    (Ipv4Addr::UNSPECIFIED, 0).into()
}

impl Registration {
    /// An agent with no address of its own.
    pub fn new(id: Uuid, name: &str, capabilities: &[impl AsRef<str>]) -> Self {
        let capabilities = capabilities.iter().map(|capability| capability.as_ref().to_owned()).collect();
        Self { id, name: name.to_owned(), capabilities, address: nowhere(), metadata: Map::new() }
    }

    /// Closes it to all but its node's own user, and the users of the nodes that host its contacts.
    pub fn for_contacts(mut self) -> Self {
        self.metadata.insert(CALLERS.into(), "contacts".into());
        self
    }

    pub(crate) fn is_for_contacts(&self) -> bool {
        self.metadata.get(CALLERS).is_some_and(|callers| callers == "contacts")
    }

    fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let (id, name) = (fields.id()?, fields.text()?);
        let capabilities = (0..fields.number()?).map(|_| fields.text()).collect::<Option<_>>()?;
        let address = (fields.array::<4>()?, fields.number()?).into();
        Some(Self { id, name, capabilities, address, metadata: Map::new() })
    }

    fn check(&self) -> Result<(), Fault> {
        if self.metadata.get(CALLERS).is_some_and(|callers| callers != "contacts" && callers != "anyone") {
            return Err(Fault::new(Code::BAD_PAYLOAD, format_args!("`{CALLERS}` is \"anyone\" or \"contacts\"")));
        }
        let is_label = |text: &String| (1..=MAX_LABEL).contains(&text.len()) && !text.contains(char::is_control);
        if self.capabilities.len() <= MAX_CAPABILITIES && self.capabilities.iter().chain([&self.name]).all(is_label) {
            return Ok(());
        }
        let rule = format!("a name and up to {MAX_CAPABILITIES} capabilities, each 1 to {MAX_LABEL} bytes on one line");
        Err(Fault::new(Code::BAD_PAYLOAD, format_args!("an agent has {rule}")))
    }
}

/// How an agent is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub enum Status {
    /// Its heartbeats come.
    Online,
    /// It has missed one.
    Degraded,
    /// It has a card, and nothing serves it.
    Offline,
}

/// An agent, as a discovery shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[allow(missing_docs, reason = "the fields are those of a registration")]
pub struct Record {
    pub id: Uuid,
    pub name: String,
    pub version: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    pub capabilities: Vec<String>,
    pub address: SocketAddr,
    pub status: Status,
    #[serde(with = "rfc3339")]
    #[cfg_attr(feature = "schema", schemars(with = "String"))]
    pub last_heartbeat: SystemTime,
    #[serde(with = "rfc3339")]
    #[cfg_attr(feature = "schema", schemars(with = "String"))]
    pub registered_at: SystemTime,
    /// The node that reaches it, where there is a network.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    /// Whether its id is claimed at another node too, so that it cannot be called.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ambiguous: bool,
}

impl Record {
    /// An agent that registered at `now`.
    pub fn new(registration: Registration, now: SystemTime) -> Self {
        let Registration { id, name, capabilities, address, metadata } = registration;
        let text = |key, limit| {
            let text = metadata.get(key)?.as_str()?;
            Some(text[..text.floor_char_boundary(limit)].replace(char::is_control, " "))
        };
        Self {
            id,
            name,
            version: text("version", MAX_LABEL).unwrap_or_else(|| "0.0.0".into()),
            description: text("description", MAX_DESCRIPTION),
            capabilities,
            address,
            status: Status::Online,
            last_heartbeat: now,
            registered_at: now,
            node: None,
            ambiguous: false,
        }
    }

    /// Whether it has a capability. Every agent has the empty one.
    pub fn can(&self, capability: &str) -> bool {
        capability.is_empty() || self.capabilities.iter().any(|own| own == capability)
    }

    fn write(&self, out: &mut Vec<u8>) {
        let text = |out: &mut Vec<u8>, text: &str| {
            out.extend((text.len() as u16).to_le_bytes());
            out.extend(text.as_bytes());
        };
        out.extend(self.id.as_bytes());
        text(out, &self.name);
        out.extend((self.capabilities.len() as u16).to_le_bytes());
        self.capabilities.iter().for_each(|capability| text(out, capability));
        out.extend(if let SocketAddr::V4(address) = self.address { address.ip().octets() } else { [0; 4] });
        out.extend(self.address.port().to_le_bytes());
        out.push(self.status as u8);
    }
}

/// The answer to a discovery.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Discovered {
    /// What was asked for.
    pub capability: String,
    /// How many agents follow.
    pub count: usize,
    /// Those that are online come first.
    pub agents: Vec<Record>,
}

/// The answer to a discovery, and whether it is complete.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Search {
    /// What was found.
    #[serde(flatten)]
    pub found: Discovered,
    /// Whether agents may be missing: there are more than one answer or the directory holds.
    #[serde(default)]
    pub partial: bool,
}

impl Search {
    /// Keeps the first `count` agents.
    pub(crate) fn truncate(&mut self, count: usize) {
        self.partial |= self.found.agents.len() > count;
        self.found.agents.truncate(count);
        self.found.count = self.found.agents.len();
    }
}

pub(crate) enum Request {
    Register(Box<Registration>),
    Discover(String),
    Heartbeat(Uuid),
}

#[derive(Clone, Copy)]
pub(crate) enum Form {
    Binary,
    Json,
}

impl Request {
    pub(crate) fn of(frame: Frame<'_>) -> Result<(Self, Form), Fault> {
        if frame.header.flags.has(Flags::ENCRYPTED) {
            return Err(Fault::new(Code::BAD_PAYLOAD, "the registry cannot read an encrypted payload"));
        }
        let (kind, payload) = (frame.header.kind, frame.unpack(MAX_REGISTRY_PAYLOAD)?);
        let (request, form) = match serde_json::from_slice(&payload) {
            Ok(object) => (Self::of_json(kind, object)?, Form::Json),
            Err(_) => {
                let wrong = format_args!("the payload is neither a JSON object nor the binary layout of {kind:?}");
                (Self::of_binary(kind, &payload).ok_or_else(|| Fault::new(Code::BAD_PAYLOAD, wrong))?, Form::Binary)
            }
        };
        match &request {
            Self::Register(registration) => registration.check()?,
            Self::Discover(capability) if capability.len() > MAX_LABEL => {
                return Err(Fault::new(Code::BAD_PAYLOAD, format_args!("a capability has at most {MAX_LABEL} bytes")));
            }
            _ => {}
        }
        Ok((request, form))
    }

    fn of_json(kind: Kind, mut object: Map<String, Value>) -> Result<Self, Fault> {
        fn read<T: DeserializeOwned>(what: &str, value: Option<Value>) -> Result<T, Fault> {
            serde_json::from_value(value.unwrap_or_default())
                .map_err(|why| Fault::new(Code::BAD_PAYLOAD, format_args!("{what}: {why}")))
        }
        object.retain(|_, value| !value.is_null());
        match kind {
            Kind::REGISTER => read("the registration", Some(object.into())).map(Self::Register),
            Kind::DISCOVER => read("`capability`", object.remove("capability")).map(Self::Discover),
            _ => read("`agent_id`", object.remove("agent_id")).map(Self::Heartbeat),
        }
    }

    fn of_binary(kind: Kind, payload: &[u8]) -> Option<Self> {
        let mut fields = Fields(payload);
        let request = match kind {
            Kind::REGISTER => Self::Register(Registration::read(&mut fields)?.into()),
            Kind::DISCOVER => Self::Discover(fields.text()?),
            _ => Self::Heartbeat(fields.id()?),
        };
        fields.0.is_empty().then_some(request)
    }
}

impl Form {
    pub(crate) fn registered(self, id: Uuid) -> Vec<u8> {
        match self {
            Self::Binary => id.as_bytes().into(),
            Self::Json => json!({"success": true, "agent_id": id, "message": "registered"}).to_string().into(),
        }
    }

    pub(crate) fn heartbeat_answer(self, id: Uuid, is_known: bool, now: SystemTime) -> Vec<u8> {
        match self {
            Self::Binary => [id.as_bytes(), &[u8::from(!is_known)][..]].concat(),
            Self::Json => {
                let now = rfc3339::text(now);
                let answer =
                    json!({"success": is_known, "needs_register": !is_known, "agent_id": id, "timestamp": now});
                answer.to_string().into()
            }
        }
    }

    pub(crate) fn discovered(self, Search { found, partial }: &Search) -> Vec<u8> {
        let agents = &found.agents;
        match self {
            Self::Binary => {
                let mut out = (agents.len() as u16).to_le_bytes().to_vec();
                agents.iter().for_each(|agent| agent.write(&mut out));
                out.extend(partial.then_some(1));
                out
            }
            Self::Json => {
                let mut answer = json!(found);
                if *partial {
                    answer["partial"] = true.into();
                }
                answer.to_string().into()
            }
        }
    }
}

mod rfc3339 {
    use std::time::SystemTime;

    use jiff::Timestamp;
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub(super) fn text(time: SystemTime) -> String {
        format!("{:.3}", Timestamp::try_from(time).unwrap_or_default().max(Timestamp::UNIX_EPOCH))
    }

    pub(super) fn serialize<S: Serializer>(time: &SystemTime, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&text(*time))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<SystemTime, D::Error> {
        let time: Timestamp = String::deserialize(from)?.parse().map_err(D::Error::custom)?;
        Ok(SystemTime::UNIX_EPOCH + time.max(Timestamp::UNIX_EPOCH).as_duration().unsigned_abs())
    }
}
