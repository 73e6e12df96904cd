//! Wish's rendezvous server, with callers that register, prove their keys or not, connect and leave.
//!
//! Every signal reads back from the form we write. A caller is sent only to a connection that is open and has proved
//! that it holds the key of the id asked for.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Instant;

use animesh_wish::fuzzing::{Caller, Rendezvous, pack, unpack};
use serde_json::{Value, json};

use crate::check::is_one_line;
use crate::document;
use crate::input::{Input, record};
use crate::samples::noise;
use crate::wish::AGENTS;

pub fn run(input: &mut Input) {
    let (mut server, mut now, mut proven) = (Rendezvous::default(), Instant::now(), BTreeSet::new());
    let address = |place: usize| SocketAddr::from(([8, 8, 8, place as u8 / 2], 1 + place as u16));
    let mut callers = [0, 1, 2].map(|place| (Caller::new(address(place)), None));
    for _ in 0..60 {
        let (place, agent, prover) = (input.below(3), &AGENTS[input.below(3)], &AGENTS[input.below(3)]);
        let ((caller, challenge), id, key) = (&mut callers[place], agent.id(), agent.contact().key());
        let endpoint = json!({"ip": "10.0.0.1", "port": 1});
        let mut signal = match input.below(10) {
            _ if input.is_empty() => break,
            0 => {
                now += input.pause() * 30;
                server.close(caller, now);
                proven.retain(|(holder, _)| *holder != address(place));
                callers[place] = (Caller::new(address(place)), None);
                continue;
            }
            1 | 2 => json!([1, {"id": id}]),
            3 | 4 => {
                let proof = challenge.and_then(|challenge| Rendezvous::proof(prover, id, challenge));
                proven.extend((prover.id() == id).then(|| (address(place), id.to_owned())));
                json!([1, {"id": id, "key": key, "proof": proof, "ttl": input.number(), "pub_ep": endpoint, "priv_ep": endpoint}])
            }
            5 => json!({"type": 2, "id": id}),
            6 | 7 => json!([3, {"from": prover.id(), "to": id, "key": input.flag().then_some(key)}]),
            _ => Value::Null,
        };
        if input.below(4) == 1 {
            signal = document::edited_json(&signal, input);
        }
        let bytes = if signal.is_null() { input.record().to_vec() } else { pack(&signal) };
        let Ok((answer, other)) = server.handle(caller, &bytes, now).map_err(is_one_line) else { continue };
        let answer = &unpack(&answer).unwrap()[1];
        *challenge = serde_json::from_value(answer["challenge"].clone()).ok().or(*challenge);
        if let Some(other) = other {
            assert!(proven.contains(&(other, answer["to"].as_str().unwrap().to_owned())), "an impostor is called");
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let registers_and_is_called = [0, 0, 0, 1, 0, 0, 0, 0, 3, 99, 0, 1, 0, 1, 6, 1, 0];
    let endpoint = json!({"ip": "::1", "port": 1});
    let signals = [
        json!([4, {"from": "a", "from_ep": endpoint}]),
        json!([5, {"to": "a", "to_ep": endpoint}]),
        json!([6, {"success": true}]),
        json!([7, {"code": 1, "msg": ""}]),
    ];
    let spelt = signals.map(|signal| record(&[0, 0, 0, 9, 0], pack(&signal)));
    noise().into_iter().take(8).chain(spelt).map(|script| [&registers_and_is_called[..], &script].concat()).collect()
}
