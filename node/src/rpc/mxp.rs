//! `mxp.*`: discovery, calls and events, and a link for whatever else a program wants to do.

use std::time::Duration;

use animesh_mxp::limits::MAX_TIMEOUT;
use animesh_mxp::{Flags, Kind, Options, Url, Uuid};
use serde_json::{Value, json};

use super::call::{Fault, Method, Params, reply, to_hex};
use super::guard::Access;
use crate::agents::mxp::Mxp;
use crate::engine::Engine;

const MESSAGE: &[&str] = &["to", "data", "timeout", "encoding"];

pub(super) const METHODS: &[Method] = &[
    Method::task("mxp.discover", &["capability"], Access::Token, |node, params| {
        Box::pin(async move {
            let capability = params.get::<Option<String>>(0)?.unwrap_or_default();
            reply(Mxp::of(&node)?.hub.discover(capability.trim()).await)
        })
    }),
    Method::task("mxp.call", MESSAGE, Access::Token, |node, params| {
        Box::pin(async move {
            let (to, data, options) = message(&node, &params)?;
            let data = Mxp::of(&node)?.client().call_with(to, &data, options).await.map_err(Fault::refused)?.data;
            reply(
                json!({"data": to_hex(&data), "text": str::from_utf8(&data).ok(), "trace": options.trace.to_string()}),
            )
        })
    }),
    Method::task("mxp.event", MESSAGE, Access::Token, |node, params| {
        Box::pin(async move {
            let (to, data, options) = message(&node, &params)?;
            let options = Options { flags: Flags::REQUIRES_ACK, ..options };
            Mxp::of(&node)?.client().send(Kind::EVENT, to, &data, options).await.map_err(Fault::refused)?;
            reply(json!({"trace": options.trace.to_string()}))
        })
    }),
    Method::task("mxp.attach", &[], Access::Token, |node, _| {
        Box::pin(async move {
            let (address, ticket) = Mxp::of(&node)?.open_door(&node).await.map_err(Fault::refused)?;
            reply(json!({"address": address, "ticket": to_hex(&ticket)}))
        })
    }),
    Method::admin("mxp.status", &[], |node, _| {
        let Mxp { hub, port, .. } = Mxp::of(node)?;
        let mut status = reply(hub.stats())?;
        status["url"] = json!(port.map(|(address, _)| Url::from(address).to_string()));
        status["fingerprint"] = json!(port.map(|(_, fingerprint)| fingerprint.to_string()));
        Ok(status)
    }),
];

fn message(node: &Engine, params: &Params) -> Result<(Uuid, Vec<u8>, Options), Fault> {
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
