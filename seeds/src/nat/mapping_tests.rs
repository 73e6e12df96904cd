//! Port mapping against routers of our own, each on a loopback address of its own because the ports are fixed.

use std::collections::BTreeMap;
use std::future::pending;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use animesh_handshake::SecretKey;
use animesh_wire::Transport;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::{mpsc, oneshot};

use super::mapping::default_route;
use super::{Gateway, Mapped, keep_mapped};

const SERVICE: &str = "urn:schemas-upnp-org:service:WANIPConnection:1";
const ADD_ARGUMENTS: &str = "NewRemoteHost NewExternalPort NewProtocol NewInternalPort NewInternalClient NewEnabled \
                             NewPortMappingDescription NewLeaseDuration";

#[derive(Clone, Copy, PartialEq)]
enum Speaks {
    Pcp,
    /// PCP, and it holds each port to the nonce that mapped it.
    StrictPcp,
    NatPmp,
    /// NAT-PMP, with no answer at all to PCP.
    OldNatPmp,
    Upnp,
    /// UPnP, with no leases but permanent ones.
    OldUpnp,
    Nonsense,
}

/// How often each inside port has been mapped since it was last released, by whether it is UDP.
type Table = Arc<Mutex<BTreeMap<(bool, u16), u32>>>;

fn note(table: &Table, udp: bool, port: u16, keep: bool) {
    let mut table = table.lock().unwrap();
    if keep { *table.entry((udp, port)).or_default() += 1 } else { _ = table.remove(&(udp, port)) }
}

async fn router(speaks: Speaks) -> Option<(Ipv4Addr, Table)> {
    let [.., high, low] = std::process::id().to_be_bytes();
    let (ip, table) = (Ipv4Addr::new(127, high, low, 10 + speaks as u8), Table::default());
    let sockets =
        tokio::try_join!(UdpSocket::bind((ip, 5351)), UdpSocket::bind((ip, 1900)), TcpListener::bind((ip, 0)));
    let (pcp, ssdp, http) = sockets.inspect_err(|why| eprintln!("SKIPPED: cannot listen on {ip}: {why}")).ok()?;
    let found = format!("HTTP/1.1 200 OK\r\nLOCATION: http://{}/root\r\n\r\n", http.local_addr().unwrap());
    let found = if speaks == Speaks::Nonsense { "\u{1b}[2J".into() } else { found };
    let (for_pcp, mut nonces) = (table.clone(), BTreeMap::new());
    tokio::spawn(serve_udp(pcp, move |request| answer_pcp(speaks, &for_pcp, &mut nonces, request)));
    let has_upnp = matches!(speaks, Speaks::Upnp | Speaks::OldUpnp | Speaks::Nonsense);
    tokio::spawn(serve_udp(ssdp, move |_| has_upnp.then(|| found.clone().into())));
    let for_http = table.clone();
    tokio::spawn(async move {
        loop {
            answer_http(speaks, &for_http, http.accept().await.unwrap().0).await;
        }
    });
    Some((ip, table))
}

async fn serve_udp(socket: UdpSocket, mut answer: impl FnMut(&[u8]) -> Option<Vec<u8>>) {
    let mut request = [0; 1500];
    while let Ok((length, from)) = socket.recv_from(&mut request).await {
        if let Some(answer) = answer(&request[..length]) {
            _ = socket.send_to(&answer, from).await;
        }
    }
}

/// Grants the inside port plus 100, for one second.
fn answer_pcp(speaks: Speaks, table: &Table, nonces: &mut BTreeMap<u8, Vec<u8>>, request: &[u8]) -> Option<Vec<u8>> {
    let grant = |udp, port: &[u8], lifetime: &[u8]| {
        let (port, keep) = (u16::from_be_bytes([port[0], port[1]]), lifetime != [0; 4]);
        note(table, udp, port, keep);
        (if keep { port + 100 } else { 0 }.to_be_bytes(), u32::from(keep).to_be_bytes())
    };
    Some(match (speaks, request[0]) {
        (Speaks::StrictPcp, 2) if *nonces.entry(request[36]).or_insert(request[24..36].into()) != request[24..36] => {
            const NOT_AUTHORIZED: u8 = 2;
            [&[2, 0x81, 0, NOT_AUTHORIZED], &[0; 20][..], &request[24..]].concat()
        }
        (Speaks::Pcp | Speaks::StrictPcp, 2) => {
            let (port, lifetime) = grant(request[36] == 17, &request[40..], &request[4..8]);
            let ip = Ipv4Addr::LOCALHOST.to_ipv6_mapped().octets();
            [&[2, 0x81, 0, 0], &lifetime[..], &[0; 16], &request[24..42], &port, &ip].concat()
        }
        (Speaks::NatPmp | Speaks::OldNatPmp, 0) => {
            let (port, lifetime) = grant(request[1] == 1, &request[4..], &request[8..12]);
            [&[0, 0x80 + request[1], 0, 0, 0, 0, 0, 0], &request[4..6], &port[..], &lifetime].concat()
        }
        (Speaks::NatPmp, _) => vec![0, 0x81, 0, 1, 0, 0, 0, 0],
        (Speaks::OldNatPmp, _) => return None,
        _ => vec![0xff; 3],
    })
}

