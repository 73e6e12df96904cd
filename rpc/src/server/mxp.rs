//! `mxp.*`: discovery, calls and events, and a link for whatever else a program wants to do.

use std::time::Duration;

use animesh_mxp::limits::MAX_TIMEOUT;
use animesh_mxp::{Flags, Kind, Options, Url, Uuid};
use animesh_wire::to_hex;
use serde_json::{Value, json};

use super::guard::Access;
use super::method::{Fault, Method, Params, reply};
use super::shape::*;
use crate::context::Context;
use animesh_host::mxp::Mxp;

const MESSAGE: Fields =
    &[("to", Text), ("data", Maybe(&Any)), ("timeout", Maybe(&Number)), ("encoding", Maybe(&Word(&["text", "hex"])))];
const RECORD: Shape = Object(&[
    ("id", Text),
    ("name", Text),
    ("version", Text),
    ("description", Maybe(&Text)),
    ("capabilities", List(&Text)),
    ("status", Text),
    ("node", Maybe(&Text)),
]);
const STATUS: Shape = Object(&[
    ("url", Maybe(&Text)),
    ("fingerprint", Maybe(&Text)),
    ("links", Count),
    ("agents", Count),
    ("streams", Count),
    ("waiting", Count),
    ("frames", Count),
    ("calls", Count),
    ("errors", Count),
    ("connections", Count),
    ("buffered", Count),
    ("bytes", Count),
    ("datagrams", Count),
    ("types", Any),
    ("latency", Object(&[("count", Count), ("sum_us", Count), ("max_us", Count), ("within", List(&Count))])),
]);

pub(super) const METHODS: &[Method] = &[
    Method::named("mxp.discover", "The MXP agents that have a capability, anywhere on the mesh").takes(&[("capability", Maybe(&Text))]).gives(Object(&[("capability", Text), ("count", Count), ("agents", List(&RECORD)), ("partial", Bool)])).task(Access::Token, |node, params| {
        Box::pin(async move {
            let capability = params.get::<Option<String>>(0)?.unwrap_or_default();
            reply(Mxp::of(&node.agents)?.hub.search(capability.trim()).await)
        })
    }),
    Method::named("mxp.call", "Calls an agent, and gives its response; `timeout` is in seconds").takes(MESSAGE).gives(Object(&[("data", BYTES), ("text", Maybe(&Text)), ("trace", Text)])).task(Access::Token, |node, params| {
        Box::pin(async move {
            let (to, data, options) = message(&node, &params)?;
            let data = Mxp::of(&node.agents)?.client().call_with(to, &data, options).await.map_err(Fault::refused)?.data;
            reply(
                json!({"data": to_hex(&data), "text": str::from_utf8(&data).ok(), "trace": options.trace.to_string()}),
            )
        })
    }),
    Method::named("mxp.event", "Sends an agent an event, which has no response").takes(MESSAGE).gives(Object(&[("trace", Text)])).task(Access::Token, |node, params| {
        Box::pin(async move {
            let (to, data, options) = message(&node, &params)?;
            let options = Options { flags: Flags::REQUIRES_ACK, ..options };
            Mxp::of(&node.agents)?.client().send(Kind::EVENT, to, &data, options).await.map_err(Fault::refused)?;
            reply(json!({"trace": options.trace.to_string()}))
        })
    }),
    Method::named("mxp.attach", "An address and a ticket with which to open an MXP link to the node").gives(Object(&[("address", Text), ("ticket", BYTES)])).task(Access::Token, |node, _| {
        Box::pin(async move {
            let (address, ticket) = Mxp::of(&node.agents)?.open_door(&node.agents).await.map_err(Fault::refused)?;
            reply(json!({"address": address, "ticket": to_hex(&ticket)}))
        })
    }),
    Method::named("mxp.status", "The MXP port and the hub's counts").gives(STATUS).admin(|node, _| {
        let Mxp { hub, port, .. } = Mxp::of(&node.agents)?;
        let mut status = reply(hub.stats())?;
        status["url"] = json!(port.map(|(address, _)| Url::from(address).to_string()));
        status["fingerprint"] = json!(port.map(|(_, fingerprint)| fingerprint.to_string()));
        Ok(status)
    }),
];

fn message(node: &Context, params: &Params) -> Result<(Uuid, Vec<u8>, Options), Fault> {
    let to = params.get::<String>(0)?;
    let to = match to.trim().parse() {
        Ok(id) => id,
        Err(_) => node.agents.roster.resolve("", &to)?.map(|card| card.mxp_id()).ok_or_else(|| {
            Fault::params(format!("`to`: {to:?} is neither an MXP id nor the name of an agent or contact of this node"))
        })?,
    };
    let data = match (params.get::<Option<String>>(3)?.as_deref(), params.get(1)?) {
        (Some("hex"), _) => params.bytes(1)?,
        (None | Some("text"), Value::Null) => Vec::new(),
        (None | Some("text"), Value::String(text)) => text.into(),
        (None | Some("text"), other) => other.to_string().into(),
        (Some(_), _) => return Err(Fault::params(r#"`encoding` is "text" or "hex""#)),
    };
    let mut options = Options::default();
    if let Some(seconds) = params.get(2)? {
        let timeout = Duration::try_from_secs_f64(seconds).ok().filter(|time| !time.is_zero() && *time <= MAX_TIMEOUT);
        let wrong = || Fault::params(format!("`timeout` is in seconds, up to {}", MAX_TIMEOUT.as_secs()));
        options.timeout = timeout.ok_or_else(wrong)?;
    }
    Ok((to, data, options))
}
