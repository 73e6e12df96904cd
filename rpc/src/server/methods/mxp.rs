//! `mxp.*`: discovery, calls and events, and a link for whatever else a program wants to do.

use std::time::Duration;

use animesh_host::HostError;
use animesh_host::mxp::MxpService;
use animesh_mxp::limits::MAX_TIMEOUT;
use animesh_mxp::{Flags, Kind, Options, Url, Uuid};
use serde_json::Value;

use crate::api::*;
use crate::server::handler::{Call, Handler, blocking, task};

pub(super) fn handlers() -> Vec<Handler> {
    vec![
        task(async |node, MxpDiscover { capability }| {
            Ok(node.agents.mxp.hub.search(capability.unwrap_or_default().trim()).await)
        }),
        task(async |node, MxpCall { to, data, timeout, encoding }| {
            let (to, data, options) = (recipient(&node, &to)?, bytes(data, encoding)?, options(timeout)?);
            let response = node.agents.mxp.client().call_with(to, &data, options).await;
            Ok(MxpResponse::new(&response.map_err(RpcError::refused)?.data, options.trace))
        }),
        task(async |node, MxpEvent { to, data, timeout, encoding }| {
            let (to, data) = (recipient(&node, &to)?, bytes(data, encoding)?);
            let options = Options { flags: Flags::REQUIRES_ACK, ..options(timeout)? };
            node.agents.mxp.client().send(Kind::EVENT, to, &data, options).await.map_err(RpcError::refused)?;
            Ok(MxpDelivery { trace: options.trace.to_string() })
        }),
        task(async |node, MxpAttach {}| Ok(node.agents.mxp.attach().await.map_err(RpcError::refused)?.into())),
        blocking(|node, GetMxpStatus {}| {
            let MxpService { hub, port, .. } = &*node.agents.mxp;
            let (url, fingerprint) = port.map(|(at, pin)| (Url::from(at).to_string(), pin.to_string())).unzip();
            Ok(MxpStatus { url, fingerprint, stats: hub.stats() })
        }),
    ]
}

fn recipient(node: &Call, to: &str) -> CallResult<Uuid> {
    node.agents.mxp_id("", to).map_err(|error| match error {
        HostError::UnknownRecipient(why) => RpcError::param("to", why),
        error => error.into(),
    })
}

fn bytes(data: Option<Value>, encoding: Option<Encoding>) -> CallResult<Vec<u8>> {
    match (encoding, data) {
        (Some(Encoding::Hex), Some(Value::String(digits))) => Hex(digits).decode_param("data"),
        (Some(Encoding::Hex), _) => Err(RpcError::param("data", "it must be a string of hex digits")),
        (_, None) => Ok(Vec::new()),
        (_, Some(Value::String(text))) => Ok(text.into()),
        (_, Some(other)) => Ok(other.to_string().into()),
    }
}

fn options(seconds: Option<f64>) -> CallResult<Options> {
    let Some(seconds) = seconds else { return Ok(Options::default()) };
    match Duration::try_from_secs_f64(seconds) {
        Ok(timeout) if !timeout.is_zero() && timeout <= MAX_TIMEOUT => Ok(Options { timeout, ..Options::default() }),
        _ => Err(RpcError::params(format!("`timeout` is in seconds, up to {}", MAX_TIMEOUT.as_secs()))),
    }
}
