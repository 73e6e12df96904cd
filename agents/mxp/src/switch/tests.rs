//! The switch with a clock of the test's own, and sessions that only remember what they are sent.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use serde_json::json;

use super::*;
use crate::client::HEARTBEAT;
use crate::limits::*;
use crate::{Claim, Flags, Registration, Standalone, Status, TraceId};

const FRIEND: NodeId = [1; 32];
/// An agent with a card at that node.
const AFAR: Uuid = Uuid::max();

/// A network in which [`FRIEND`] hosts a contact of every agent, for as long as this is true.
struct Friends(Arc<AtomicBool>);

impl Network for Friends {
    fn claim(&self, id: Uuid) -> Claim {
        if id == AFAR { Claim::CardAt(FRIEND) } else { Claim::Nobody }
    }

    fn hosts_contact(&self, node: NodeId, _: Uuid) -> bool {
        node == FRIEND && self.0.load(Relaxed)
    }
}

#[derive(Default)]
struct PacketCount(AtomicU64);

impl Transport for PacketCount {
    fn packets_received(&self) -> Option<u64> {
        Some(self.0.load(Relaxed))
    }
}

type Sent = (Header, Vec<u8>);

struct Party(SessionId, Arc<Mutex<Vec<Sent>>>);

impl Party {
    fn take(&self) -> Vec<Sent> {
        std::mem::take(&mut self.1.lock())
    }

    /// The code of each Error that has come, and the type of anything else.
    fn gists(&self) -> Vec<String> {
        let gist = |(header, payload): Sent| match header.kind {
            Kind::ERROR => Fault::of(Frame { header, payload: &payload }).code.0.into(),
            kind => format!("{kind:?}"),
        };
        self.take().into_iter().map(gist).collect()
    }
}

struct Rig {
    switch: Switch,
    now: Instant,
}

fn id(number: usize) -> Uuid {
    Uuid::from_u128(number as u128)
}

impl Rig {
    fn new(network: impl Network) -> Self {
        Self { switch: Switch::new(Arc::new(network)), now: Instant::now() }
    }

    fn join_on(&mut self, peer: Peer, transport: Arc<dyn Transport>) -> Party {
        let sent = Arc::new(Mutex::new(Vec::new()));
        let kept = sent.clone();
        let outbox = Outbox::direct(move |frame| kept.lock().push((frame.header, frame.payload.into())));
        Party(self.switch.add_session(peer, transport, outbox, self.now), sent)
    }

    fn join(&mut self, peer: Peer) -> Party {
        self.join_on(peer, Arc::new(Plain))
    }

    fn send(&mut self, from: &Party, kind: Kind, id: u64, parts: &[&[u8]]) {
        let header = Header { kind, flags: Flags::NONE, id, trace: TraceId(1) };
        self.switch.handle_frame(from.0, Frame { header, payload: &parts.concat() }, self.now);
    }

    fn register(&mut self, from: &Party, registration: Registration) -> String {
        self.send(from, Kind::REGISTER, 1, &[json!(registration).to_string().as_bytes()]);
        from.gists().concat()
    }

    fn agent(&mut self, number: usize) -> Party {
        let party = self.join(Peer::Anonymous);
        assert_eq!(self.register(&party, plain(number)), "Response");
        party
    }

    fn call(&mut self, from: &Party, message_id: u64, target: Uuid, seconds: u32) {
        self.send(from, Kind::CALL, message_id, &[target.as_bytes(), &seconds.to_le_bytes()]);
    }

    fn open(&mut self, from: &Party, stream: Uuid, target: Uuid) {
        self.send(from, Kind::STREAM_OPEN, 99, &[stream.as_bytes(), target.as_bytes(), &[1]]);
    }

    fn pass(&mut self, time: Duration) {
        self.now += time;
        self.switch.handle_tick(self.now);
    }
}

fn plain(number: usize) -> Registration {
    Registration::new(id(number), "agent", &["echo"])
}

#[test]
fn an_agent_that_misses_heartbeats_is_degraded_and_then_dropped() {
    let mut rig = Rig::new(Standalone);
    let (agent, caller) = (rig.agent(1), rig.join(Peer::Anonymous));
    rig.pass(HEARTBEAT);
    rig.send(&agent, Kind::HEARTBEAT, 1, &[id(1).as_bytes()]);
    rig.call(&caller, 1, id(1), 100);
    let statuses = [DEGRADED_AFTER - TICK, TICK, EXPIRES_AFTER - DEGRADED_AFTER - TICK, TICK].map(|time| {
        rig.pass(time);
        rig.switch.records("").first().map(|record| record.status)
    });
    assert_eq!(statuses, [Some(Status::Online), Some(Status::Degraded), Some(Status::Degraded), None]);
    assert_eq!(caller.gists(), ["AGENT_GONE"]);
}

