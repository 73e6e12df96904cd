//! TLS and the rendezvous, on loopback.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::*;
use crate::pack::{self, Bytes};
use crate::tls::Certificate;

async fn port() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

#[tokio::test]
async fn the_server_name_picks_among_more_agents_than_are_tried() {
    let policy = || Policy { strangers: true, ..Policy::default() };
    let agents = Vec::from_iter((0..70).map(|n| Agent::new(identity(&format!("Agent{n}")), policy, Arc::new(echo))));
    let (listener, address) = port().await;
    tokio::spawn(async { Server::new(move || agents.clone()).listen(listener, Certificate::temporary()).await });
    for (agent, name, is_found) in
        [("Agent69", None, true), ("Agent3", Some("localhost"), true), ("Agent69", Some(""), false)]
    {
        let peer = Peer::Known(identity(agent).contact().clone());
        let stream = tls::connect(&address, name.unwrap_or(peer.id())).await.unwrap();
        assert_eq!(ask(stream, &identity("alice"), &peer, task(json!({})), &mut ()).await.is_ok(), is_found);
    }
}

#[tokio::test]
async fn a_registered_agent_is_found_and_asked_directly() {
    let ((listener, address), bob, alice) = (port().await, Bob::new(echo), identity("alice"));
    let broker = tokio::spawn(rendezvous::serve(listener, Certificate::temporary()));
    let peer = bob.peer();
    let find = || rendezvous::connect(&address, alice.id(), &peer, PATIENCE);
    assert!(find().await.unwrap_err().to_string().contains("agent_not_found"));

    let ((report, mut reports), at) = (tokio::sync::mpsc::unbounded_channel(), address.clone());
    tokio::spawn(async move {
        let report = |result| _ = report.send(result);
        rendezvous::stay_registered(&at, bob.agent.identity(), &bob.server, &Certificate::temporary(), report).await
    });
    reports.recv().await.unwrap().unwrap();
    let streams = [find().await.unwrap(), find().await.unwrap(), find().await.unwrap()];
    broker.abort();
    reports.recv().await.unwrap().unwrap_err();
    for stream in streams {
        assert_eq!(res(ask(stream, &alice, &peer, task(json!({"n": 1})), &mut ()).await), json!({"n": 1}));
    }
}

#[tokio::test]
async fn the_rendezvous_reads_both_forms_and_refuses_the_rest() {
    let (listener, address) = port().await;
    tokio::spawn(rendezvous::serve(listener, Certificate::temporary()));
    let mut stream = tls::connect(&address, "").await.unwrap();
    for (request, code) in [
        (json!([3, {"from": "a", "to": "b"}]), 1),
        (json!({"type": 3, "from": "a", "to": "b"}), 1),
        (json!([3, {"from": "a"}]), 4),
        (json!([6, {"success": true}]), 4),
        (json!([0, {}]), 4),
        (json!("x".repeat(5000)), 4),
    ] {
        stream.write_all(&pack::encode(&request, Bytes::Bin)).await.unwrap();
        let mut reply = Vec::with_capacity(1000);
        stream.read_buf(&mut reply).await.unwrap();
        let reply = pack::decode(&reply).unwrap();
        assert_eq!((&reply[0], &reply[1]["code"]), (&json!(7), &json!(code)), "{reply}");
    }
    assert_eq!(stream.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test]
async fn tls_1_2_is_refused() {
    let (listener, address) = port().await;
    tokio::spawn(async { Server::new(Vec::new).listen(listener, Certificate::temporary()).await });
    let builder = rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let builder = builder.with_protocol_versions(&[&rustls::version::TLS12]).unwrap();
    let config = Arc::new(builder.with_root_certificates(rustls::RootCertStore::empty()).with_no_client_auth());
    let stream = tokio::net::TcpStream::connect(address).await.unwrap();
    let refusal = tokio_rustls::TlsConnector::from(config).connect("localhost".try_into().unwrap(), stream).await;
    assert!(refusal.unwrap_err().to_string().contains("ProtocolVersion"));
}

#[tokio::test]
async fn the_rendezvous_closes_on_huge_claims_endless_refusals_and_silence() {
    let (listener, address) = port().await;
    tokio::spawn(rendezvous::serve(listener, Certificate::temporary()));
    let nested = [vec![0x91; 1000], vec![0]].concat().repeat(2 * crate::limits::MAX_REFUSALS);
    for (bytes, refusals) in
        [(&b"\xdb\xff\xff\xff\xff"[..], 1), (b"\xdf\xff\xff\xff\xff", 1), (&nested, 100), (b"\x92", 0)]
    {
        let (mut stream, mut heard) = (tls::connect(&address, "").await.unwrap(), Vec::new());
        stream.write_all(bytes).await.unwrap();
        if refusals == 0 {
            tokio::time::pause();
        }
        _ = stream.read_to_end(&mut heard).await;
        assert_eq!(heard.windows(6).filter(|bytes| bytes == b"\xa4code\x04").count(), refusals);
    }
}

#[tokio::test]
async fn a_silent_connection_is_closed_after_ten_seconds() {
    let (listener, address) = port().await;
    let mut silent = tokio::net::TcpStream::connect(address).await.unwrap();
    let (stream, remote) = listener.accept().await.unwrap();
    tokio::time::pause();
    let start = tokio::time::Instant::now();
    Server::new(Vec::new).answer_tls(stream, remote, &Certificate::temporary()).await;
    assert_eq!((start.elapsed().as_secs(), silent.read(&mut [0]).await.unwrap()), (10, 0));
}

#[tokio::test]
async fn those_who_are_evicted_are_declined_as_overloaded_with_a_time_to_retry() {
    /// Fills the port as soon as it is welcomed.
    struct Evicting(Server);

    impl Observer for Evicting {
        fn notice(&mut self, _: Notice) {
            self.0.0.welcomed.clear();
        }
    }

    let bob = Bob::with(Arc::new(echo), |policy| (policy.strangers, policy.wishp) = (true, true));
    let ((listener, address), server) = (port().await, bob.server.clone());
    tokio::spawn(async move { server.listen(listener, Certificate::temporary()).await });
    for peer in [bob.peer(), Peer::Wishp(bob.peer().id().into())] {
        for is_before_the_knock in [true, false] {
            let stream = tls::connect(&address, peer.id()).await.unwrap();
            if is_before_the_knock {
                bob.server.0.pending.clear();
            }
            let outcome =
                ask(stream, &identity("eve"), &peer, task(json!({})), &mut Evicting(bob.server.clone())).await;
            let Ok(Outcome::Declined(Decline { r, retry, .. })) = outcome else { panic!("{outcome:?}") };
            assert_eq!((r, retry), (Some(Reason::Overloaded), Some(10)));
        }
    }
}
