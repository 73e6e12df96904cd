//! Wish in both dialects, as the one who answers and as the one who asks, against a peer that seals any messages.
//!
//! Every conversation ends, all that we send opens, and a stranger's task reaches the handler only if the policy says
//! so. MessagePack is read the same in any pieces, within bounded memory, and reads back from what we write.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use animesh_wish::fuzzing::{Speaker, extent, pack, unpack};
use animesh_wish::*;
use bytes::BytesMut;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::time::timeout;

use crate::check::{holds_at_most, is_one_line};
use crate::document;
use crate::input::{Input, record};
use crate::samples::{on_a_paused_clock, unhex, vectors};

pub static AGENTS: LazyLock<[Identity; 3]> = LazyLock::new(|| {
    [("alice", 1), ("bob", 2), ("carol", 3)].map(|(name, seed)| Identity::new(name, &[seed; 32]).unwrap())
});

/// The peer, which keeps the fields of its messages true unless the fuzzer says otherwise.
struct Other {
    stream: DuplexStream,
    heard: BytesMut,
    counter: u32,
    ids: [&'static str; 2],
}

pub fn run(input: &mut Input) {
    let (role, is_noise) = (input.below(4), !input.flag());
    match role {
        0 => on_a_paused_clock(answer(is_noise, input)),
        1 => on_a_paused_clock(question(is_noise, input)),
        _ => message_pack(1 + input.below(9), input.0),
    }
}

fn message_pack(step: usize, bytes: &[u8]) {
    let end = extent(bytes, bytes.len().max(1));
    assert_eq!(extent(bytes, step), end);
    if let Ok(value) = holds_at_most((16 << 10) + 1024 * bytes.len(), || unpack(bytes)) {
        assert_eq!(end, Ok(Some(bytes.len())));
        // A digest has several spellings, of which we write one.
        let written = unpack(&pack(&value)).expect("we write what we cannot read");
        assert_eq!(pack(&written), pack(&value));
    }
}

async fn answer(is_noise: bool, input: &mut Input<'_>) {
    let ([alice, bob, _], strangers) = (&*AGENTS, !input.flag());
    let answers = input.list(5, |input| {
        let counter = json!({"counter": {"opts": [{"id": 1, "mod": {"n": 1}}]}});
        let choices = [
            json!({"gift": {"res": 1}}),
            json!({"accept": {}}),
            json!({"progress": {"prog": 50}}),
            json!({"decline": {}}),
            json!({"error": {}}),
            counter,
        ];
        serde_json::from_value::<Answer>(input.pick(&choices)).unwrap()
    });
    let handler = move |mut wish: Conversation| {
        let (answers, asker) = (answers.clone(), &wish.request().asker);
        assert!(strangers, "a stranger has got in");
        assert_eq!(asker.proven, is_noise);
        assert!(!is_noise || asker.key == Some(AGENTS[0].contact().key()));
        async move {
            for answer in answers {
                _ = wish.answer(answer).await;
            }
        }
    };
    // A panic in the handler's task would only end that task.
    let (alarm, handler) = (Arc::new(std::sync::Mutex::new(())), Arc::new(handler));
    let watched = {
        let alarm = alarm.clone();
        move |wish| alarm.lock().map(|_held| handler(wish)).unwrap()
    };
    let policy = move || Policy { strangers, wishp: strangers, ..Policy::default() };
    let agent = Agent::new(bob.clone(), policy, Arc::new(watched));
    let (server, (near, far)) = (Server::new(move || vec![agent.clone()]), duplex(1 << 16));
    let other = Other { stream: near, heard: BytesMut::new(), counter: 0, ids: [alice.id(), bob.id()] };
    let speaker = Speaker::asking(alice, is_noise.then(|| bob.contact().key())).unwrap();
    tokio::join!(biased; server.answer(far, None), other.talk(speaker, input));
    assert!(!alarm.is_poisoned());
}

struct Agreeable;

impl Observer for Agreeable {
    async fn revise(&mut self, counter: &Counter, task: &Payload) -> Option<Revision> {
        counter.choose(counter.opts.last()?.id, task)
    }
}

async fn question(is_noise: bool, input: &mut Input<'_>) {
    let ([alice, bob, _], (near, far)) = (&*AGENTS, duplex(1 << 16));
    let peer = if is_noise { Peer::Known(bob.contact().clone()) } else { Peer::Wishp(bob.id().into()) };
    let wish = Wish::new(input.pick(&[Category::TaskRequest, Category::DocumentShare]), Payload::new());
    let mut other =
        Other { stream: far, heard: BytesMut::with_capacity(1 << 16), counter: 1, ids: [bob.id(), alice.id()] };
    let answering = async {
        other.stream.read_buf(&mut other.heard).await.unwrap();
        let speaker = Speaker::answering(bob, &mut other.heard).expect("our KNOCK does not open");
        other.talk(speaker, input).await;
    };
    let mut observer = Agreeable;
    let (outcome, ()) = tokio::join!(biased; ask(near, alice, &peer, wish, &mut observer), answering);
    _ = outcome.map_err(is_one_line);
}

impl Other {
    async fn talk(mut self, mut speaker: Speaker, input: &mut Input<'_>) {
        let mut is_spoilt = false;
        while !input.is_empty() {
            let (way, bytes) = (input.byte(), document::json(input));
            let sealed = match (way, serde_json::from_slice(&bytes)) {
                (1, _) => Ok(bytes),
                (2, _) | (_, Err(_)) => speaker.seal(&bytes),
                (_, Ok(message)) => speaker.seal(&pack(&self.filled(message, &mut is_spoilt))),
            };
            is_spoilt |= matches!(way, 1 | 2);
            let Ok(sealed) = sealed else { break };
            _ = self.stream.write_all(&sealed[..sealed.len() - usize::from(way == 3).min(sealed.len())]).await;
            let patience = Duration::from_millis(if way == 4 { 100_000 } else { 10 });
            while let Ok(Ok(1..)) = timeout(patience, self.stream.read_buf(&mut self.heard)).await {}
            while let Some(opened) = speaker.open(&mut self.heard).transpose() {
                match opened {
                    Ok(counter) => self.counter = self.counter.max(counter),
                    Err(fault) => return assert!(is_spoilt || way == 3, "what we sent does not open: {fault}"),
                }
            }
        }
    }