#[test]
fn a_stream_with_an_agents_id_cannot_take_its_calls_with_it() {
    let mut rig = Rig::new(Standalone);
    let (agent, caller, meddler) = (rig.agent(1), rig.join(Peer::Anonymous), rig.join(Peer::Anonymous));
    (1..=2).for_each(|message_id| rig.call(&caller, message_id, id(1), 0));
    rig.open(&meddler, id(1), id(1));
    rig.send(&agent, Kind::ERROR, 1, &[b"no"]);
    assert_eq!((caller.gists(), meddler.gists()), (vec!["FAILED".into()], vec![]));
    rig.switch.handle_ended(meddler.0, None, rig.now);
    rig.send(&agent, Kind::RESPONSE, 2, &[]);
    assert_eq!(caller.gists(), ["Response"]);
}

#[test]
fn a_late_answer_does_not_reach_the_next_caller_with_that_message_id() {
    let mut rig = Rig::new(Standalone);
    let (agent, first, second) = (rig.agent(1), rig.join(Peer::Anonymous), rig.join(Peer::Anonymous));
    rig.call(&first, 7, id(1), 1);
    rig.pass(Duration::from_secs(1));
    rig.call(&second, 7, id(1), 1);
    for (place, (header, _)) in agent.take().into_iter().enumerate() {
        rig.send(&agent, Kind::RESPONSE, header.id, &[&[place as u8]]);
    }
    assert_eq!(first.gists(), ["TIMEOUT"]);
    assert!(matches!(&second.take()[..], [(Header { id: 7, .. }, data)] if data == &[1]));
}

#[test]
fn calls_to_a_silent_agent_fail_early_and_its_session_outlives_the_silence() {
    let (mut rig, packets_received) = (Rig::new(Standalone), Arc::new(PacketCount::default()));
    let (agent, caller) = (rig.join_on(Peer::Anonymous, packets_received.clone()), rig.join(Peer::Anonymous));
    rig.register(&agent, plain(1));
    for message_id in 1..=2 {
        packets_received.0.fetch_add(1, Relaxed);
        rig.call(&caller, message_id, id(1), 0);
        // One long tick is the hub's own delay.
        rig.pass(MAX_AGENT_SILENCE);
        (1..MAX_AGENT_SILENCE.as_millis() / TICK.as_millis()).for_each(|_| rig.pass(TICK));
        assert!(caller.take().is_empty());
        rig.pass(TICK);
        assert_eq!((caller.gists(), agent.gists()), (vec!["AGENT_GONE".into()], vec!["Call".into()]));
    }
}

#[test]
fn a_guarded_agent_is_reached_by_its_owner_and_by_the_owner_of_a_contacts_node() {
    let is_trusted = Arc::new(AtomicBool::new(true));
    let mut rig = Rig::new(Friends(is_trusted.clone()));
    let agent = rig.join(Peer::Owner);
    let mut misspelt = plain(1);
    misspelt.metadata.insert("animesh.callers".into(), "contact".into());
    assert_eq!(rig.register(&agent, misspelt), "BAD_PAYLOAD");
    rig.register(&agent, plain(1).for_contacts());
    let peers = [Peer::Owner, Peer::Hub(FRIEND), Peer::Hub(FRIEND), Peer::Hub([2; 32]), Peer::Anonymous];
    let [owner, friend, friends_guest, non_contact, guest] = peers.map(|peer| rig.join(peer));
    [&friend, &non_contact, &guest].into_iter().for_each(|party| rig.send(party, Kind::ACK, 0, &[b"own"]));
    let reaches = |rig: &mut Rig, party: &Party| {
        rig.call(party, 1, id(1), 0);
        rig.send(party, Kind::EVENT, 2, &[id(1).as_bytes()]);
        rig.open(party, crate::random_id(), id(1));
        let (refusals, passed) = (party.gists(), agent.take().len());
        assert_eq!(refusals, vec!["FORBIDDEN"; 3 - passed]);
        passed
    };
    let passed = [&owner, &friend, &friends_guest, &non_contact, &guest].map(|party| reaches(&mut rig, party));
    assert_eq!(passed, [3, 3, 0, 0, 0]);
    is_trusted.store(false, Relaxed);
    rig.switch.handle_directory_changed();
    assert_eq!(reaches(&mut rig, &friend), 0);
}

