//! Asking a home router to forward our ports: by PCP, else NAT-PMP, else UPnP.
//!
//! Mappings are leased, so those of a node that crashed lapse within the hour, unless the router grants only permanent
//! ones. The router is asked directly, never through a proxy. What it says of its external IP address is not used:
//! behind a second NAT it is not ours.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::num::NonZeroU16;
use std::pin::pin;
use std::str::FromStr;
use std::time::Duration;

use animesh_guard::BoxFuture;
use animesh_handshake::SecretKey;
use animesh_wire::{Hash, PeerAddr, Transport};
use crab_nat::{InternetProtocol, PortMapping, PortMappingOptions, PortMappingType, TimeoutConfig, natpmp, pcp};
use igd_next::aio::tokio::{Tokio, search_gateway};
use igd_next::{AddAnyPortError, AddPortError, PortMappingProtocol, SearchOptions};
use tokio::time::{sleep, timeout};

use crate::text::printable;

/// The lease that we ask for, in seconds.
const LEASE: u32 = 3600;
/// Leases are renewed at half their time, but within these bounds. A router that restarts forgets them all.
const SOONEST_RENEWAL: Duration = Duration::from_millis(500);
const LATEST_RENEWAL: Duration = Duration::from_secs(10 * 60);
/// How soon a router that refused is asked again.
const RETRY: Duration = Duration::from_secs(2 * 60);
/// A router is one hop away: it gets 250 ms, then 500 and 1,000.
const TIMEOUTS: TimeoutConfig =
    TimeoutConfig { initial_timeout: Duration::from_millis(250), max_retries: 2, max_retry_timeout: None };
const UPNP_SEARCH: Duration = Duration::from_secs(3);
/// What a shutdown waits for the router.
const RELEASE: Duration = Duration::from_secs(1);
const SSDP_PORT: u16 = 1900;
const NAME: &str = "animesh";

/// The router to ask.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gateway {
    /// The default route's (on Linux), or one that answers a UPnP search of the LAN.
    Auto,
    /// This one, and no other host.
    At(Ipv4Addr),
}

/// Text names no gateway.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} names no gateway: write `auto`, or the router's IPv4 address")]
pub struct GatewayError(String);

impl FromStr for Gateway {
    type Err = GatewayError;

    fn from_str(text: &str) -> Result<Self, GatewayError> {
        match text.trim() {
            text if text.eq_ignore_ascii_case("auto") => Ok(Self::Auto),
            text => text.parse().map(Self::At).map_err(|_| GatewayError(text.to_owned())),
        }
    }
}

/// What the router forwards at present.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapped {
    /// The external ports.
    pub ports: Vec<(Transport, u16)>,
    /// The same for people, or what went wrong.
    pub summary: String,
}

/// Keeps a mapping for each IPv4 listener, and reports after each round. Once `stop` is ready, it releases them.
///
/// A node that comes back with the same `key` can take over the mappings that it left behind.
pub async fn keep_mapped(
    gateway: Gateway,
    key: &SecretKey,
    listen: &[PeerAddr],
    mut report: impl FnMut(Mapped),
    stop: impl Future<Output = ()>,
) {
    let listeners = listen.iter().filter_map(|addr| match (addr.ip()?, NonZeroU16::new(addr.port)?) {
        (IpAddr::V4(ip), port) => Some(Listener { ip, port, transport: addr.transport }),
        _ => None,
    });
    let mut leases: Leases = listeners.map(|listener| (listener, None)).collect();
    let mut stop = pin!(stop);
    let keep = async {
        loop {
            let (mapped, pause) = boxed_round(gateway, key, &mut leases).await;
            report(mapped);
            sleep(pause).await;
        }
    };
    tokio::select! {
        () = &mut stop => {}
        () = keep => {}
    }
    _ = timeout(RELEASE, release_all(leases)).await;
}

type Leases = Vec<(Listener, Option<Lease>)>;

fn boxed_round<'a>(gateway: Gateway, key: &'a SecretKey, leases: &'a mut Leases) -> BoxFuture<'a, (Mapped, Duration)> {
    Box::pin(round(gateway, key, leases))
}

fn release_all(leases: Leases) -> BoxFuture<'static, ()> {
    Box::pin(async {
        for (listener, lease) in leases.into_iter().filter_map(|(listener, lease)| Some((listener, lease?))) {
            lease.release(listener).await;
        }
    })
}

