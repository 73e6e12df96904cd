//! Settings that are each right, but contradict one another or do nothing without another.

use std::net::SocketAddr;

use animesh::{AgentPort, Config, RpcListen, Transport};

use crate::cli::failure::{Result, wrong_call};

/// Refuses what can never start, and warns of what will have no effect.
pub fn check(config: &Config) -> Result {
    if config.host.moltcomm_manifest.is_some() && config.host.moltcomm_manifest_keys.is_empty() {
        wrong_call!("--moltcomm-manifest needs --moltcomm-manifest-key, the key that it is signed with");
    }
    check_ports(config)?;
    let (usual, wormhole) = (Config::new(config.network.clone()), &config.host.wormhole);
    let serves = |service| config.services.contains_key(&service);
    let has_seeds = !config.seeds.is_empty() || !config.network.seeds.is_empty();
    let (mailbox, either) = (serves(AgentPort::Mailbox), serves(AgentPort::Mailbox) || serves(AgentPort::Transit));
    let connections = wormhole.connections_per_address != usual.host.wormhole.connections_per_address;
    let mailboxes = wormhole.mailboxes_per_address != usual.host.wormhole.mailboxes_per_address;
    for (name, is_set, needed, is_met) in [
        (
            "moltcomm-manifest-key",
            !config.host.moltcomm_manifest_keys.is_empty(),
            "moltcomm-manifest",
            config.host.moltcomm_manifest.is_some(),
        ),
        ("seeds-key", !config.seeds_keys.is_empty(), "seeds", has_seeds),
        ("dns-server", config.dns_server.is_some(), "seeds", has_seeds),
        ("hash-rate", config.hash_rate != usual.hash_rate, "mine", config.mine),
        ("rpc-host", !config.rpc_hosts.is_empty(), "rpc-listen", config.rpc != RpcListen::Off),
        ("motd", wormhole.motd.is_some(), "mailbox-listen", mailbox),
        ("signal-error", wormhole.error.is_some(), "mailbox-listen", mailbox),
        ("advertise-version", wormhole.advertise_version.is_some(), "mailbox-listen", mailbox),
        ("disallow-list", !wormhole.allows_list, "mailbox-listen", mailbox),
        ("prune-after", wormhole.prune_after != usual.host.wormhole.prune_after, "mailbox-listen", mailbox),
        ("mailboxes-per-address", mailboxes, "mailbox-listen", mailbox),
        ("connections-per-address", connections, "mailbox-listen", either),
        ("trusted-proxy", !wormhole.trusted_proxies.is_empty(), "mailbox-listen", either),
    ] {
        if is_set && !is_met {
            tracing::warn!("`{name}` is unused without `{needed}`");
        }
    }
    Ok(())
}

/// One port that is given twice would look like a port in use, for which starting again may help.
fn check_ports(config: &Config) -> Result {
    let mut ports: Vec<(String, bool, SocketAddr)> = Vec::new();
    for addr in config.listen.iter().flatten() {
        ports.extend(addr.socket().map(|socket| ("--listen".into(), addr.transport == Transport::Quic, socket)));
    }
    if let RpcListen::At(socket) = config.rpc {
        ports.push(("--rpc-listen".into(), false, socket));
    }
    ports.extend(config.services.iter().map(|(&it, &socket)| (format!("--{it}-listen"), it == AgentPort::Mxp, socket)));
    ports.retain(|(.., socket)| socket.port() != 0);
    while let Some((flag, is_udp, a)) = ports.pop() {
        let overlaps = |b: &SocketAddr| {
            let either_is_all = a.ip().is_unspecified() || b.ip().is_unspecified();
            a.port() == b.port() && a.is_ipv4() == b.is_ipv4() && (a.ip() == b.ip() || either_is_all)
        };
        if let Some((other, ..)) = ports.iter().find(|(_, other_is_udp, b)| *other_is_udp == is_udp && overlaps(b)) {
            wrong_call!("{other} and {flag} both name port {}; give each its own", a.port());
        }
    }
    Ok(())
}
