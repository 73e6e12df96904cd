//! `rpc.discover`: the OpenRPC document, made from the signatures of the methods that are served.

use hyper::http::uri::Authority;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use crate::api::{Access, Discover, JsonObject, Method, Signature};
use crate::server::handler::{Handler, blocking};

pub(super) fn handler(others: &[Handler]) -> Handler {
    let signatures = Vec::from_iter(others.iter().map(|other| other.signature).chain([Discover::SIGNATURE]));
    blocking(move |call, Discover {}| {
        let license = json!({"name": env!("CARGO_PKG_LICENSE")});
        let host = call.caller.host.as_ref().and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let host = host.as_ref().map_or("localhost", Authority::as_str);
        Ok(JsonObject(json!({
            "openrpc": "1.3.2",
            "info": {"title": "animesh", "version": env!("CARGO_PKG_VERSION"), "license": license},
            "servers": [
                {"name": "http", "url": format!("http://{host}/rpc"), "summary": "Every method but the subscriptions"},
                {"name": "websocket", "url": format!("ws://{host}/ws"), "summary": "Every method"},
            ],
            "methods": Vec::from_iter(signatures.iter().copied().map(describe)),
        })))
    })
}

fn describe(&Signature { name, summary, access, params, result }: &Signature) -> Value {
    // Each schema stands alone, so that a caller can validate against it with no references to resolve.
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    let (mut read, mut written) = (settings.clone().into_generator(), settings.for_serialize().into_generator());
    let params = params.iter().map(
        |param| json!({"name": param.name, "required": (param.is_required)(), "schema": (param.schema)(&mut read)}),
    );
    json!({
        "name": name,
        "summary": summary,
        "tags": [{"name": name.split_once('.').map_or("subscriptions", |(group, _)| group)}],
        "paramStructure": "either",
        "params": Vec::from_iter(params),
        "result": {"name": "result", "schema": result(&mut written)},
        "x-needs-token": access == Access::Token,
    })
}
