use super::*;

const QUIC: Transport = Transport::Quic;
const OURS: &str = "80.1.1.1";

fn socket(ip: &str, port: u16) -> SocketAddr {
    SocketAddr::new(ip.parse().unwrap(), port)
}

fn addr(ip: &str, port: u16, transport: Transport) -> PeerAddr {
    PeerAddr::new(socket(ip, port), transport)
}

fn node(peer: ConnectionId) -> NodeId {
    let mut id = [0; 32];
    id[..8].copy_from_slice(&peer.0.to_be_bytes());
    NodeId(id)
}

/// A node on a public network that listens on QUIC port 4000 and TCP port 4001.
struct Home {
    machine: NatMachine,
    now: Instant,
    peers: u64,
}

impl Home {
    fn new() -> Self {
        Self::with(|_| {})
    }

    fn with(change: impl FnOnce(&mut NatConfig)) -> Self {
        let listen = vec![addr("0.0.0.0", 4000, QUIC), addr("0.0.0.0", 4001, Transport::Tcp)];
        let (mut config, now) = (NatConfig { listen, ..NatConfig::default() }, Instant::now());
        change(&mut config);
        Self { machine: NatMachine::new(config, now), now, peers: 0 }
    }

    fn connect(&mut self, ip: &str, transport: Transport, outbound: bool) -> ConnectionId {
        self.peers += 1;
        let peer = ConnectionId(self.peers);
        self.machine
            .handle_connected(peer, Contact { node: node(peer), socket: socket(ip, 9000), transport, outbound });
        self.actions();
        peer
    }

    fn observer(&mut self, ip: &str, outbound: bool, sees: SocketAddr) -> ConnectionId {
        let peer = self.connect(ip, QUIC, outbound);
        self.hear(peer, Nat::Observed(sees));
        peer
    }

    fn hear(&mut self, peer: ConnectionId, message: Nat) -> Vec<NatAction> {
        self.machine.handle_message(peer, message, self.now);
        self.actions()
    }

    fn actions(&mut self) -> Vec<NatAction> {
        std::iter::from_fn(|| self.machine.poll_action()).collect()
    }

    /// Lets time pass, while peers answer dial backs as `dial` says, or not at all. Returns how many were asked for.
    fn pass(&mut self, seconds: u64, dial: impl Fn(ConnectionId, u16) -> Option<bool>) -> usize {
        let (end, mut asked) = (self.now + Duration::from_secs(seconds), 0);
        while let Some(at) = self.machine.poll_timeout().filter(|at| *at <= end) {
            self.now = at.max(self.now);
            self.machine.handle_timeout(self.now);
            while let Some(action) = self.machine.poll_action() {
                let NatAction::Send(peer, Nat::DialBack { nonce, port, .. }) = action else { continue };
                asked += 1;
                if let reached @ Some(_) = dial(peer, port) {
                    self.machine.handle_message(peer, Nat::Dialed { nonce, reached }, self.now);
                }
            }
            assert!(self.machine.poll_timeout().is_none_or(|next| next > self.now), "the timer spins");
        }
        self.now = end;
        asked
    }

    fn ips(&self) -> Vec<String> {
        let mut ips: Vec<_> = self.machine.addresses().iter().map(|addr| addr.ip().unwrap().to_string()).collect();
        ips.dedup();
        ips
    }
}

#[test]
fn the_messages_have_the_documented_bytes() {
    let (node, addr) = (NodeId([7; 32]), socket("1.2.3.4", 0x0506));
    let (at, who) = ("646164647246010203040506", format!("646e6f64655820{}", "07".repeat(32)));
    for (message, id, bytes) in [
        (Nat::Observed(addr), 88, format!("a1{at}")),
        (Nat::DialBack { nonce: 9, transport: Transport::Ws, port: 0x0506 }, 89, {
            "a364706f7274190506656e6f6e636509697472616e73706f727402".into()
        }),
        (Nat::Dialed { nonce: 9, reached: Some(true) }, 90, "a2656e6f6e6365096772656163686564f5".into()),
        (Nat::Introduce(node), 91, format!("a1{who}")),
        (Nat::Introduced { node, addr: None }, 92, format!("a1{who}")),
        (Nat::Punch { node, addr }, 93, format!("a2{at}{who}")),
    ] {
        let encoded = animesh_wire::Message::Nat(message).encode();
        assert_eq!((encoded.id.0, hex::encode(encoded.payload.bytes())), (id, bytes));
    }
}

#[test]
fn an_open_node_is_confirmed_by_two_peers_and_checked_again_later() {
    let mut home = Home::new();
    ["11.1.0.1", "11.2.0.1", "11.3.0.1"].iter().for_each(|ip| _ = home.observer(ip, true, socket(OURS, 4000)));
    assert_eq!(home.machine.reachability(), Reachability::Unknown);
    assert_eq!(home.pass(600, |_, _| Some(true)), 4);
    assert_eq!(home.machine.reachability(), Reachability::Dialable);
    assert_eq!(home.machine.addresses(), [addr(OURS, 4000, QUIC), addr(OURS, 4001, Transport::Tcp)]);
    home.pass(600, |_, _| Some(false));
    assert_eq!(home.machine.reachability(), Reachability::Undialable);
}