async fn answer_http(speaks: Speaks, table: &Table, stream: TcpStream) {
    let (mut stream, mut head) = (BufReader::new(stream), String::new());
    while stream.read_line(&mut head).await.unwrap() > 2 {}
    let length = head.lines().find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    stream.read_exact(&mut body).await.unwrap();
    let body = String::from_utf8(body).unwrap();
    let field = |name| body.split(&format!("<{name}>")).nth(1).and_then(|rest| rest.split('<').next()).unwrap_or("");
    let soap = |content: &str| format!("<Envelope><Body>{content}</Body></Envelope>");
    let action = |name, arguments: &str| {
        let argument = |name| format!("<argument><name>{name}</name><direction>in</direction></argument>");
        let arguments: String = arguments.split(' ').map(argument).collect();
        format!("<action><name>{name}</name><argumentList>{arguments}</argumentList></action>")
    };
    let answer = if head.starts_with("GET /root") {
        let urls = "<SCPDURL>/schema</SCPDURL><controlURL>/control</controlURL>";
        let service = format!("<service><serviceType>{SERVICE}</serviceType>{urls}</service>");
        format!("<root><device><serviceList>{service}</serviceList></device></root>")
    } else if head.starts_with("GET /schema") {
        let delete = action("DeletePortMapping", "NewRemoteHost NewExternalPort NewProtocol");
        format!("<scpd><actionList>{}{delete}</actionList></scpd>", action("AddPortMapping", ADD_ARGUMENTS))
    } else if speaks == Speaks::OldUpnp && !["", "0"].contains(&field("NewLeaseDuration")) {
        let error = "<errorCode>725</errorCode><errorDescription>OnlyPermanentLeasesSupported</errorDescription>";
        soap(&format!("<Fault><detail><UPnPError>{error}</UPnPError></detail></Fault>"))
    } else {
        let adds = head.contains("#AddPortMapping");
        note(table, field("NewProtocol") == "UDP", field("NewExternalPort").parse().unwrap(), adds);
        soap(if adds { "<AddPortMappingResponse/>" } else { "<DeletePortMappingResponse/>" })
    };
    let response = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{answer}", answer.len());
    stream.write_all(response.as_bytes()).await.unwrap();
}

/// Maps QUIC port 4000 and TCP port 4001 for some rounds, and returns the last report and the router's table then.
async fn map(speaks: Speaks, rounds: usize) -> Option<(Mapped, Vec<((bool, u16), u32)>)> {
    let (ip, table) = router(speaks).await?;
    let listen = ["/ip4/0.0.0.0/udp/4000/quic-v1", "/ip4/127.0.0.1/tcp/4001", "/ip6/::/tcp/4001"];
    let listen = listen.map(|text| text.parse().unwrap());
    let ((report, mut reports), (stop, stopped)) = (mpsc::unbounded_channel(), oneshot::channel::<()>());
    let key = SecretKey::from_seed(&[1; 32]);
    let keeper =
        keep_mapped(Gateway::At(ip), &key, &listen, |mapped| _ = report.send(mapped), async { _ = stopped.await });
    let watcher = async {
        for _ in 1..rounds {
            reports.recv().await;
        }
        let last = (reports.recv().await.unwrap(), table.lock().unwrap().clone().into_iter().collect());
        drop(stop);
        last
    };
    let ((), last) =
        tokio::time::timeout(Duration::from_secs(60), async { tokio::join!(keeper, watcher) }).await.unwrap();
    assert!(table.lock().unwrap().is_empty(), "a mapping was not released");
    Some(last)
}

