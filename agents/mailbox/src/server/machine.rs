//! The protocol: commands and the time in, replies and changes out. A refused command changes nothing for others.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Instant;

use animesh_guard::RateLimiter;
use serde_json::{Value, json};

use super::command::{Command, Refusal};
use super::names::Serial;
use super::outbox::Reply;
use super::state::{ClientId, Requester, State};
use super::usage::{Mood, Usage};
use crate::Options;
use crate::admission::Origin;
use crate::limits::{COMMAND_RATE, MAX_LIST_COST, MAX_NAME, MAX_RATED_ADDRESSES};

const TOO_FAST: &str = "your address sends too many commands; slow down";

/// What one connection has done. It does each thing at most once.
#[derive(Default)]
struct Client {
    origin: Option<Origin>,
    /// Its app id and side.
    bound: Option<(Box<str>, Box<str>)>,
    has_allocated: bool,
    claimed: Option<Box<str>>,
    /// The mailbox whose nameplate it claimed as the second side, which keeps that place from others.
    second_in: Option<Serial>,
    has_released: bool,
    opened: Option<Box<str>>,
    listens_to: Option<Serial>,
    has_closed: bool,
}

pub(super) struct Machine {
    pub(super) state: State,
    /// To be sent in this order, once the state's changes are on disk.
    pub(super) replies: Vec<(ClientId, Reply)>,
    options: Options,
    clients: HashMap<ClientId, Client>,
    last_client: ClientId,
    rates: RateLimiter<Origin>,
}