#[test]
fn behind_a_nat_only_the_punchable_address_stays_until_a_port_is_mapped() {
    let mut home = Home::new();
    ["11.1.0.1", "11.2.0.1"].iter().for_each(|ip| _ = home.observer(ip, true, socket(OURS, 61000)));
    home.pass(5, |_, _| Some(false));
    assert_eq!(home.machine.reachability(), Reachability::Undialable);
    assert_eq!(home.machine.addresses(), [addr(OURS, 61000, QUIC)]);

    home.machine.handle_mapped(vec![(QUIC, 4000), (Transport::Tcp, 5001)], home.now);
    home.pass(5, |_, port| Some(port == 4000 || port == 5001));
    assert_eq!(home.machine.reachability(), Reachability::Dialable);
    assert_eq!(home.machine.addresses(), [addr(OURS, 4000, QUIC), addr(OURS, 5001, Transport::Tcp)]);
}

#[test]
fn a_network_has_one_vote_and_those_who_dialled_us_have_none() {
    let mut home = Home::new();
    home.observer("11.1.0.1", true, socket(OURS, 4000));
    (0..50).for_each(|n| _ = home.observer(&format!("12.{n}.0.1"), false, socket("66.6.6.6", 4000)));
    assert_eq!(home.ips(), [OURS]);
    (0..50).for_each(|n| _ = home.observer(&format!("13.1.{n}.1"), true, socket("66.6.6.6", 4000)));
    assert_eq!(home.ips(), [""; 0], "one network against one");
    home.observer("11.2.0.1", true, socket(OURS, 4000));
    assert_eq!(home.ips(), [OURS]);
}

#[test]
fn a_lying_or_silent_peer_does_not_decide_reachability() {
    for first in [Some(false), None] {
        let mut home = Home::new();
        let peers = ["11.1.0.1", "11.2.0.1", "11.3.0.1"].map(|ip| home.observer(ip, true, socket(OURS, 4000)));
        home.hear(peers[0], Nat::Dialed { nonce: 1, reached: Some(false) });
        home.pass(30, |peer, _| if peer == peers[0] { first } else { Some(true) });
        assert_eq!((home.machine.reachability(), home.machine.addresses().len()), (Reachability::Dialable, 2));
    }
}

#[test]
fn a_move_to_another_network_is_followed() {
    let mut home = Home::new();
    let old = home.observer("11.1.0.1", true, socket(OURS, 4000));
    home.pass(5, |_, _| Some(true));
    home.machine.handle_disconnected(old, home.now);
    assert_eq!(home.pass(3600, |_, _| None), 0);
    assert_eq!(home.ips(), [OURS]);
    home.observer("11.1.0.1", true, socket("81.2.2.2", 4000));
    assert_eq!((home.ips(), home.machine.reachability()), (vec!["81.2.2.2".into()], Reachability::Unknown));
}

#[test]
fn the_operators_address_is_advertised_alone_and_still_checked() {
    let external = vec![addr(OURS, 443, QUIC)];
    let mut home = Home::with(|config| config.external.clone_from(&external));
    assert_eq!(home.actions(), [NatAction::Advertise(external.clone())]);
    home.observer("11.1.0.1", true, socket(OURS, 4000));
    home.pass(5, |_, port| Some(port != 443));
    assert_eq!((home.machine.reachability(), home.machine.addresses()), (Reachability::Undialable, &external[..]));
}

#[test]
fn a_dial_back_goes_to_the_asker_and_nowhere_else() {
    let mut home = Home::new();
    let request = |port| Nat::DialBack { nonce: 7, transport: Transport::Tcp, port };
    let peer = home.connect("11.1.0.1", QUIC, false);
    let addr = addr("11.1.0.1", 5000, Transport::Tcp).pinned(node(peer));
    assert_eq!(home.hear(peer, request(5000)), [NatAction::Probe { peer, nonce: 7, addr }]);
    assert_eq!(home.hear(peer, request(25)), [NatAction::Send(peer, Nat::Dialed { nonce: 7, reached: None })]);
    // These may have come through a proxy.
    for (ip, transport) in [("11.2.0.1", Transport::Ws), ("127.0.0.1", Transport::Tcp), ("10.0.0.1", QUIC)] {
        let peer = home.connect(ip, transport, false);
        assert_eq!(home.hear(peer, request(5000)), []);
    }
}

