//! The dashboard: its files, and the one call that it makes each second.
//!
//! The files are the same on every node and say nothing about this one, so they need no token. All that the page
//! shows comes through the RPC, under the RPC's rules.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use animesh_fullnode::Arrival;
use animesh_gossip::Standing;
use animesh_guard::unix_ms;
use animesh_wire::NodeId;
use hyper::StatusCode;
use hyper::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS};
use serde_json::{Value, json};

use super::handler::{Handler, blocking};
use super::response::{Response, respond};
use crate::api::{GetDashboardView, JsonObject};
use crate::context::Context;

/// Only our own files and our own RPC. With Trusted Types and no policy, no string can become markup at all.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
                      require-trusted-types-for 'script'; trusted-types 'none'";
const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 10] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("style.css")),
    ("/dashboard/icon.svg", "image/svg+xml", include_str!("icon.svg")),
    ("/dashboard/main.js", SCRIPT, include_str!("main.js")),
    ("/dashboard/mesh.js", SCRIPT, include_str!("mesh.js")),
    ("/dashboard/plots.js", SCRIPT, include_str!("plots.js")),
    ("/dashboard/rpc.js", SCRIPT, include_str!("rpc.js")),
    ("/dashboard/search.js", SCRIPT, include_str!("search.js")),
    ("/dashboard/services.js", SCRIPT, include_str!("services.js")),
    ("/dashboard/text.js", SCRIPT, include_str!("text.js")),
];

/// The blocks whose propagation through the mesh is shown.
const FOLLOWED_BLOCKS: usize = 3;
/// The named topics that are shown: the busiest.
const SHOWN_TOPICS: usize = 100;

pub(super) fn handlers() -> Vec<Handler> {
    vec![blocking(|node, GetDashboardView {}| Ok(JsonObject(view(node))))]
}

pub(super) fn file(path: &str) -> Option<Response> {
    let (_, kind, text) = FILES.into_iter().find(|file| file.0 == path)?;
    let headers = [
        (CONTENT_TYPE, kind),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-cache"),
    ];
    Some(respond(StatusCode::OK, &headers, text.into()))
}

pub(super) fn name_of(standing: Standing) -> &'static str {
    match standing {
        Standing::Good => "good",
        Standing::Greylisted => "greylisted",
        Standing::Quarantined => "quarantined",
        Standing::Banned => "banned",
    }
}

fn view(node: &Arc<Context>) -> Value {
    let (meters, reports) =
        (&node.endpoint.0.connections, node.endpoint.0.gossip.read(|gossip| gossip.topic_reports()));
    let topics = meters.received.read().zip(meters.sent.read()).map(|((topic, bytes_in), (_, bytes_out))| {
        let gossip = reports.iter().find(|(known, _)| *known == topic).map(|(_, report)| {
            json!({
                "copies": report.received,
                "duplicates": report.duplicates,
                "creditsHeld": report.credits_held,
                "creditsGranted": report.credits_granted,
            })
        });
        json!({"name": topic.to_string(), "bytesIn": bytes_in, "bytesOut": bytes_out, "gossip": gossip})
    });
    let standings: BTreeMap<_, _> = node.endpoint.0.peer_standings();
    let peers = node.endpoint.0.peer_statuses().into_iter().map(|peer| {
        let mut row = json!(peer);
        row["standing"] = name_of(standings.get(&peer.node_id).copied().unwrap_or_default()).into();
        row
    });
    let mut named = node.endpoint.topics().list();
    named.sort_by_key(|topic| std::cmp::Reverse(topic.published + topic.delivered));
    json!({
        "nowMs": unix_ms(),
        "status": node.status(),
        "blockTimeMs": node.backend.network().retarget.map(|retarget| retarget.block_time_ms),
        "pool": node.mempool_info().ok(),
        "topics": Vec::from_iter(topics),
        "namedTopics": {"count": named.len(), "busiest": named[..named.len().min(SHOWN_TOPICS)]},
        "peers": Vec::from_iter(peers),
        "blocks": arrivals(node),
        "mesh": mesh(node),
        "directoryBytes": node.agents.overlay.stats().directory_bytes,
    })
}

fn arrivals(node: &Context) -> Vec<Arrival> {
    node.chain().map(|chain| chain.metrics().arrivals()).unwrap_or_default()
}

/// This node, its companions and then their peers, with the links between them as pairs of places in that list.
fn mesh(node: &Arc<Context>) -> Value {
    let members =
        [vec![node.clone()], node.companions.lock().iter().filter_map(std::sync::Weak::upgrade).collect()].concat();
    let describe = |member: &Arc<Context>| {
        let mut blocks = arrivals(member);
        blocks.truncate(FOLLOWED_BLOCKS);
        match member.chain() {
            Ok(chain) => json!({"nodeId": member.endpoint.id(), "height": chain.head().height, "blocks": blocks}),
            Err(_) => json!({"nodeId": member.endpoint.id()}),
        }
    };
    let mut nodes: Vec<_> = members.iter().map(describe).collect();
    let mut places: BTreeMap<NodeId, usize> = members.iter().map(|member| member.endpoint.id()).zip(0..).collect();
    let mut links = BTreeSet::new();
    for (here, member) in members.iter().enumerate() {
        for peer in member.endpoint.0.peer_standings().into_keys() {
            let there = *places.entry(peer).or_insert_with(|| {
                nodes.push(json!({"nodeId": peer}));
                nodes.len() - 1
            });
            links.insert((here.min(there), here.max(there)));
        }
    }
    json!({"nodes": nodes, "links": links})
}