/// A direct response: its type, and its other keys as JSON with a comma before each.
type Response = Option<(&'static str, String)>;

impl Machine {
    pub(super) fn new(state: State, options: Options) -> Self {
        let rates = RateLimiter::new(COMMAND_RATE, MAX_RATED_ADDRESSES);
        Self { state, replies: Vec::new(), options, clients: HashMap::new(), last_client: ClientId(0), rates }
    }

    pub(super) fn usage(&self) -> Usage {
        Usage { connections: self.clients.len(), ..self.state.usage() }
    }

    pub(super) fn prune(&mut self, now: Instant) {
        self.state.prune(self.options.prune_after, now);
    }

    pub(super) fn connect(&mut self, address: SocketAddr) -> ClientId {
        self.last_client.0 += 1;
        self.clients.insert(self.last_client, Client { origin: Origin::of(address.ip()), ..Client::default() });
        let family = if address.is_ipv4() { "ipv4" } else { "ipv6" };
        let mut welcome = json!({"your-address": {family: address.ip(), "port": address.port()}});
        let Options { motd, error, advertise_version, .. } = &self.options;
        for (key, text) in [("motd", motd), ("error", error), ("current_cli_version", advertise_version)] {
            if let Some(text) = text {
                welcome[key] = text.as_str().into();
            }
        }
        self.replies.push((self.last_client, format!(r#"{{"type":"welcome","welcome":{welcome}"#).into()));
        self.last_client
    }

    pub(super) fn is_listening(&self, id: ClientId) -> bool {
        self.clients.get(&id).is_some_and(|client| client.listens_to.is_some())
    }

    pub(super) fn disconnect(&mut self, id: ClientId, now: Instant) {
        let Some(client) = self.clients.remove(&id) else { return };
        self.state.stop_claiming(client.second_in);
        if let Some(serial) = client.listens_to {
            self.state.stop_listening(serial, id, now);
        }
    }

    /// Acts on a command that came at the time `received`, as the protocol writes it.
    pub(super) fn handle(&mut self, id: ClientId, command: &Command, received: &str, now: Instant) {
        let echoed = command.orig["id"].to_string();
        if command.orig.get("type").is_some() {
            self.replies.push((id, format!(r#"{{"type":"ack","id":{echoed}"#).into()));
        }
        let tags = format!(r#""id":{echoed},"server_rx":{received}"#);
        let outcome = match command.error {
            Some(error) => Err(error.into()),
            None if echoed.len() > MAX_NAME => Err(format!("'id' must be at most {MAX_NAME} bytes").into()),
            None => self.execute(id, command, &tags, now),
        };
        let reply = match outcome {
            Ok(None) => return,
            Ok(Some((kind, rest))) => format!(r#"{{"type":"{kind}",{tags}{rest}"#),
            Err(why) => format!(r#"{{"type":"error",{tags},"error":{},"orig":{}"#, Value::from(why), command.orig),
        };
        self.replies.push((id, reply.into()));
    }

    fn execute(&mut self, id: ClientId, command: &Command, tags: &str, now: Instant) -> Result<Response, Refusal> {
        let Self { state, replies, options, clients, rates, .. } = self;
        let client = clients.get_mut(&id).ok_or("not connected")?;
        let origin = client.origin;
        let mut charge = |cost| origin.map_or(Ok(()), |origin| rates.take(origin, cost, now)).map_err(|_| TOO_FAST);
        charge(1)?;
        let kind = command.orig["type"].as_str().unwrap_or_default();
        let (app, side) = match (kind, &client.bound) {
            ("ping", _) => {
                let ping = command.orig.get("ping").ok_or("ping requires 'ping'")?;
                return Ok(Some(("pong", format!(r#","pong":{ping}"#))));
            }
            ("bind", Some(_)) => return Err("already bound".into()),
            ("bind", None) => {
                client.bound = Some((command.required("appid")?.into(), command.required("side")?.into()));
                return Ok(None);
            }
            (_, None) => return Err("must bind first".into()),
            (_, Some(bound)) => bound,
        };
        let requester = &Requester { app, side, origin, max_mailboxes: options.mailboxes_per_address, now };
        match kind {
            "list" => {
                let nameplates = options.allows_list.then(|| state.nameplates(app)).flatten();
                charge(nameplates.as_ref().map_or(0, |all| all.len() as u64 / 10).min(MAX_LIST_COST))?;
                let entries = Vec::from_iter(nameplates.into_iter().flatten().map(|id| format!(r#"{{"id":"{id}"}}"#)));
                Ok(Some(("nameplates", format!(r#","nameplates":[{}]"#, entries.join(",")))))
            }
            "allocate" if client.has_allocated => Err("you already allocated one, don't be greedy".into()),
            "allocate" => {
                let nameplate = state.free_nameplate(app);
                state.claim(requester, &nameplate)?;
                client.has_allocated = true;
                Ok(Some(("allocated", format!(r#","nameplate":"{nameplate}""#))))
            }
            "claim" if client.claimed.is_some() => Err("only one claim per connection".into()),
            "claim" => {
                let nameplate = command.nameplate()?;
                let (mailbox, second_in) = state.claim(requester, nameplate)?;
                (client.claimed, client.second_in) = (Some(nameplate.into()), second_in);
                Ok(Some(("claimed", format!(r#","mailbox":"{mailbox}""#))))
            }
            "release" if client.has_released => Err("only one release per connection".into()),
            "release" => {
                let nameplate = same(command.optional("nameplate")?, client.claimed.as_deref())
                    .ok_or("release and claim must use same nameplate")?
                    .ok_or("release without nameplate must follow claim")?;
                state.release(requester, nameplate);
                client.has_released = true;
                Ok(Some(("released", String::new())))
            }
            "open" if client.opened.is_some() => Err("only one open per connection".into()),
            "open" => {
                let mailbox = command.required("mailbox")?;
                let (serial, messages) = state.open(requester, mailbox, id)?;
                replies.extend(messages.map(|message| (id, message.clone())));
                (client.opened, client.listens_to) = (Some(mailbox.into()), Some(serial));
                Ok(None)
            }
            "add" => {
                let serial = client.listens_to.ok_or("must open mailbox before adding")?;
                let phase = Value::from(command.optional("phase")?.ok_or("missing 'phase'")?);
                let (side, body) = (Value::from(&**side), command.body()?);
                let message = format!(r#"{{"type":"message",{tags},"side":{side},"phase":{phase},"body":"{body}""#);
                let message = Reply::from(message);
                replies.extend(state.add(requester, serial, message.clone())?.map(|to| (to, message.clone())));
                Ok(None)
            }
            "close" if client.has_closed => Err("only one close per connection".into()),
            "close" => {
                let mailbox = same(command.optional("mailbox")?, client.opened.as_deref())
                    .ok_or("open and close must use same mailbox")?
                    .ok_or("close without mailbox must follow open")?;
                let mood = Mood::named(command.optional("mood")?);
                if let Some(serial) = client.listens_to.take() {
                    state.stop_listening(serial, id, now);
                }
                state.stop_claiming(client.second_in.take());
                state.close(requester, mailbox, mood);
                client.has_closed = true;
                Ok(Some(("closed", String::new())))
            }
            _ => Err("unknown type".into()),
        }
    }
}

/// The name that a command gives, or else the one used before. `None` if the two differ.
fn same<'a>(given: Option<&'a str>, before: Option<&'a str>) -> Option<Option<&'a str>> {
    given.zip(before).is_none_or(|(given, before)| given == before).then_some(given.or(before))
}