/// Renews or makes each mapping, and says when to do so again.
async fn round(gateway: Gateway, key: &SecretKey, leases: &mut [(Listener, Option<Lease>)]) -> (Mapped, Duration) {
    let (mut ports, mut lines, mut pause) = (Vec::new(), Vec::new(), LATEST_RENEWAL);
    for (listener, slot) in leases {
        if let Some(lease) = slot
            && !lease.renew(*listener).await
        {
            *slot = None;
        }
        let lease = match slot {
            Some(lease) => Ok(lease),
            None => Lease::new(gateway, key, *listener).await.map(|lease| slot.insert(lease)),
        };
        let outcome = match lease {
            Ok(lease) => {
                ports.push((listener.transport, lease.port()));
                pause = pause.min((lease.time() / 2).max(SOONEST_RENEWAL));
                format!("is mapped from {} by {}", lease.port(), lease.protocol())
            }
            Err(why) => {
                pause = pause.min(RETRY);
                format!("is not mapped ({why})")
            }
        };
        lines.push(format!("{} port {} {outcome}", listener.transport, listener.port));
    }
    let summary = if lines.is_empty() { "there is no IPv4 listener to map".into() } else { lines.join("; ") };
    (Mapped { ports, summary }, pause)
}

#[derive(Clone, Copy)]
struct Listener {
    ip: Ipv4Addr,
    port: NonZeroU16,
    transport: Transport,
}

impl Listener {
    /// Where `router` is to forward to: our address on its network, if the listener hears that.
    fn seen_from(self, router: IpAddr) -> Result<SocketAddr, String> {
        // Connecting a UDP socket sends nothing; it only picks the route.
        let own = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))
            .and_then(|socket| socket.connect((router, SSDP_PORT)).and_then(|()| socket.local_addr()))
            .map_err(|error| format!("no route to {router}: {error}"))?;
        if !self.ip.is_unspecified() && own.ip() != self.ip {
            return Err(format!("the listener is on {}, and {router} reaches us at {}", self.ip, own.ip()));
        }
        Ok(SocketAddr::new(own.ip(), self.port.get()))
    }

    fn upnp_protocol(self) -> PortMappingProtocol {
        if self.transport == Transport::Quic { PortMappingProtocol::UDP } else { PortMappingProtocol::TCP }
    }
}

enum Lease {
    /// By PCP or NAT-PMP.
    Pcp(PortMapping),
    Upnp(Upnp),
}

struct Upnp {
    router: igd_next::aio::Gateway<Tokio>,
    inside: SocketAddr,
    port: u16,
    /// 0 is for good.
    seconds: u32,
}

impl Lease {
    async fn new(gateway: Gateway, key: &SecretKey, listener: Listener) -> Result<Self, String> {
        let router = match gateway {
            Gateway::At(router) => Some(router),
            Gateway::Auto => std::fs::read_to_string("/proc/net/route").ok().and_then(|table| default_route(&table)),
        };
        let pcp = match router {
            Some(router) => match by_pcp_or_nat_pmp(router, key, listener).await {
                Ok(mapping) => return Ok(Self::Pcp(mapping)),
                Err(why) => why,
            },
            None => "the router's address is not known".into(),
        };
        let upnp = by_upnp(gateway, listener).await;
        // A router's own words may be in there.
        upnp.map(Self::Upnp).map_err(|upnp| format!("PCP and NAT-PMP: {pcp}; UPnP: {}", printable(&upnp)))
    }

    fn port(&self) -> u16 {
        match self {
            Self::Pcp(mapping) => mapping.external_port().get(),
            Self::Upnp(upnp) => upnp.port,
        }
    }

    fn time(&self) -> Duration {
        Duration::from_secs(if let Self::Pcp(mapping) = self { mapping.lifetime() } else { LEASE }.into())
    }

