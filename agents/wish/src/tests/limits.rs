//! Time, memory and places: what one asker can take, and what is left for the others.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::raw::{Raw, code, knock, message};
use super::*;
use crate::codes::Stage;
use crate::limits::*;
use crate::pack::{self, Bytes};

/// A handler that says when it has a wish, and then keeps it.
fn keeper(change: impl FnOnce(&mut Policy)) -> (Arc<Bob>, mpsc::UnboundedReceiver<()>) {
    let (taken, heard) = mpsc::unbounded_channel();
    let handler = move |mut wish: Conversation| {
        let taken = taken.clone();
        async move {
            if wish.request().task["keep"].is_null() {
                return echo(wish).await;
            }
            _ = (wish.answer(Answer::Accept(Accept::default())).await, taken.send(()));
            std::future::pending().await
        }
    };
    (Bob::with(Arc::new(handler), change).into(), heard)
}

/// A list of maps within maps, each of which takes two bytes on the wire.
fn swelling(maps: usize) -> Value {
    json!(vec![(0..50).fold(json!(0), |inner, _| json!({"": inner})); maps / 50])
}

#[tokio::test]
async fn a_wish_that_would_swell_or_nest_is_refused_and_a_dense_one_is_not() {
    let bob = Bob::new(echo);
    let deep = (0..MAX_DEPTH).fold(json!(0), |inner, _| json!([inner]));
    for (data, why) in [(swelling(50_000), "too many values"), (deep, "too deeply")] {
        let answer = Raw::welcomed(&bob).await.say(&message(3, 3, json!({"task": {"data": data}}))).await.unwrap();
        let fault = Fault::from_payload(answer.payload);
        assert!(fault.code == ErrorCode::InvalidFormat && fault.msg.contains(why), "{fault}");
    }
    for data in [json!(vec![json!({"id": 1, "v": 2}); MAX_WISH / 8 - 20]), json!(vec![7; MAX_WISH - 200])] {
        assert!(res(bob.ask(json!({"data": data})).await)["data"] == data);
    }
}

#[tokio::test]
async fn non_contacts_large_wishes_fill_only_their_own_share_of_memory() {
    let (bob, mut taken) = keeper(|policy| (policy.strangers, policy.task_time) = (true, 10 * PATIENCE));
    let large = json!({"data": swelling(30_000)});
    let (fits, mut kept) = (MAX_HELD / pack::weight(&payload(&large)), Vec::new());
    for n in 0..fits {
        let (bob, wish) = (bob.clone(), task(json!({"keep": true, "data": large["data"]})));
        kept.push(tokio::spawn(async move { bob.asked_by(&format!("s{n}"), wish, &mut ()).await }));
        taken.recv().await;
    }
    assert_eq!(reason(bob.asked_by("eve", task(large.clone()), &mut ()).await), Reason::Overloaded);
    assert_eq!(res(bob.asked_by("eve", task(json!({})), &mut ()).await), json!({}));
    assert!(res(bob.ask(large).await).is_object() && kept.iter().all(|asking| !asking.is_finished()));
}

#[tokio::test]
async fn non_contacts_who_knock_and_say_nothing_take_no_place() {
    let (bob, mut taken) =
        keeper(|policy| (policy.contacts, policy.strangers, policy.max_conversations) = (vec![], true, 2));
    let mut silent = [Raw::welcomed(&bob).await, Raw::welcomed(&bob).await, Raw::welcomed(&bob).await];
    assert_eq!(res(bob.asked_by("eve", task(json!({})), &mut ()).await), json!({}));

    let wish = message(3, 3, json!({"task": {"keep": true}}));
    assert_eq!(silent[0].say(&wish).await.unwrap().payload["st"], 1);
    taken.recv().await;
    let late = silent[1].say(&wish).await.unwrap();
    assert_eq!((late.stage, &late.payload["st"], &late.payload["r"]), (Stage::Grant, &json!(2), &json!(1)));
    assert_eq!(Raw::new(&bob).say(&knock()).await.unwrap().payload["st"], 3);
}

#[tokio::test]
async fn a_shared_document_keeps_its_place_until_its_handler_is_done() {
    let (bob, _taken) = keeper(|policy| policy.max_conversations = 1);
    let share = Wish::new(Category::DocumentShare, payload(json!({"keep": true})));
    assert!(matches!(bob.asked_by("alice", share, &mut ()).await, Ok(Outcome::Received(_))));
    // More often than the rate of KNOCKs allows, since an asker that was told to come back is not held to it.
    for _ in 0..120 {
        let Ok(Outcome::Declined(Decline { r, retry, .. })) = bob.ask(json!({})).await else { panic!("not declined") };
        assert_eq!((r, retry), (Some(Reason::Busy), Some(10)));
    }
}

#[tokio::test]
async fn those_who_may_not_ask_do_not_fill_the_blocklist() {
    let bob = Bob::with(Arc::new(echo), |policy| policy.contacts.clear());
    for _ in 0..2 * FORMAT_VIOLATIONS {
        assert_eq!(code(Raw::new(&bob).say(&message(1, 1, json!({"c": 0}))).await), ErrorCode::InvalidFormat);
    }
    assert!(bob.agent.blocklist().borrow().entries().is_empty());
}

