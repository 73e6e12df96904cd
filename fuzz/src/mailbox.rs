//! The mailbox server's commands from several clients, with disconnections, pruning and restarts.
//!
//! Every reply is JSON, and goes to a client that is there. A message reaches only those who opened a mailbox. What is
//! stored restores to the same, and in the end nothing is held.

use std::time::{Duration, Instant};

use animesh_mailbox::fuzzing::{Client, Server};
use serde_json::{Value, json};

use crate::document;
use crate::input::Input;
use crate::samples::noise;

struct Guest {
    client: Client,
    has_opened: bool,
}

pub fn run(input: &mut Input) {
    let (mut server, mut now, mut restarts) = (Server::default(), Instant::now(), 0_u8);
    let join = |server: &mut Server, place: usize| Guest {
        client: server.connect(([8, 8, 8, place as u8 / 2], 1).into()),
        has_opened: false,
    };
    let mut guests = [0, 1, 2, 3].map(|place| join(&mut server, place));
    let mut mailboxes = vec![json!("known")];
    server.commit();
    for _ in 0..200 {
        let place = input.below(guests.len());
        match input.below(24) {
            _ if input.is_empty() => break,
            0 => {
                server.disconnect(guests[place].client, now);
                guests[place] = join(&mut server, place);
            }
            1 => {
                now += input.pause() * 8;
                server.prune(now);
            }
            2 if input.flag() => {
                let before = server.usage();
                restarts += 1;
                server.restart(restarts, now).expect("a stored row is refused");
                guests = [0, 1, 2, 3].map(|place| join(&mut server, place));
                assert_eq!(format!("{:?}", server.usage()), format!("{before:?}"));
            }
            3 => {
                let (refusal, bytes) = (input.pick(&[None, None, Some("it is too long")]), document::json(input));
                guests[place].has_opened = true;
                server.handle(guests[place].client, &bytes, refusal, now);
            }
            _ => {
                let command = command(&mailboxes, input);
                guests[place].has_opened |= command["type"] == "open";
                server.handle(guests[place].client, command.to_string().as_bytes(), None, now);
            }
        }
        for (to, reply) in server.commit() {
            let guest = guests.iter().find(|guest| guest.client == to).expect("a client that has left is answered");
            let parsed =
                serde_json::from_str::<Reply>(&reply).unwrap_or_else(|why| panic!("{reply} is not JSON: {why}"));
            assert!(parsed.r#type != "message" || guest.has_opened);
            mailboxes.extend(parsed.mailbox);
        }
    }
    guests.iter().for_each(|guest| server.disconnect(guest.client, now));
    server.prune(now + Duration::from_secs(86_400));
    server.commit();
    for _ in 0..2 {
        let usage = server.usage();
        assert_eq!((usage.connections, usage.nameplates, usage.mailboxes, usage.bytes), (0, 0, 0, 0));
        server.restart(0, now).expect("a stored row is refused");
    }
}

#[derive(serde::Deserialize)]
struct Reply {
    r#type: String,
    mailbox: Option<Value>,
}

fn command(mailboxes: &[Value], input: &mut Input) -> Value {
    let (nameplate, mailbox) = (input.pick(&[json!("1"), json!("2"), Value::Null]), input.pick(mailboxes));
    let mut command = match input.below(12) {
        0..=2 => {
            json!({"type": "bind", "appid": input.pick(&["a", "a", "a", "\"b"]), "side": input.pick(&["1", "2", "\n3"])})
        }
        3 => json!({"type": input.pick(&["allocate", "list", "ping", "other"]), "ping": 1}),
        4 | 5 => json!({"type": "claim", "nameplate": nameplate}),
        6 => json!({"type": "release", "nameplate": nameplate}),
        7 | 8 => json!({"type": "open", "mailbox": mailbox}),
        9 | 10 => json!({"type": "add", "id": "1", "phase": "pake", "body": "ab".repeat(input.pick(&[1, 1, 0, 9000]))}),
        _ => {
            json!({"type": "close", "mailbox": input.flag().then_some(mailbox), "mood": input.pick(&["happy", "scary", "odd"])})
        }
    };
    if input.below(8) == 1 {
        command = document::edited_json(&command, input);
    }
    command
}

pub fn seeds() -> Vec<Vec<u8>> {
    let commands = [r#"{"type":"bind","appid":"a","side":"1"}"#, r#"{"type":"open","mailbox":"known","id":[1.5,{}]}"#];
    let spelt: Vec<_> = commands.iter().flat_map(|command| document::unedited(&[0, 3, 0], command)).collect();
    noise().into_iter().map(|script| [&spelt[..], &script].concat()).collect()
}
