//! `/metrics`, in Prometheus' text format. Values are read when they are asked for.
//!
//! Every label's values come from a fixed list in this program or from the operator's own settings. Nothing that a
//! peer or a caller writes can add a series.

use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering};

use animesh_fullnode::Status;
use animesh_gossip::{Standing, TopicReport};
use animesh_wire::Transport;
use prometheus_client::encoding::prometheus_text;
pub(super) use prometheus_client::encoding::prometheus_text::CONTENT_TYPE;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use crate::context::Context;

type Labels = Vec<(&'static str, String)>;

fn label(name: &'static str, value: impl Display) -> Labels {
    vec![(name, value.to_string())]
}

/// One scrape. A counter's name gets `_total` at its end.
struct Scrape<'a>(&'a mut Registry);

impl Scrape<'_> {
    fn gauge(&mut self, name: &str, help: &str, value: f64) {
        self.0.register(name, help, ConstGauge::new(value));
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.0.register(name, help, ConstCounter::new(value));
    }

    fn gauges(&mut self, name: &str, help: &str, rows: impl IntoIterator<Item = (Labels, u64)>) {
        let family = Family::<Labels, Gauge<u64, AtomicU64>>::default();
        for (labels, value) in rows {
            family.get_or_create(&labels).set(value);
        }
        self.0.register(name, help, family);
    }

    fn counters(&mut self, name: &str, help: &str, rows: impl IntoIterator<Item = (Labels, u64)>) {
        let family = Family::<Labels, Counter>::default();
        for (labels, value) in rows {
            family.get_or_create(&labels).inc_by(value);
        }
        self.0.register(name, help, family);
    }
}

/// The whole page. It may wait for the file system.
pub(super) fn render(node: &Context) -> String {
    let (mut registry, status) = (Registry::default(), node.status());
    process(&mut Scrape(registry.sub_registry_with_prefix("process")));
    let ours = &mut Scrape(registry.sub_registry_with_prefix("animesh"));
    for part in [general, chain, peers, gossip, pubsub, agents] {
        part(ours, node, &status);
    }
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry).expect("a string takes any text");
    text
}

fn general(out: &mut Scrape, node: &Context, status: &Status) {
    let version = label("version", env!("CARGO_PKG_VERSION"));
    let labels = [version, label("network", &status.network), label("chain_id", status.chain_id)].concat();
    out.gauges("build_info", "Always 1; the labels say what runs here", [(labels, 1)]);
    out.gauge("uptime_seconds", "Time since the node started", status.uptime_secs as f64);
    out.gauge("ready", "1 while /readyz answers 200", f64::from(status.why_not_ready.is_none()));
    out.gauge("has_chain", "1 unless the node runs without a chain", f64::from(status.has_chain));
    let tasks = tokio::runtime::Handle::current().metrics().num_alive_tasks();
    out.gauge("tasks", "Tasks that are alive on the node's runtime", tasks as f64);
    let dropped = crate::context::DROPPED_LINES.load(Ordering::Relaxed);
    out.counter("log_lines_dropped", "Lines of output that were dropped because nobody read them", dropped);
    out.0.register("rpc_calls", "JSON-RPC calls that reached a method", node.calls.clone());
    #[cfg(unix)]
    if let Some(Ok(disk)) = node.data_dir.as_ref().map(rustix::fs::statvfs) {
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        out.gauge("disk_free_bytes", "Space left on the data directory's file system", free as f64);
    }
}

