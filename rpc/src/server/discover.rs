//! `rpc.discover`: the OpenRPC document, made from the tables that dispatch the calls.

use axum::http::uri::Authority;
use serde_json::{Value, json};

use super::guard::Access;
use super::method::{Method, Signature, reply};
use super::shape::*;

pub(super) const METHODS: &[Method] = &[Method::named("rpc.discover", "This document")
    .gives(Object(&[
        ("openrpc", Text),
        ("info", Object(&[])),
        ("servers", List(&Object(&[("name", Text), ("url", Text)]))),
        ("methods", List(&Object(&[("name", Text)]))),
    ]))
    .open(|_, params| {
        let license = json!({"name": env!("CARGO_PKG_LICENSE")});
        let host = params.caller.host.and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let host = host.as_ref().map_or("localhost", Authority::as_str);
        reply(json!({
            "openrpc": "1.3.2",
            "info": {"title": "animesh", "version": env!("CARGO_PKG_VERSION"), "license": license},
            "servers": [
                {"name": "http", "url": format!("http://{host}/rpc"), "summary": "Every method but the subscriptions"},
                {"name": "websocket", "url": format!("ws://{host}/ws"), "summary": "Every method"},
            ],
            "methods": Vec::from_iter(super::methods().map(describe)),
        }))
    })];

fn describe(method: &Method) -> Value {
    let Signature { name, summary, params, result } = method.signature;
    let param =
        |(name, shape): &(_, Shape)| json!({"name": name, "required": shape.is_required(), "schema": shape.schema()});
    json!({
        "name": name,
        "summary": summary,
        "tags": [{"name": name.split_once('.').map_or("subscriptions", |(group, _)| group)}],
        "paramStructure": "either",
        "params": Vec::from_iter(params.iter().map(param)),
        "result": {"name": "result", "schema": result.schema()},
        "x-needs-token": method.needs == Access::Token,
    })
}
