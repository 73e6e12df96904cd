//! `rpc.discover`: the OpenRPC document, made from the tables that dispatch the calls.

use serde_json::{Value, json};

use super::call::{Method, reply};
use super::guard::Access;

pub(super) const METHODS: &[Method] = &[Method::open("rpc.discover", &[], |_, _| {
    reply(json!({
        "openrpc": "1.3.2",
        "info": {"title": "animesh", "version": env!("CARGO_PKG_VERSION"), "license": {"name": env!("CARGO_PKG_LICENSE")}},
        "methods": Vec::from_iter(super::methods().map(describe)),
    }))
})];

fn describe(method: &Method) -> Value {
    let group = method.name.split_once('.').map_or("subscriptions", |(group, _)| group);
    json!({
        "name": method.name,
        "tags": [{"name": group}],
        "paramStructure": "either",
        "params": Vec::from_iter(method.params.iter().map(|name| json!({"name": name, "schema": schema_of(name)}))),
        "result": {"name": "result", "schema": {}},
        "x-needs-token": method.needs == Access::Token,
    })
}

/// A parameter's name means one thing in every method that is listed here. Any other takes any JSON.
fn schema_of(param: &str) -> Value {
    let text = |pattern: &str| json!({"type": "string", "pattern": pattern});
    match param {
        "hash" | "commitment" | "workId" => text("^(0x)?[0-9a-fA-F]{64}$"),
        "rawTx" | "share" => text("^(0x)?([0-9a-fA-F]{2})+$"),
        "address" | "coinbase" => text("^anim1[0-9a-z]+$"),
        "count" | "nonce" | "seconds" | "after" => json!({"type": "integer", "minimum": 0}),
        "height" => json!({"oneOf": [{"type": "integer", "minimum": 0}, text("^(latest|0x[0-9a-fA-F]+)$")]}),
        "addr" | "nodeId" | "name" | "agent" | "for" | "capability" | "subscription" | "topic" => {
            json!({"type": "string"})
        }
        "capabilities" => json!({"type": "array", "items": {"type": "string"}}),
        "listed" => json!({"type": "boolean"}),
        "card" => json!({"type": "object"}),
        _ => json!({}),
    }
}