    fn protocol(&self) -> &'static str {
        match self {
            Self::Pcp(mapping) if matches!(mapping.mapping_type(), PortMappingType::NatPmp) => "NAT-PMP",
            Self::Pcp(_) => "PCP",
            Self::Upnp(_) => "UPnP",
        }
    }

    async fn renew(&mut self, listener: Listener) -> bool {
        match self {
            Self::Pcp(mapping) => mapping.renew().await.is_ok() && mapping.lifetime() > 0,
            Self::Upnp(Upnp { router, inside, port, seconds }) => {
                router.add_port(listener.upnp_protocol(), *port, *inside, *seconds, NAME).await.is_ok()
            }
        }
    }

    async fn release(self, listener: Listener) {
        match self {
            Self::Pcp(mapping) => _ = mapping.try_drop().await,
            Self::Upnp(upnp) => _ = upnp.router.remove_port(listener.upnp_protocol(), upnp.port).await,
        }
    }
}

/// A router with only NAT-PMP should say so in answer to PCP, but many stay silent, so any failure leads on to it.
async fn by_pcp_or_nat_pmp(router: Ipv4Addr, key: &SecretKey, listener: Listener) -> Result<PortMapping, String> {
    let protocol = if listener.transport == Transport::Quic { InternetProtocol::Udp } else { InternetProtocol::Tcp };
    let options = PortMappingOptions {
        external_port: Some(listener.port),
        lifetime_seconds: Some(LEASE),
        timeout_config: Some(TIMEOUTS),
    };
    let inside = listener.seen_from(router.into())?;
    let request = pcp::BaseMapRequest::new(router.into(), inside.ip(), protocol, listener.port);
    let mapping = match pcp::port_mapping(request, Some(pcp_nonce(key, router)), None, options).await {
        Ok(mapping) => mapping,
        Err(by_pcp) => natpmp::port_mapping(router.into(), protocol, listener.port, options)
            .await
            .map_err(|by_nat_pmp| format!("{by_pcp}, and {by_nat_pmp}"))?,
    };
    if mapping.lifetime() == 0 { Err("the router grants a lease of no time".into()) } else { Ok(mapping) }
}

/// A router refuses a mapped port to any nonce but the one that mapped it (RFC 6887, section 11.3). This one is the
/// same after a restart, cannot be guessed, and differs for each router.
fn pcp_nonce(key: &SecretKey, router: Ipv4Addr) -> pcp::Nonce {
    let hash = Hash::of_parts(&[b"animesh pcp nonce", key.secret(), &router.octets()]);
    std::array::from_fn(|word| u32::from_be_bytes(std::array::from_fn(|byte| hash.0[4 * word + byte])))
}

async fn by_upnp(gateway: Gateway, listener: Listener) -> Result<Upnp, String> {
    let mut search = SearchOptions::default();
    (search.timeout, search.single_search_timeout) = (Some(UPNP_SEARCH), Some(UPNP_SEARCH));
    if let Gateway::At(router) = gateway {
        search.broadcast_address = (router, SSDP_PORT).into();
        search.allowed_gateway_ips = vec![router.into()];
    }
    let router = search_gateway(search).await.map_err(|why| why.to_string())?;
    if matches!(gateway, Gateway::At(named) if router.addr.ip() != named) {
        return Err(format!("{} answered in the router's place", router.addr.ip()));
    }
    let (inside, protocol) = (listener.seen_from(router.addr.ip())?, listener.upnp_protocol());
    for seconds in [LEASE, 0] {
        let port = match router.add_port(protocol, inside.port(), inside, seconds, NAME).await {
            Ok(()) => inside.port(),
            Err(AddPortError::OnlyPermanentLeasesSupported) => continue,
            Err(AddPortError::PortInUse) => match router.add_any_port(protocol, inside, seconds, NAME).await {
                Err(AddAnyPortError::OnlyPermanentLeasesSupported) => continue,
                other => other.map_err(|why| why.to_string())?,
            },
            Err(why) => return Err(why.to_string()),
        };
        return Ok(Upnp { router, inside, port, seconds });
    }
    Err("the router takes neither a lease nor a permanent mapping".into())
}

/// The gateway of the cheapest default route in Linux's routing table.
pub(super) fn default_route(table: &str) -> Option<Ipv4Addr> {
    let routes = table.lines().filter_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "00000000", gateway, _, _, _, metric, "00000000", ..] => {
            Some((metric.parse::<u32>().ok()?, Ipv4Addr::from(u32::from_str_radix(gateway, 16).ok()?.to_ne_bytes())))
        }
        _ => None,
    });
    routes.filter(|(_, gateway)| !gateway.is_unspecified()).min().map(|(_, gateway)| gateway)
}