#[test]
fn nat_requests_are_limited_by_netgroup_and_in_all() {
    let target = ConnectionId(1);
    for request in [
        Nat::DialBack { nonce: 0, transport: QUIC, port: 5000 },
        Nat::Introduce(node(target)),
        Nat::Punch { node: node(target), addr: socket("12.0.0.1", 5000) },
    ] {
        let mut home = Home::new();
        home.connect("99.0.0.1", QUIC, false);
        let granted = |home: &mut Home, ip: &dyn Fn(u8) -> String| {
            let actions = (0..100).flat_map(|n| {
                let peer = home.connect(&ip(n), QUIC, false);
                home.hear(peer, request)
            });
            let is_refusal = |action: &NatAction| matches!(action, NatAction::Send(peer, _) if *peer != target);
            actions.filter(|action| !is_refusal(action)).count()
        };
        assert_eq!(granted(&mut home, &|n| format!("11.1.{n}.1")), 8);
        assert_eq!(granted(&mut home, &|n| format!("13.{n}.0.1")), 24);
        home.now += Duration::from_secs(5);
        assert_eq!(granted(&mut home, &|n| format!("14.{n}.0.1")), 5);
    }
}

#[test]
fn a_common_peer_tells_each_side_where_the_other_is() {
    let mut home = Home::new();
    let [a, b] = ["11.1.0.1", "11.2.0.1"].map(|ip| home.connect(ip, QUIC, false));
    let punch = Nat::Punch { node: node(a), addr: socket("11.1.0.1", 9000) };
    let answer = Nat::Introduced { node: node(b), addr: Some(socket("11.2.0.1", 9000)) };
    assert_eq!(home.hear(a, Nat::Introduce(node(b))), [NatAction::Send(b, punch), NatAction::Send(a, answer)]);
    let over_tcp = node(home.connect("11.3.0.1", Transport::Tcp, false));
    let refusal = Nat::Introduced { node: over_tcp, addr: None };
    assert_eq!(home.hear(a, Nat::Introduce(over_tcp)), [NatAction::Send(a, refusal)]);
}

#[test]
fn an_introduction_ends_once_by_an_address_or_by_time() {
    let (mut home, wanted) = (Home::new(), NodeId([9; 32]));
    home.machine.introduce(wanted, home.now);
    assert_eq!(home.actions(), [NatAction::Introduced(wanted, None)]);

    let peers = [1, 2, 3, 4, 5].map(|n| home.connect(&format!("11.{n}.0.1"), QUIC, true));
    let found = Nat::Introduced { node: wanted, addr: Some(socket("12.0.0.1", 5000)) };
    home.machine.introduce(wanted, home.now);
    assert_eq!(home.actions().len(), INTRODUCERS);
    assert_eq!(home.hear(peers[4], found), [], "it was not asked");
    assert_eq!(home.hear(peers[0], Nat::Introduced { node: wanted, addr: None }), []);
    let there = addr("12.0.0.1", 5000, QUIC).pinned(wanted);
    assert_eq!(home.hear(peers[1], found), [NatAction::Introduced(wanted, Some(there))]);
    assert_eq!(home.hear(peers[2], found), []);

    home.machine.introduce(wanted, home.now);
    assert!(home.actions().contains(&NatAction::Send(peers[4], Nat::Introduce(wanted))), "the next round asks others");
    home.machine.handle_timeout(home.machine.poll_timeout().unwrap());
    assert_eq!(home.actions(), [NatAction::Introduced(wanted, None)]);
}

#[test]
fn a_public_peer_cannot_point_us_at_local_hosts() {
    for allow_private in [false, true] {
        for ip in ["127.0.0.1", "10.0.0.1", "192.168.1.1", "169.254.0.1", "224.0.0.1", "0.0.0.0", "::1"] {
            let mut home = Home::with(|config| config.allow_private = allow_private);
            let (peer, node, addr) = (home.connect("11.1.0.1", QUIC, true), NodeId([9; 32]), socket(ip, 5000));
            assert_eq!(home.hear(peer, Nat::Observed(addr)), []);
            assert_eq!(home.hear(peer, Nat::Punch { node, addr }), []);
            home.machine.introduce(node, home.now);
            home.actions();
            assert_eq!(
                home.hear(peer, Nat::Introduced { node, addr: Some(addr) }),
                [NatAction::Introduced(node, None)]
            );
        }
    }
}

#[test]
fn a_peer_that_moves_is_told_so_and_is_introduced_at_its_new_port() {
    let mut home = Home::new();
    let (mover, asker) = (home.connect("81.1.1.1", QUIC, false), home.connect("82.1.1.1", QUIC, false));
    let there = socket("81.1.1.1", 9001);
    home.machine.handle_moved(mover, there);
    assert_eq!(home.actions(), [NatAction::Send(mover, Nat::Observed(there))]);
    let introduced = NatAction::Send(asker, Nat::Introduced { node: node(mover), addr: Some(there) });
    assert!(home.hear(asker, Nat::Introduce(node(mover))).contains(&introduced));
}

#[test]
fn a_new_external_port_is_advertised_but_a_peer_cannot_keep_changing_its_report() {
    let mut home = Home::new();
    let peer = home.observer("81.1.1.1", true, socket(OURS, 5000));
    let is_taken = |port: &u16| {
        home.hear(peer, Nat::Observed(socket(OURS, *port)));
        home.machine.addresses().contains(&addr(OURS, *port, QUIC))
    };
    assert_eq!(Vec::from_iter((5001..5100).filter(is_taken)), [5001, 5002, 5003, 5004]);
}