#[tokio::test]
async fn a_hub_vouches_for_its_owner_and_not_for_its_guests() {
    let mut rig = Rig::new(Friends(Arc::default()));
    for (peer, expected) in [(Peer::Owner, &[Kind::ACK, Kind::CALL][..]), (Peer::Anonymous, &[Kind::CALL])] {
        let (party, mut kinds) = (rig.join(peer), Vec::new());
        rig.call(&party, 1, AFAR, 0);
        let Some(Action::Open(peer, _, drain)) = rig.switch.actions.pop() else { panic!("no session was opened") };
        rig.switch.handle_ended(peer, None, rig.now);
        drain.dispatch_to(|frames| kinds.extend(frames.map(|frame| frame.header.kind))).await;
        assert_eq!((&kinds[..], party.gists()), (expected, vec!["UNREACHABLE".into()]));
    }
}

#[test]
fn a_full_registry_takes_from_the_session_that_has_most() {
    let mut rig = Rig::new(Standalone);
    let (_early, mut hoarder) = (rig.agent(0), rig.join(Peer::Anonymous));
    for number in 1..MAX_AGENTS {
        assert_eq!(rig.register(&hoarder, plain(number)), "Response");
        if number % MAX_AGENTS_PER_SESSION == 0 {
            assert_eq!(rig.register(&hoarder, plain(MAX_AGENTS)), "BUSY");
            hoarder = rig.join(Peer::Anonymous);
        }
    }
    assert_eq!(rig.register(&hoarder, plain(MAX_AGENTS)), "BUSY");
    let _late = rig.agent(MAX_AGENTS);
    assert_eq!(rig.switch.agents.len(), MAX_AGENTS);
    assert!(rig.switch.agents.contains_key(&id(0)));
}

#[test]
fn waiting_requests_are_bounded_by_asker_by_agent_and_in_all() {
    let mut rig = Rig::new(Standalone);
    let (honest, caller) = (rig.agent(0), rig.join(Peer::Anonymous));
    rig.call(&caller, 1, id(0), 0);
    let (mut askers, mut message_id) = (Vec::new(), 0);
    for number in 1..=MAX_WAITING / MAX_REQUESTS_RECEIVED + 1 {
        let _debtor = rig.agent(number);
        for _ in 0..MAX_REQUESTS_RECEIVED / MAX_REQUESTS_SENT + 1 {
            let requester = rig.join(Peer::Anonymous);
            for _ in 0..=MAX_REQUESTS_SENT {
                message_id += 1;
                rig.call(&requester, message_id, id(number), 0);
                assert!(rig.switch.waiting() <= MAX_WAITING);
            }
            if askers.is_empty() {
                assert_eq!((requester.gists(), rig.switch.waiting()), (vec!["BUSY".into()], 1 + MAX_REQUESTS_SENT));
            }
            askers.push(requester);
        }
        assert!(rig.switch.sessions.values().all(|session| session.pending.len() <= MAX_REQUESTS_RECEIVED));
    }
    rig.send(&honest, Kind::RESPONSE, 1, &[]);
    assert_eq!(caller.gists(), ["Response"]);
    let refused: usize = askers.iter().map(|requester| requester.take().len()).sum();
    assert_eq!(1 + refused + rig.switch.waiting(), message_id as usize);
}

#[test]
fn streams_are_bounded_and_go_only_the_way_that_they_were_opened() {
    let mut rig = Rig::new(Standalone);
    let (agent, opener) = (rig.agent(1), rig.join(Peer::Anonymous));
    (0..=MAX_STREAMS).chain([0]).for_each(|stream| rig.open(&opener, id(stream), id(1)));
    rig.send(&opener, Kind::STREAM_OPEN, 1, &[&[9; 16], id(1).as_bytes(), &[3]]);
    assert_eq!(opener.gists(), ["BUSY", "BAD_STREAM", "BAD_PAYLOAD"]);
    assert_eq!(agent.take().len(), MAX_STREAMS);
    rig.send(&agent, Kind::STREAM_CHUNK, 1, &[id(0).as_bytes()]);
    assert_eq!(agent.gists(), ["BAD_STREAM"]);
    let header = Header { flags: Flags::FINAL, ..Header::unsolicited(Kind::STREAM_CHUNK) };
    (0..2).for_each(|_| rig.switch.handle_frame(opener.0, Frame { header, payload: id(0).as_bytes() }, rig.now));
    assert_eq!([agent.gists(), opener.gists()], [["StreamChunk"], ["BAD_STREAM"]]);
}

