//! Calls and events over QUIC and over plain byte streams.

use std::time::Duration;

use animesh_mxp::limits::{MAX_CALL_DATA, MAX_PAYLOAD};
use animesh_mxp::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

use crate::harness::{Site, frame, next_call, soon, with};

#[tokio::test]
async fn pipelined_calls_each_get_their_own_answer_with_their_trace() {
    let site = Site::new();
    let ((agent, id), caller) = (site.agent().await, site.client().await);
    assert_eq!(caller.discover("echo").await.unwrap().agents[0].id, id);
    assert_eq!(caller.discover("other").await.unwrap().count, 0);
    let calls = JoinSet::from_iter((0..500_u64).map(|n| {
        let (caller, flags) = (caller.clone(), Flags::new(n as u8 % 16).unwrap());
        async move {
            let options = Options { trace: TraceId(n), ..with(flags) };
            let answer = caller.call_with(id, &n.to_le_bytes(), options).await.unwrap();
            assert_eq!((answer.header.trace, answer.data), (TraceId(n), n.to_le_bytes().into()));
        }
    }));
    let mut held = Vec::new();
    while held.len() < 500 {
        held.push(next_call(&agent).await);
    }
    for call in held.into_iter().rev() {
        let Message { header, data } = call.message.clone();
        assert_eq!(Some(header.flags), Flags::new(header.trace.0 as u8 % 16));
        call.respond(&data);
    }
    soon(calls.join_all()).await;
    assert_eq!((site.hub.stats().waiting, site.hub.stats().connections), (0, 2));
}

#[tokio::test]
async fn the_largest_call_passes_and_a_bomb_does_not() {
    let site = Site::new();
    let (agent, caller, id) = (site.hub.client(), site.hub.client(), random_id());
    agent.register(Registration::new(id, "agent", &["echo"])).await.unwrap();
    let (data, packed) = (vec![7; MAX_PAYLOAD], with(Flags::COMPRESSED));
    let answering = async {
        let call = next_call(&agent).await;
        assert_eq!(call.message.data.len(), MAX_CALL_DATA);
        call.respond(b"whole");
    };
    assert_eq!(tokio::join!(caller.call(id, &data[..MAX_CALL_DATA]), answering).0.unwrap(), b"whole");
    assert_eq!(caller.call(id, &data).await.unwrap_err().code, Code::TOO_LARGE);
    assert_eq!(caller.call_with(id, &data, packed).await.unwrap_err().code, Code::TOO_LARGE);
}

#[tokio::test]
async fn every_failed_call_has_a_code() {
    let site = Site::new();
    let ((agent, id), caller) = (site.agent().await, site.client().await);
    assert_eq!(caller.call(random_id(), b"").await.unwrap_err().code, Code::NOT_FOUND);
    assert_eq!(caller.register(Registration::new(id, "thief", &["echo"])).await.unwrap_err().code, Code::ID_TAKEN);

    let own = Fault::new(Code("NO_COFFEE".into()), "out of beans");
    assert_eq!(tokio::join!(caller.call(id, b""), async { next_call(&agent).await.fail(&own) }).0, Err(own));

    let hasty = Options { timeout: Duration::from_secs(1), ..Options::default() };
    let (late, _held) = tokio::join!(caller.call_with(id, b"", hasty), next_call(&agent));
    assert_eq!(late.unwrap_err().code, Code::TIMEOUT);

    let leaving = async {
        let held = next_call(&agent).await;
        agent.close().await;
        held
    };
    assert_eq!(tokio::join!(caller.call(id, b""), leaving).0.unwrap_err().code, Code::AGENT_GONE);
    assert_eq!(caller.call(id, b"").await.unwrap_err().code, Code::AGENT_GONE);
    assert_eq!(caller.discover("").await.unwrap().count, 0);
}

#[tokio::test]
async fn events_and_custom_types_arrive() {
    let site = Site::new();
    let ((agent, id), sender, custom) = (site.agent().await, site.client().await, Kind::new(0x80).unwrap());
    sender.send(Kind::EVENT, id, b"a", Options::default()).await.unwrap();
    sender.send(custom, id, b"b", with(Flags::REQUIRES_ACK)).await.unwrap();
    sender.send_unreliably(id, b"c").unwrap();
    for (kind, data) in [(Kind::EVENT, b"a"), (custom, b"b"), (Kind::EVENT, b"c")] {
        let Ok(Incoming::Event { message, .. }) = soon(agent.next()).await else { panic!("no event came") };
        assert_eq!((message.header.kind, message.data), (kind, data.into()));
    }
    agent.deregister(id).await.unwrap();
    assert_eq!(sender.send(custom, id, b"", with(Flags::REQUIRES_ACK)).await.unwrap_err().code, Code::AGENT_GONE);
}