    /// `null` in a field of a message stands for its right value.
    fn filled(&mut self, mut message: Value, is_spoilt: &mut bool) -> Value {
        self.counter += 1;
        let right =
            [json!(self.counter), json!(animesh_guard::unix_ms() / 1000), json!(self.ids[0]), json!(self.ids[1])];
        *is_spoilt |= !message.as_array().is_some_and(|fields| {
            fields.len() == 6 && fields[1..5].iter().all(Value::is_null) && fields[5].is_object()
        });
        let fields = message.as_array_mut().into_iter().flatten().skip(1).zip(right);
        fields.filter(|(field, _)| field.is_null()).for_each(|(field, right)| *field = right);
        message
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let digest = format!("0x{}", "ab".repeat(32));
    let knock = |category| (1, json!({"c": category, "pri": 2, "prev": "a", "offer": {"t": 1}}));
    let wish = |rev| {
        (
            3,
            json!({"rev": rev, "sel_opt": 1, "task": {"act": "echo", "data": {"type": "doc", "hash": digest}}, "doc": {}}),
        )
    };
    let (thank, welcome, granted) =
        ((7, json!({"ctx": 1})), (2, json!({"st": 1, "grant_t": 9})), (4, json!({"st": 1, "est_t": 9})));
    let counter = (4, json!({"st": 4, "counter": {"opts": [{"id": 1, "d": "less", "mod": {"n": 1, "act": "a"}}]}}));
    let (wrap, gift) = ((5, json!({"prog": 50, "eta": 1})), (6, json!({"ok": true, "res": [1.5], "meta": {}})));
    let error = (255, json!({"code": 1, "msg": "no", "det": {}, "recov": true}));
    let stories: [(&[u8], _); 6] = [
        (&[0, 0, 3, 1, 2, 0], vec![knock(1), wish(0), thank.clone()]),
        (&[0, 0, 3, 5, 5, 3], vec![knock(6), wish(0), wish(1), error.clone()]),
        (&[0, 1, 0], vec![knock(1), thank]),
        (&[1, 0], vec![welcome.clone(), counter, granted.clone(), wrap, gift]),
        (&[1, 1], vec![welcome, granted, error]),
        (&[1, 0], vec![(2, json!({"st": 2, "r": 1, "retry": 9, "msg": "no"}))]),
    ];
    let mut seeds = Vec::new();
    for ((lead, messages), dialect) in stories.iter().flat_map(|story| [(story, 0), (story, 1)]) {
        let whole = messages.iter().map(|(stage, payload)| json!([stage, null, null, null, null, payload]));
        seeds.extend(whole.clone().map(|message| [&[2, 0, 0], &pack(&message)[..]].concat()).filter(|_| dialect == 0));
        let script = whole.flat_map(|message| document::unedited(&[0], message.to_string()));
        seeds.push([lead[0], dialect].into_iter().chain(lead[1..].iter().copied()).chain(script).collect());
    }
    let recorded = unhex(&vectors("wishp")["rejected"][0]["hex"]);
    seeds.push([record(&[0, 1, 0, 0, 1], []), record(&[], recorded)].concat());
    seeds
}
