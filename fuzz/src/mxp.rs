//! MXP frames, and a hub with several links on which they arrive with true checksums.
//!
//! A frame has one spelling. The hub writes only whole frames, and once its links have ended it holds no agent, call
//! or stream.

use std::time::Duration;

use animesh_mxp::{Flags, Frame, Header, Hub, Kind, Standalone, TraceId, Uuid};
use animesh_wire::Codec;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex, split};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::check::{holds_at_most, is_one_line};
use crate::document;
use crate::input::{Input, record};
use crate::samples::{noise, on_a_paused_clock, unhex, vectors};

const KINDS: [u8; 12] = [0x01, 0x02, 0x03, 0x10, 0x11, 0x12, 0x20, 0x21, 0x22, 0x80, 0xf0, 0xf1];

struct Link {
    stream: DuplexStream,
    heard: Vec<u8>,
    /// What the hub has sent, which may be answered.
    requests: Vec<Header>,
}

pub fn run(input: &mut Input) {
    on_a_paused_clock(async {
        let ((hub, running), mut tasks) = (Hub::new(Standalone), JoinSet::new());
        let running = tokio::spawn(running);
        let mut join = |kind: usize| {
            let (hub, (stream, far)) = (hub.clone(), duplex(1 << 20));
            tasks.spawn(async move {
                if kind == 3 {
                    return hub.serve_hub([0; 32], far).await;
                }
                let (reader, writer) = split(far);
                if kind == 2 { hub.serve_owner(reader, writer).await } else { hub.serve(reader, writer).await }
            });
            Link { stream, heard: Vec::new(), requests: Vec::new() }
        };
        let mut links = [0, 1, 2, 3].map(&mut join);
        for _ in 0..100 {
            let place = input.below(links.len());
            let bytes = match input.below(24) {
                _ if input.is_empty() => break,
                0 => {
                    links[place] = join(place);
                    continue;
                }
                1 => checked(input.record()).to_vec(),
                _ => checked(&frame(&links[place].requests, input)).to_vec(),
            };
            _ = links[place].stream.write_all(&bytes).await;
            sleep(Duration::from_millis(1)).await;
            for link in &mut links {
                link.listen().await;
            }
        }
        drop(links);
        tasks.join_all().await;
        sleep(Duration::from_secs(1)).await;
        let stats = hub.stats();
        assert_eq!((stats.links, stats.agents, stats.streams, stats.waiting), (0, 0, 0, 0));
        assert!(!running.is_finished());
    });
}

impl Link {
    async fn listen(&mut self) {
        while let Ok(Ok(1..)) = timeout(Duration::ZERO, self.stream.read_buf(&mut self.heard)).await {}
        let mut rest = &self.heard[..];
        while !rest.is_empty() {
            let (frame, after) = Frame::split(rest).expect("the hub has written a bad frame");
            self.requests.push(frame.header);
            rest = after;
        }
        self.heard.clear();
    }
}

fn checked(bytes: &[u8]) -> &[u8] {
    if let Ok((frame, rest)) = holds_at_most(0, || Frame::split(bytes)).map_err(is_one_line) {
        let mut again = Vec::new();
        frame.header.encode(&[frame.payload], &mut again).unwrap();
        assert_eq!([&again, rest].concat(), bytes);
        let unpacked = holds_at_most(1 << 20, || frame.unpack(100_000)).map_err(is_one_line);
        assert!(unpacked.is_err() || unpacked.is_ok_and(|payload| payload.len() <= 100_000));
    }
    bytes
}

fn frame(requests: &[Header], input: &mut Input) -> Vec<u8> {
    let (kind, mut flags) =
        (Kind::new(input.pick(&KINDS)).unwrap(), Flags::new(input.pick(&[0, 0, 0, 4, 4, 8, 12, 2, 1, 3])).unwrap());
    let [agent, stream] = [(); 2].map(|()| [input.below(4) as u8; 16]);
    let (uuid, is_json) = (Uuid::from_bytes(agent), input.flag());
    let mut json = |json| {
        let json = if input.flag() { document::edited_json(&json, input) } else { json };
        json.to_string().into_bytes()
    };
    let mut payload = match kind {
        Kind::REGISTER if is_json => json(
            json!({"id": uuid, "name": "a", "capabilities": ["echo"], "address": "[::1]:1", "metadata": {"version": "1", "description": "é"}}),
        ),
        Kind::DISCOVER if is_json => json(json!({"capability": "echo"})),
        Kind::HEARTBEAT if is_json => json(json!({"agent_id": uuid})),
        Kind::ERROR => json(json!({"error": "no", "code": "FAILED", "stream": Uuid::from_bytes(stream)})),
        Kind::REGISTER => [&agent[..], b"\x01\0a\x01\0\x04\0echo\0\0\0\0\0\0"].concat(),
        Kind::DISCOVER => b"\x04\0echo".to_vec(),
        Kind::CALL => [&agent[..], &(input.number() as u32).to_le_bytes(), &[0; 60]].concat(),
        Kind::STREAM_OPEN => [&stream[..], &agent, &[1 + u8::from(is_json)]].concat(),
        Kind::STREAM_CHUNK | Kind::STREAM_CLOSE => stream.to_vec(),
        _ => agent.to_vec(),
    };
    match input.below(16) {
        1 => payload = input.record().to_vec(),
        2 => payload.truncate(input.below(payload.len())),
        3 | 4 => {
            if let Some(packed) = Codec::Zstd.compress(&[&payload[..], &[b' '; 400]].concat()) {
                (payload, flags) = (packed, flags | Flags::COMPRESSED);
            }
        }
        _ => {}
    }
    let (id, trace) = match requests.iter().rev().nth(input.below(4)) {
        Some(request) if matches!(kind, Kind::RESPONSE | Kind::ACK | Kind::ERROR) => (request.id, request.trace),
        _ => (input.number(), TraceId(0)),
    };
    let mut bytes = Vec::new();
    Header { kind, flags, id, trace }.encode(&[&payload], &mut bytes).unwrap();
    bytes
}

pub fn seeds() -> Vec<Vec<u8>> {
    let vectors = vectors("mxp");
    let frames = ["valid", "invalid"].into_iter().flat_map(|list| vectors[list].as_array().unwrap());
    let registrations = [0, 1].map(|link| [link, 9, 0, 0, link, 0, 0, 0, 0, 0]).concat();
    let scripts = noise().into_iter().map(|script| [&registrations[..], &script].concat());
    frames.map(|frame| record(&[0, 1], unhex(&frame["hex"]))).chain(scripts).collect()
}