#[test]
fn the_registry_refuses_what_is_too_long_too_fast_or_from_another_hub() {
    let mut rig = Rig::new(Standalone);
    let [party, hub] = [Peer::Anonymous, Peer::Hub(FRIEND)].map(|peer| rig.join(peer));
    let named = |length| Registration { name: "x".repeat(length), ..plain(1) };
    let able = |count| Registration::new(id(1), "agent", &vec!["x"; count]);
    let cases = [named(MAX_LABEL), named(MAX_LABEL + 1), able(MAX_CAPABILITIES), able(MAX_CAPABILITIES + 1)];
    assert_eq!(cases.map(|case| rig.register(&party, case)), ["Response", "BAD_PAYLOAD", "Response", "BAD_PAYLOAD"]);
    assert_eq!(rig.register(&party, named(MAX_REGISTRY_PAYLOAD)), "TOO_LARGE");
    assert_eq!(rig.register(&hub, plain(2)), "UNSUPPORTED");
    rig.send(&party, Kind::DISCOVER, 1, &[json!({"capability": "x".repeat(MAX_LABEL + 1)}).to_string().as_bytes()]);
    assert_eq!(party.gists(), ["BAD_PAYLOAD"]);

    let refusals = [(); 5].map(|()| {
        let party = rig.join(Peer::Anonymous);
        (0..1001).for_each(|_| rig.send(&party, Kind::DISCOVER, 1, &[b"\0\0"]));
        party.take().len()
    });
    assert_eq!((refusals, rig.switch.actions.len()), ([1, 1, 1, 1, 5001 - MAX_DISCOVERIES], MAX_DISCOVERIES));
}

#[test]
fn frames_are_counted_by_type_and_calls_are_timed() {
    let mut rig = Rig::new(Standalone);
    let (agent, caller) = (rig.agent(1), rig.join(Peer::Anonymous));
    rig.call(&caller, 1, id(1), 0);
    rig.pass(Duration::from_millis(5));
    rig.send(&agent, Kind::RESPONSE, 1, &[]);
    rig.send(&caller, Kind::new(0x90).unwrap(), 2, &[]);
    let Stats { frames, errors, mut types, latency, .. } = rig.switch.stats();
    types.retain(|_, count| *count > 0);
    assert_eq!(Vec::from_iter(types), [("AgentRegister", 1), ("Call", 1), ("Custom", 1), ("Response", 1)]);
    assert_eq!((frames, errors, latency.count, latency.max_us, latency.within), (4, 1, 1, 5000, [0, 0, 1, 1, 1, 1]));
}

#[test]
fn searches_for_unknown_ids_leave_half_of_the_outbound_sessions_to_known_nodes() {
    let mut rig = Rig::new(Friends(Arc::default()));
    let caller = rig.join(Peer::Anonymous);
    (0..=MAX_HUB_SESSIONS / 2).for_each(|number| rig.call(&caller, 1, id(number), 0));
    assert_eq!(caller.gists(), ["BUSY"]);
    rig.call(&caller, 1, AFAR, 0);
    assert!(caller.take().is_empty() && rig.switch.actions.len() == MAX_HUB_SESSIONS / 2 + 1);
}

#[test]
fn one_local_socket_too_many_is_told_so_until_idle_ones_are_forgotten() {
    let mut rig = Rig::new(Standalone);
    let [port, sdk] = [(); 2].map(|()| Arc::new(UdpSocket::bind("127.0.0.1:0").unwrap()));
    // These addresses are labels, to which nothing is sent.
    (0..MAX_DATAGRAM_SESSIONS).for_each(|number| _ = rig.join(Peer::Datagrams(([127, 0, 0, 2], number as u16).into())));
    let (mut heartbeat, mut answer) = (Vec::new(), [0; 1024]);
    Header::unsolicited(Kind::HEARTBEAT).encode(&[id(1).as_bytes()], &mut heartbeat).unwrap();
    for expected in [Kind::ERROR, Kind::RESPONSE] {
        rig.switch.handle_datagram(&port, sdk.local_addr().unwrap(), &heartbeat, rig.now);
        let length = sdk.recv(&mut answer).unwrap();
        assert_eq!(Frame::decode(&answer[..length]).unwrap().header.kind, expected);
        rig.pass(TICK);
    }
}