#[tokio::test]
async fn a_flood_of_non_contacts_does_not_make_a_contact_s_knock_new_again() {
    let bob = Bob::new(echo);
    let mut raw = Raw::new(&bob);
    let recorded = raw.seal(&pack::encode(&knock(), Bytes::Bin));
    assert!(raw.write(&recorded).await.is_some());
    for n in 0..MAX_TRACKED {
        bob.server.0.non_contacts.tracker.lock().is_fresh(&n.to_be_bytes(), None, 0, std::time::Instant::now());
    }
    assert_eq!(Raw::new(&bob).write(&recorded).await, None);
}

#[tokio::test(start_paused = true)]
async fn a_trickle_earns_no_time_at_any_stage() {
    let bob = Bob::new(echo);
    let wish = pack::encode(&message(3, 3, json!({"task": {"data": "x".repeat(999)}})), Bytes::Bin);
    for (is_welcomed, allowed) in [(false, CONNECT_TIME), (true, STAGE_TIME + 2 * LINGER)] {
        let mut raw = if is_welcomed { Raw::welcomed(&bob).await } else { Raw::new(&bob) };
        let (start, mut bytes) = (Instant::now(), raw.seal(&wish).into_iter());
        while raw.stream.write_u8(bytes.next().unwrap()).await.is_ok() {
            sleep(Duration::from_millis(500)).await;
        }
        assert!((allowed..allowed + LINGER).contains(&start.elapsed()), "{:?}", start.elapsed());
        let told = raw.write(&[]).await.map(|error| json!([error.payload["code"], error.payload["det"]]));
        assert_eq!(told, is_welcomed.then(|| json!([1, {"at_stage": 3}])));
    }
}

#[tokio::test(start_paused = true)]
async fn one_who_sips_a_gift_is_cut_off() {
    let bob = Bob::new(async |mut wish: Conversation| wish.answer(Answer::Gift(Gift::of("x".repeat(2 << 20)))).await);
    let mut raw = Raw::welcomed(&bob).await;
    raw.say(&message(3, 3, json!({"task": {}}))).await.unwrap();
    let start = Instant::now();
    while raw.stream.read(&mut [0; 4096]).await.unwrap() > 0 {
        sleep(Duration::from_secs(1)).await;
    }
    assert!(start.elapsed() < 2 * STAGE_TIME, "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn the_asker_waits_as_long_as_each_stage_may_take() {
    let (welcome, accept) = ((2, 2, json!({"st": 1})), (4, 4, json!({"st": 1, "est_t": 100})));
    for (replies, stage, seconds) in [
        (vec![], 2, 30),
        (vec![welcome.clone()], 4, 60),
        (vec![welcome.clone(), accept.clone()], 6, 160),
        (vec![welcome.clone(), accept, (5, 5, json!({"eta": 200}))], 6, 260),
        (vec![welcome, (4, 4, json!({"st": 1}))], 6, 600),
    ] {
        let start = Instant::now();
        let (fault, heard) = raw::ask_a_script(replies, None).await;
        assert_eq!((fault.code, json!(fault.det)), (ErrorCode::Timeout, json!({"at_stage": stage})));
        assert_eq!(start.elapsed().as_secs(), seconds);
        assert!(stage == 2 || heard.ends_with(&[Stage::Error, Stage::Thank]), "{heard:?}");
    }
}

/// Bytes arrive as `bin` and are held as hex, so the only copies of them are in the buffers of plaintext.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn no_plaintext_is_left_in_memory() {
    use std::io::Write;
    use std::os::unix::fs::FileExt;
    const MARK: u8 = 0xa7;
    let bob = Bob::new(async |mut wish: Conversation| wish.answer(Answer::Gift(Gift::of(1))).await);
    let mut raw = Raw::welcomed(&bob).await;
    let (mut start, mut plain) =
        (pack::encode(&message(3, 3, json!({"task": {"data": 0}})), Bytes::Bin), crate::wipe::Plain::default());
    start.splice(start.len() - 1.., [0xc6, 0, 2, 0, 0]);
    plain.write_all(&start).unwrap();
    (0..1 << 17).for_each(|_| plain.write_all(&[MARK]).unwrap());
    let sealed = raw.seal(&plain);

    let marked_pages = || {
        let (memory, mut page, mut found) = (std::fs::File::open("/proc/self/mem").unwrap(), [0; 64], 0);
        for line in std::fs::read_to_string("/proc/self/maps").unwrap().lines().filter(|line| line.contains(" rw")) {
            let [from, to] = [0, 1].map(|n| u64::from_str_radix(line.split(['-', ' ']).nth(n).unwrap(), 16).unwrap());
            let is_marked =
                |&at: &u64| memory.read_exact_at(&mut page, at).is_ok() && page.iter().all(|&byte| byte == MARK);
            found += (from..to).step_by(16 << 10).filter(is_marked).count();
        }
        found
    };
    assert!(marked_pages() > 0);
    drop(plain);
    assert_eq!(raw.write(&sealed).await.unwrap().stage, Stage::Grant);
    assert_eq!(marked_pages(), 0);
}
