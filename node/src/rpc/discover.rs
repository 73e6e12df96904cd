//! `rpc.discover`: the OpenRPC document, made from the tables that dispatch the calls.

use serde_json::{Value, json};

use super::guard::Access;
use super::method::{Method, Signature, reply};
use super::shape::*;

pub(super) const METHODS: &[Method] = &[Method::named("rpc.discover", "This document")
    .gives(Object(&[("openrpc", Text), ("info", Object(&[])), ("methods", List(&Object(&[("name", Text)])))]))
    .open(|_, _| {
        let license = json!({"name": env!("CARGO_PKG_LICENSE")});
        reply(json!({
            "openrpc": "1.3.2",
            "info": {"title": "animesh", "version": env!("CARGO_PKG_VERSION"), "license": license},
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
