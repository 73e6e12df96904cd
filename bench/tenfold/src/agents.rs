//! What comes to the agents' ports.

use std::time::Instant;

use animesh_mailbox::fuzzing::{Server, deframe};
use animesh_moltcomm::{Body, Identity, Message};
use animesh_mxp::{Flags, Frame, Header, Kind, TraceId};
use animesh_wish::fuzzing::{extent, pack, unpack};
use serde_json::{Value, json};

use crate::{Case, Work, case};

pub const CASES: &[Case] = &[
    case("MoltComm: bytes of a message", 1_000_000, |bytes| moltcomm("x".repeat(bytes), Value::Null)),
    case("MoltComm: unknown keys", 8000, |count| moltcomm("x".into(), keys(count))),
    case("Wish: keys of a task", 100_000, |count| {
        let packed = pack(&keys(count));
        Box::new(move || assert!(unpack(&packed).unwrap().is_object()))
    }),
    case("Wish: the same, arriving a byte at a time", 100_000, |count| {
        let packed = pack(&keys(count));
        Box::new(move || assert_eq!(extent(&packed, 1), Ok(Some(packed.len()))))
    }),
    case("MXP: bytes of a frame", animesh_mxp::limits::MAX_PAYLOAD, |bytes| {
        let (header, mut frame) = (Header { kind: Kind::CALL, flags: Flags::NONE, id: 1, trace: TraceId(2) }, vec![]);
        header.encode(&[&vec![1; bytes]], &mut frame).unwrap();
        Box::new(move || assert!(Frame::decode(&frame).is_ok()))
    }),
    case("mailbox: messages added to one mailbox", 4000, |count| {
        let adds = (0..count).map(|n| json!({"type": "add", "phase": n.to_string(), "body": "00"}));
        mailbox(vec![[json!({"type": "open", "mailbox": "one"})].into_iter().chain(adds).collect()], "message")
    }),
    case("mailbox: clients that allocate a nameplate", 10_000, |count| {
        mailbox(vec![vec![json!({"type": "allocate"})]; count], "allocated")
    }),
    case("mailbox, transit: one-byte WebSocket fragments", 100_000, |count| {
        let piece = |first| [first, 0x81, 0, 0, 0, 0, b'x'];
        let frames = [&piece(0x02)[..], &piece(0x00).repeat(count - 2), &piece(0x80)].concat();
        Box::new(move || assert_eq!(deframe(frames, 1400).message_ends, [count]))
    }),
];

fn keys(count: usize) -> Value {
    (0..count).map(|n| (format!("{n:06}"), json!(0))).collect::<serde_json::Map<_, _>>().into()
}

fn moltcomm(msg: String, unknown: Value) -> Work {
    let agent = Identity::from_seed(&[1; 32]);
    let message = Message::new(&agent, Some(agent.id()), Body::Direct { msg });
    let mut json: Value = serde_json::from_slice(&message.to_json()).unwrap();
    json["unknown"] = unknown;
    let frame = json.to_string();
    Box::new(move || drop(Message::verify(frame.as_bytes(), message.ts()).unwrap()))
}

/// Each client binds and gives its commands. Every command but an `open` must get an `answer`.
fn mailbox(clients: Vec<Vec<Value>>, answer: &'static str) -> Work {
    let expected = clients.iter().flatten().filter(|command| command["type"] != "open").count();
    let script = |(n, commands): (usize, Vec<Value>)| {
        let bind = json!({"type": "bind", "appid": "bench", "side": n.to_string()});
        Vec::from_iter([bind].iter().chain(&commands).map(Value::to_string))
    };
    let (scripts, answer) = (Vec::from_iter(clients.into_iter().enumerate().map(script)), format!("\"{answer}\""));
    Box::new(move || {
        let (mut server, now, mut answered) = (Server::default(), Instant::now(), 0);
        for script in scripts {
            let client = server.connect(([127, 0, 0, 1], 1).into());
            for command in script {
                server.handle(client, command.as_bytes(), None, now);
                answered += server.commit().iter().filter(|(_, reply)| reply.contains(&answer)).count();
            }
        }
        assert_eq!(answered, expected);
    })
}