fn chain(out: &mut Scrape, node: &Context, status: &Status) {
    let Ok(chain) = node.chain() else { return };
    let (meters, mempool, head) = (chain.metrics(), chain.chain().mempool_stats(), &status.head);
    out.gauge("chain_height", "The height of the best chain", head.height.0 as f64);
    out.gauge("chain_head_timestamp_seconds", "The Unix time in the head's header", head.timestamp as f64 / 1e3);
    if let Some(retarget) = &chain.chain().network().retarget {
        let interval = retarget.block_time_ms as f64 / 1e3;
        out.gauge("chain_block_interval_seconds", "The time that a block should take", interval);
    }
    out.0.register("chain_import_duration_seconds", "Time to import a batch of blocks", meters.import_seconds.clone());
    out.0.register("chain_reorg_depth_blocks", "Blocks dropped by each reorganisation", meters.reorg_depth.clone());
    out.0.register("chain_refused_blocks", "Blocks that broke a rule of the ledger", meters.refused_blocks.clone());
    out.gauge("sync_active", "1 while the node is catching up", f64::from(status.sync.syncing));
    out.gauge("sync_target_height", "The height that the node is heading for", status.sync.target.0 as f64);
    out.gauge("pool_transactions", "Transactions that wait for a block", mempool.count as f64);
    out.gauge("pool_shares", "Hash shares that wait for a block", mempool.shares as f64);
    out.gauge("pool_size_bytes", "The size of the transactions that wait", mempool.bytes as f64);
    out.gauge("pool_capacity_bytes", "The most that the mempool holds", mempool.capacity as f64);
}

fn peers(out: &mut Scrape, node: &Context, status: &Status) {
    let (peers, reports) = (node.endpoint.0.peer_statuses(), node.endpoint.0.peer_standings());
    let transports =
        [(Transport::Quic, "quic"), (Transport::Tcp, "tcp"), (Transport::Ws, "ws"), (Transport::Wss, "wss")];
    let kinds = transports.map(|(transport, name)| {
        [(true, "inbound"), (false, "outbound")].map(|(inbound, direction)| {
            let count = peers.iter().filter(|peer| (peer.transport, peer.inbound) == (transport, inbound)).count();
            ([label("transport", name), label("direction", direction)].concat(), count as u64)
        })
    });
    out.gauges("peers", "Connected peers", kinds.into_iter().flatten());
    out.gauge("peers_without_chain", "Connected peers that keep no chain", status.peers_without_chain as f64);
    let standings = [Standing::Good, Standing::Greylisted, Standing::Quarantined].map(|standing| {
        let count = reports.values().filter(|&&other| other == standing).count();
        (label("standing", super::dashboard::name_of(standing)), count as u64)
    });
    out.gauges("peer_standings", "Connected peers, by what their score has earned them", standings);
    let bans = node.endpoint.0.peers.read(|manager| manager.bans(animesh_guard::Now::system())).len() as f64;
    out.gauge("peer_bans", "Node ids and addresses that are refused", bans);
    let ended = node.endpoint.0.connections.ended.load(Ordering::Relaxed);
    out.counter("peer_disconnections", "Connections that have ended", ended);
    let pending = node.endpoint.0.net.pending_connections();
    out.gauge("strangers", "Inbound connections that have not finished their handshake", pending.present as f64);
    out.counter("strangers_displaced", "Unfinished handshakes that were evicted", pending.displaced);
    out.counter("handshakes", "Inbound handshakes that were answered with a signature", pending.handshakes);
    out.counter("quic_retries", "QUIC attempts that were told to prove their address first", pending.retries);
    let unvalidated = pending.unvalidated_handshakes;
    out.counter(
        "quic_unproved_handshakes",
        "TLS handshakes begun for an address that had not proved itself",
        unvalidated,
    );
    if let Some(offset) = status.clock_offset_ms {
        out.gauge("clock_offset_seconds", "How far the peers' median clock is ahead of ours", offset as f64 / 1e3);
    }
    out.counter("network_received_bytes", "Sealed records received from peers", status.bytes_in);
    out.counter("network_sent_bytes", "Sealed records sent to peers", status.bytes_out);
}

fn gossip(out: &mut Scrape, node: &Context, _: &Status) {
    let by_topic = |(topic, value)| (label("topic", topic), value);
    let (meters, (stats, reports)) =
        (&node.endpoint.0.connections, node.endpoint.0.gossip.read(|gossip| (gossip.stats(), gossip.topic_reports())));
    let each =
        |pick: fn(TopicReport) -> u64| reports.iter().map(move |&(topic, report)| by_topic((topic, pick(report))));
    out.counters("topic_received_bytes", "Frames received, by topic", meters.received.read().map(by_topic));
    out.counters("topic_sent_bytes", "Frames sent, before compression, by topic", meters.sent.read().map(by_topic));
    out.counters("gossip_copies", "Copies of objects that arrived", each(|topic| topic.received));
    out.counters("gossip_duplicates", "Copies of objects that the node already had", each(|topic| topic.duplicates));
    let held = each(|topic| topic.credits_held);
    out.gauges("gossip_credits_held", "Credits that the node may spend, over all peers", held);
    out.gauges("gossip_credits_granted", "Credits that peers may spend", each(|topic| topic.credits_granted));
    out.gauges("gossip_mesh_peers", "Peers in the topic's mesh", each(|topic| topic.mesh_peers));
    out.counter("gossip_invalid", "Transactions and shares from peers that broke a rule", stats.invalid);
    let overdue = stats.overdue;
    out.counter("gossip_overdue_requests", "Requests that took so long that another peer could be asked", overdue);
}