#[tokio::test]
async fn a_bad_frame_ends_its_session_with_the_reason_before_more_is_read() {
    let site = Site::new();
    let registration = serde_json::to_vec(&Registration::new(random_id(), "a", &["b"])).unwrap();
    let good = frame(Kind::REGISTER, Flags::NONE, 1, &[&registration]);
    let too_long = [&good[..24], &u64::MAX.to_le_bytes()].concat();
    let damaged = [&good[..good.len() - 8], &[0; 8]].concat();
    for (bytes, word) in [(&b"MXP1"[..], "starts with"), (&too_long, "over the limit"), (&damaged, "checksum")] {
        let ((mut near, far), mut answer) = (tokio::io::duplex(4096), Vec::new());
        let (reader, writer) = tokio::io::split(far);
        near.write_all(bytes).await.unwrap();
        soon(site.hub.serve(reader, writer)).await;
        near.read_to_end(&mut answer).await.unwrap();
        let fault: Fault = serde_json::from_slice(Frame::decode(&answer).unwrap().payload).unwrap();
        let code = if bytes == too_long { Code::TOO_LARGE } else { Code::BAD_FRAME };
        assert!(fault.code == code && fault.error.contains(word), "{fault}");
    }
    assert_eq!((site.hub.stats().frames, site.hub.stats().links), (0, 0));
}

#[tokio::test]
async fn a_port_must_keep_its_certificate() {
    let (first, second, dir) = (Site::new(), Site::new(), tempfile::tempdir().unwrap());
    let wrong = Client::connect(&second.address.into(), &first.trust).await;
    assert!(matches!(wrong, Err(ConnectError::NotPinned(..))));

    let trust = Trust::FirstUse(dir.path().into());
    for _ in 0..2 {
        Client::connect(&first.address.into(), &trust).await.unwrap();
    }
    let file = |site: &Site| dir.path().join(format!("127.0.0.1_{}", site.address.port()));
    std::fs::copy(file(&first), file(&second)).unwrap();
    assert!(matches!(Client::connect(&second.address.into(), &trust).await, Err(ConnectError::Changed(..))));
}

#[tokio::test]
async fn a_lone_frame_arrives_whole_over_a_session_that_takes_part_of_it_or_needs_a_flush() {
    let site = Site::new();
    let (agent, id) = site.agent().await;
    for buffer in [0, 4096] {
        let ((near, far), hub) = (tokio::io::duplex(7), site.hub.clone());
        let [(reader, writer), (hubs_reader, hubs_writer)] = [near, far].map(tokio::io::split);
        let buffered = |writer| tokio::io::BufWriter::with_capacity(buffer, writer);
        let (caller, hubs_writer) = (Client::new(reader, buffered(writer)), buffered(hubs_writer));
        tokio::spawn(async move { hub.serve(hubs_reader, hubs_writer).await });
        for round in 0..3 {
            let answering = async { next_call(&agent).await.respond(&[round]) };
            assert_eq!(tokio::join!(caller.call(id, b"ping"), answering).0.unwrap(), [round]);
        }
    }
}

#[tokio::test]
async fn a_handler_answers_calls_may_use_the_hub_and_fails_only_the_call_that_it_panics_on() {
    let (site, id) = (Site::new(), random_id());
    let hub = site.hub.clone();
    let agent = site.hub.client_answering(move |target, data| match data {
        b"fail" => Err(Fault::new(Code::BUSY, "not now")),
        b"panic" => panic!("as the test asks"),
        _ => Ok([data, &[u8::from(target == id), hub.stats().agents as u8]].concat()),
    });
    agent.register(Registration::new(id, "agent", &["echo"])).await.unwrap();
    for caller in [site.client().await, site.hub.client()] {
        assert_eq!(caller.call(id, b"fail").await.unwrap_err().code, Code::BUSY);
        assert_eq!(caller.call(id, b"panic").await.unwrap_err().code, Code::FAILED);
        for flags in [Flags::NONE, Flags::COMPRESSED, Flags::REQUIRES_ACK] {
            assert_eq!(caller.call_with(id, b"hi", with(flags)).await.unwrap().data, b"hi\x01\x01");
        }
        caller.send(Kind::EVENT, id, b"news", Options::default()).await.unwrap();
        assert!(matches!(soon(agent.next()).await, Ok(Incoming::Event { .. })));
    }
    agent.deregister(id).await.unwrap();
    assert_eq!(site.hub.client().call(id, b"hi").await.unwrap_err().code, Code::AGENT_GONE);
}

#[tokio::test]
async fn a_handler_that_owns_a_client_can_be_dropped() {
    let site = Site::new();
    let other = site.hub.client();
    drop(site.hub.client_answering(move |_, _| Ok(vec![u8::from(other.has_ended())])));
    assert_eq!(site.hub.stats().links, 0);
}
