//! Which of a node's addresses to give to someone else.

use animesh::{Node, PeerAddr};
use animesh_wire::Host;

pub fn is_loopback(address: &PeerAddr) -> bool {
    match &address.host {
        Host::Ip(ip) => ip.is_loopback(),
        Host::Dns(name, _) => name == "localhost",
    }
}

/// The node's first listener that reaches beyond this machine, or else its first.
pub fn address_for_others(node: &Node) -> PeerAddr {
    let addresses: Vec<_> = node.listen_addrs().into_iter().map(on_an_interface).collect();
    addresses.iter().find(|address| !is_loopback(address)).unwrap_or(&addresses[0]).clone()
}

/// Nobody can dial `0.0.0.0`, so it becomes the address of an interface that is up, if possible a real one.
fn on_an_interface(address: PeerAddr) -> PeerAddr {
    const VIRTUAL: [&str; 6] = ["docker", "br-", "virbr", "veth", "vmnet", "vbox"];
    let Some(any) = address.ip().filter(|ip| ip.is_unspecified()) else { return address };
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default().into_iter();
    let best = interfaces.filter(|it| it.ip().is_ipv4() == any.is_ipv4() && !it.is_link_local()).min_by_key(|it| {
        (it.is_loopback(), !it.is_oper_up(), VIRTUAL.iter().any(|prefix| it.name.starts_with(prefix)))
    });
    PeerAddr { host: Host::Ip(best.map_or(any, |interface| interface.ip())), ..address }
}