/// Named topics, all together: their names are users' words, and there may be thousands.
fn pubsub(out: &mut Scrape, node: &Context, _: &Status) {
    let stats = node.endpoint.topics().stats();
    out.gauge(
        "pubsub_topics",
        "Named topics that this node subscribes to or has lately published on",
        stats.topics as f64,
    );
    out.gauge("pubsub_links", "Circuits to other subscribers of named topics", stats.links as f64);
    out.gauge(
        "pubsub_retained_bytes",
        "Recent messages that are kept for peers that join",
        stats.retained_bytes as f64,
    );
    let outcomes = [
        ("published", stats.published),
        ("delivered", stats.delivered),
        ("missed", stats.missed),
        ("rejected", stats.rejected),
        ("ignored", stats.ignored),
        ("rate_limited", stats.rate_limited),
    ];
    let rows = outcomes.map(|(outcome, count)| (label("outcome", outcome), count));
    out.counters("pubsub_messages", "Messages of named topics, by what became of them", rows);
}

fn agents(out: &mut Scrape, node: &Context, _: &Status) {
    let stats = node.agents.overlay.stats();
    out.gauge("agents_hosted", "Agents whose keys this node holds", node.agents.roster.all().len() as f64);
    out.gauge("directory_notes", "Records in the agents' directory", stats.records as f64);
    out.gauge("circuit_paths", "Paths of circuits that start, end or pass here", stats.paths as f64);
    out.counter("circuit_relayed_bytes", "Bytes relayed for other nodes' circuits", stats.relayed_bytes);
    let mxp = node.agents.mxp.hub.stats();
    out.gauge("mxp_links", "Links to the MXP hub", mxp.links as f64);
    out.gauge("mxp_streams", "MXP streams that are open", mxp.streams as f64);
    out.gauge("mxp_waiting_requests", "MXP requests that wait for an answer", mxp.waiting as f64);
    out.counters("mxp_frames", "MXP frames received", mxp.types.iter().map(|(kind, n)| (label("kind", kind), *n)));
    out.counter("mxp_errors", "MXP requests that the hub itself failed", mxp.errors);
}

/// The usual `process_*` series, where there is a `/proc`.
#[cfg(target_os = "linux")]
fn process(out: &mut Scrape) {
    /// The unit of CPU time in `/proc`, on every architecture that Linux still supports but Alpha.
    const TICKS_PER_SECOND: f64 = 100.0;
    let read = |file| std::fs::read_to_string(file).unwrap_or_default();
    let word = |text: &str, place| text.split_whitespace().nth(place)?.parse::<f64>().ok();
    if let Some((_, fields)) = read("/proc/self/stat").rsplit_once(')')
        && let (Some(user), Some(system)) = (word(fields, 11), word(fields, 12))
    {
        let cpu = ConstCounter::new((user + system) / TICKS_PER_SECOND);
        out.0.register("cpu_seconds", "User and system CPU time", cpu);
    }
    if let Some(kib) = read("/proc/self/status").split_once("VmRSS:").and_then(|(_, rest)| word(rest, 0)) {
        out.gauge("resident_memory_bytes", "Resident memory", kib * 1024.0);
    }
    if let Ok(files) = std::fs::read_dir("/proc/self/fd") {
        out.gauge("open_fds", "Open file descriptors", files.count() as f64);
    }
    if let Some(limit) = rustix::process::getrlimit(rustix::process::Resource::Nofile).current {
        out.gauge("max_fds", "The limit on open file descriptors", limit as f64);
    }
}

#[cfg(not(target_os = "linux"))]
fn process(_: &mut Scrape) {}
