//! DNS seeds, from a name server on loopback.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use animesh_seeds::{FetchOptions, Seed, SeedSource, to_zone};
use hickory_resolver::proto::op::{Message, OpCode};
use hickory_resolver::proto::rr::rdata::{A, AAAA, SRV, TXT};
use hickory_resolver::proto::rr::{RData, Record, RecordType};

use crate::{ID, addrs, assert_refused};

/// Answers from `zone`, and never answers questions of the `ignored` types.
fn serve(zone: Vec<(&'static str, RData)>, ignored: &'static [RecordType]) -> SocketAddr {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let addr = socket.local_addr().unwrap();
    std::thread::spawn(move || {
        let mut buffer = [0; 1500];
        while let Ok((length, from)) = socket.recv_from(&mut buffer) {
            let question = Message::from_vec(&buffer[..length]).unwrap();
            let (query, mut answer) = (&question.queries[0], Message::response(question.metadata.id, OpCode::Query));
            let name = query.name().to_ascii().to_lowercase();
            let found = zone.iter().filter(|(owner, data)| *owner == name && data.record_type() == query.query_type());
            answer.add_query(query.clone());
            answer.add_answers(found.map(|(_, data)| Record::from_rdata(query.name().clone(), 60, data.clone())));
            if !ignored.contains(&query.query_type()) {
                socket.send_to(&answer.to_vec().unwrap(), from).unwrap();
            }
        }
    });
    addr
}

fn txt(strings: &[&str]) -> (&'static str, RData) {
    ("seed.example.", RData::TXT(TXT::try_new(strings.iter().map(|text| text.as_bytes())).unwrap()))
}

fn srv(owner: &'static str, port: u16, target: &str) -> (&'static str, RData) {
    (owner, RData::SRV(SRV::new(0, 5, port, target.parse().unwrap())))
}

#[tokio::test]
async fn txt_srv_and_address_records_are_all_read() {
    let zone = vec![
        ("seed.example.", RData::AAAA(AAAA("2001:db8::1".parse().unwrap()))),
        ("seed.example.", RData::A(A::new(192, 0, 2, 3))),
        srv("_animica._udp.seed.example.", 5, "a.example."),
        srv("_p2p._tcp.seed.example.", 6, "b.example."),
        srv("_animica._tcp.seed.example.", 0, "."),
        txt(&["v=spf1 -all"]),
        txt(&["ma=/ip4/192.0.2.1/tcp/1/p2p/", ID, ",feat=full+tx,asn=64500,w=7"]),
        txt(&["ma=/ip4/192.0.2/tcp/1"]),
        txt(&["w=1, MA=/ip4/192.0.2.2/udp/2/quic"]),
    ];
    let source: SeedSource = format!("DNS://{}/Seed.Example.", serve(zone, &[])).parse().unwrap();
    let seeds = source.fetch(&FetchOptions::default()).await.unwrap();
    let seed = |addr: &str, asn, weight| Seed { addr: addr.parse().unwrap(), asn, weight, priority: None };
    let expected = [
        seed(&format!("/ip4/192.0.2.1/tcp/1/p2p/{ID}"), Some(64500), Some(7)),
        seed("192.0.2.2:2", None, Some(1)),
        Seed { priority: Some(0), ..seed("a.example:5", None, Some(5)) },
        Seed { priority: Some(0), ..seed("/dns/b.example/tcp/6", None, Some(5)) },
        seed("192.0.2.3:30334", None, None),
        seed("[2001:db8::1]:30334", None, None),
    ];
    assert_eq!(seeds, expected);
    assert_eq!(to_zone(&seeds[..1], "@"), format!("@ 300 IN TXT \"ma=/ip4/192.0.2.1/tcp/1/p2p/{ID},asn=64500,w=7\"\n"));
}

#[tokio::test]
async fn srv_records_come_by_priority_and_then_by_weight() {
    let (udp, tcp) = ("_animica._udp.seed.example.", "_animica._tcp.seed.example.");
    let zone = [(udp, 20, 90, 4), (udp, 10, 0, 3), (udp, 10, 7, 2), (tcp, 5, 1, 1), (udp, 30, 1, 2)].map(
        |(owner, priority, weight, port)| {
            (owner, RData::SRV(SRV::new(priority, weight, port, "a.example.".parse().unwrap())))
        },
    );
    let source: SeedSource = format!("dns://{}/seed.example", serve(zone.into(), &[])).parse().unwrap();
    let seeds = source.fetch(&FetchOptions::default()).await.unwrap();
    let found = Vec::from_iter(seeds.iter().map(|seed| (seed.addr.port, seed.priority.unwrap(), seed.weight.unwrap())));
    assert_eq!(found, [(1, 5, 1), (2, 10, 7), (3, 10, 0), (4, 20, 90)]);
}

#[tokio::test]
async fn a_question_that_is_never_answered_does_not_hide_the_others() {
    let name_server = Some(serve(vec![txt(&["ma=192.0.2.1:1"])], &[RecordType::SRV, RecordType::AAAA]));
    let options = FetchOptions { name_server, timeout: Duration::from_secs(600), ..FetchOptions::default() };
    let found = tokio::time::timeout(Duration::from_secs(30), addrs("dns:seed.example", &options)).await;
    assert_eq!(found.unwrap().unwrap(), ["/ip4/192.0.2.1/udp/1/quic-v1"]);
}

#[tokio::test]
async fn a_name_without_seeds_says_why() {
    let ask = async |zone, ignored, timeout| {
        let options = FetchOptions { name_server: Some(serve(zone, ignored)), timeout, ..FetchOptions::default() };
        addrs("dns:seed.example", &options).await
    };
    let (long, short) = (Duration::from_secs(30), Duration::from_millis(200));
    assert_refused(ask(vec![], &[], long).await, "dns:seed.example: the name has no `ma=` TXT record");
    assert_refused(ask(vec![txt(&["ma=nowhere"])], &[], long).await, "in the TXT record \"ma=nowhere\"");
    assert_refused(ask(vec![], &[RecordType::TXT], short).await, "the lookup failed");
}