#[tokio::test]
async fn pcp_and_nat_pmp_mappings_are_made_renewed_and_released() {
    for (speaks, name) in [(Speaks::Pcp, "by PCP"), (Speaks::NatPmp, "by NAT-PMP")] {
        let Some((mapped, table)) = map(speaks, 2).await else { return };
        assert_eq!(mapped.ports, [(Transport::Quic, 4100), (Transport::Tcp, 4101)], "{}", mapped.summary);
        assert!(mapped.summary.contains(name));
        assert!(matches!(table[..], [((false, 4001), 2..), ((true, 4000), 2..)]), "{table:?}");
    }
}

#[tokio::test]
async fn nat_pmp_is_tried_on_a_router_that_ignores_pcp() {
    let Some((mapped, _)) = map(Speaks::OldNatPmp, 1).await else { return };
    assert_eq!(mapped.ports, [(Transport::Quic, 4100), (Transport::Tcp, 4101)], "{}", mapped.summary);
    assert!(mapped.summary.contains("by NAT-PMP"));
}

#[tokio::test]
async fn a_node_that_crashed_gets_its_pcp_mapping_back_and_another_node_does_not() {
    let Some((ip, _)) = router(Speaks::StrictPcp).await else { return };
    for (seed, outcome) in [(1, "from 4100 by PCP"), (1, "from 4100 by PCP"), (2, "Not authorized")] {
        let (key, listen) = (SecretKey::from_seed(&[seed; 32]), ["0.0.0.0:4000".parse().unwrap()]);
        let (report, mut reports) = mpsc::unbounded_channel();
        let keeper = keep_mapped(Gateway::At(ip), &key, &listen, |mapped| _ = report.send(mapped), pending());
        // The keeper is dropped with no chance to release anything.
        let Mapped { summary, .. } = tokio::select! {
            () = keeper => unreachable!(),
            mapped = reports.recv() => mapped.unwrap(),
        };
        assert!(summary.contains(outcome), "{summary}");
    }
}

/// A test cannot change its own environment, so this one runs the next in a process of its own.
#[test]
fn upnp_does_not_go_through_a_proxy() {
    let proxy = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", proxy.local_addr().unwrap());
    let mut test = std::process::Command::new(std::env::current_exe().unwrap());
    test.arg("upnp_mappings_are_made").env_remove("no_proxy").env_remove("NO_PROXY");
    let output = test.envs(["http_proxy", "HTTP_PROXY", "all_proxy"].map(|name| (name, &url))).output().unwrap();
    proxy.set_nonblocking(true).unwrap();
    assert!(proxy.accept().is_err(), "the proxy was asked");
    assert!(String::from_utf8_lossy(&output.stdout).contains("ok. 1 passed"), "{output:?}");
}

#[tokio::test]
async fn upnp_mappings_are_made_and_released_also_where_they_must_be_permanent() {
    for speaks in [Speaks::Upnp, Speaks::OldUpnp] {
        let Some((mapped, table)) = map(speaks, 1).await else { return };
        assert_eq!(mapped.ports, [(Transport::Quic, 4000), (Transport::Tcp, 4001)], "{}", mapped.summary);
        assert_eq!(table, [((false, 4001), 1), ((true, 4000), 1)]);
    }
}

#[tokio::test]
async fn a_router_that_talks_nonsense_is_reported() {
    let Some((mapped, _)) = map(Speaks::Nonsense, 1).await else { return };
    assert!(mapped.ports.is_empty() && mapped.summary.starts_with("quic port 4000 is not mapped (PCP and NAT-PMP: "));
    assert!(!mapped.summary.contains(char::is_control));
}

#[test]
fn the_cheapest_default_route_names_the_gateway() {
    let route =
        |to, via: [u8; 4], metric| format!("eth0\t{to}\t{:08X}\t3\t0\t0\t{metric}\t{to}\t0\n", u32::from_ne_bytes(via));
    let table = route("00000000", [10, 0, 0, 1], 600) + &route("00000000", [10, 0, 0, 2], 100);
    assert_eq!(default_route(&(table + &route("0000000A", [10, 0, 0, 3], 0))), Some([10, 0, 0, 2].into()));
    assert_eq!(default_route("Iface\tDestination\n"), None);
}
