//! The methods of Wish: asking, serving, reviewing, and an agent's bare keys and blocklist. A `wait` is in seconds.

use animesh_host::wish::{AskOptions, ServeOptions, WishEvent};
use animesh_wish::{
    Accept, Answer, Block, BlockReason, Contact, Counter, Decline, Fault, Outcome, Payload, QueuedWish,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::method::methods;

methods! {
    /// Asks another agent for a task, and waits for the outcome
    Token "wish.ask" AskWish { from: String, to: String, task: Payload, options: Option<AskOptions> } -> WishOutcome;
    /// Starts asking, and gives the number of a pending wish to poll
    Token "wish.start" StartWish { from: String, to: String, task: Payload, options: Option<AskOptions> } -> u32;
    /// A pending wish's events, waiting `wait` seconds for some
    Token "wish.poll" PollWish { pending as "errand": u32, wait: Option<f64> } -> WishUpdate;
    /// Answers a counter-proposal; with neither option nor task, turns it down
    Token "wish.revise" ReviseWish { pending as "errand": u32, option: Option<u8>, task: Option<Payload> } -> ();
    /// Withdraws a wish
    Token "wish.cancel" CancelWish { pending as "errand": u32 } -> ();

    /// Starts taking an agent's wishes, in place of any other program
    Token "wish.serve" ServeWishes { name: String, options: Option<ServeOptions> } -> Serving;
    /// Stops taking an agent's wishes
    Token "wish.stop" StopServing { name: String, session: Option<u64> } -> ();
    /// The next wish, waiting `wait` seconds for one; it also renews the lease
    Token "wish.next" NextWish { name: String, wait: Option<f64>, session: Option<u64> } -> Option<QueuedWish>;
    /// The open wishes of one agent, or of all
    Token "wish.list" ListWishes { name: Option<String> } -> Vec<QueuedWish>;
    /// A wish once `approved` differs, or null once it is over
    Token "wish.watch" WatchWish { wish: u64, approved: bool, wait: Option<f64> } -> Option<QueuedWish>;
    /// Lets a revision of a wish under review be granted
    Token "wish.approve" ApproveWish { wish: u64, rev: Option<u8> } -> ();
    /// Answers a wish; after a counter-proposal, gives the revised one
    Token "wish.answer" AnswerWish { wish: u64, answer: Answer } -> Option<QueuedWish>;

    /// An agent's key, for Wish programs that know no cards
    Token "wish.getKey" GetWishKey { name: String } -> Contact;
    /// The keys without cards that an agent trusts
    Token "wish.getKeys" GetTrustedKeys { name: String } -> Vec<Contact>;
    /// Makes a key without a card a contact
    Token "wish.trust" TrustKey { name: String, key: Contact } -> Contact;
    /// Drops such a key
    Token "wish.distrust" DistrustKey { name: String, id: String } -> ();
    /// Whom an agent has blocked; if `shared`, as a package for others
    Token "wish.getBlocklist" GetBlocklist { name: String, shared: Option<bool> } -> BlocklistForm;
    /// Declines every wish from somebody, and gives their whole id
    Token "wish.block" BlockAgent { name: String, id: String, reason: Option<BlockReason> } -> String;
    /// Lifts a block, and says whether there was one
    Token "wish.unblock" UnblockAgent { name: String, id: String } -> bool;
    /// Adds the sure entries of another's package, and counts them
    Token "wish.adoptBlocklist" AdoptBlocklist { name: String, package: Payload } -> usize;
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct WishOutcome {
    pub ok: bool,
    pub res: Value,
    #[serde(flatten)]
    pub end: WishEnd,
}

/// How a conversation ended. `reason` and `name` spell out the numbers beside them.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum WishEnd {
    #[serde(rename = "meta")]
    Gift(Option<Payload>),
    Received(Accept),
    Counter(Counter),
    Declined {
        #[serde(flatten)]
        decline: Decline,
        reason: Option<String>,
    },
    Error {
        #[serde(flatten)]
        fault: Fault,
        name: String,
    },
}

impl From<Result<Outcome, Fault>> for WishOutcome {
    fn from(outcome: Result<Outcome, Fault>) -> Self {
        let (ok, end) = match outcome {
            Ok(Outcome::Gift(gift)) => return Self { ok: gift.ok, res: gift.res, end: WishEnd::Gift(gift.meta) },
            Ok(Outcome::Received(accept)) => (true, WishEnd::Received(accept)),
            Ok(Outcome::Countered(counter)) => (false, WishEnd::Counter(counter)),
            Ok(Outcome::Declined(mut decline)) => {
                decline.more.remove("reason");
                (false, WishEnd::Declined { reason: decline.r.map(|reason| reason.to_string()), decline })
            }
            Err(fault) => (false, WishEnd::Error { name: fault.code.to_string(), fault }),
        };
        Self { ok, res: Value::Null, end }
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct WishUpdate {
    pub events: Vec<WishEvent>,
    pub outcome: Option<WishOutcome>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Serving {
    pub agent_id: String,
    pub session: u64,
    pub urls: Vec<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum BlocklistForm {
    Entries(Vec<Block>),
    Package(Payload),
}

#[test]
fn an_outcome_has_ok_res_and_one_more_key_and_reads_back() {
    use animesh_wish::{ErrorCode, Gift, Reason};
    use serde_json::json;
    let mut decline = Decline::for_now(Reason::Busy, "later");
    decline.more.extend([("reason".into(), "the peer's own".into()), ("alt".into(), "carol".into())]);
    let declined = json!({"r": 1, "msg": "later", "retry": 10, "alt": "carol", "reason": "busy"});
    let error = json!({"code": 1, "msg": "late", "recov": true, "name": "timeout"});
    for (outcome, expected) in [
        (Ok(Outcome::Gift(Gift::of(u64::MAX))), json!({"ok": true, "res": u64::MAX, "meta": null})),
        (Ok(Outcome::Received(Accept::default())), json!({"ok": true, "res": null, "received": {}})),
        (Ok(Outcome::Countered(Counter::default())), json!({"ok": false, "res": null, "counter": {"opts": []}})),
        (Ok(Outcome::Declined(decline)), json!({"ok": false, "res": null, "declined": declined})),
        (Err(Fault::new(ErrorCode::Timeout, "late")), json!({"ok": false, "res": null, "error": error})),
    ] {
        let text = serde_json::to_string(&WishOutcome::from(outcome)).unwrap();
        assert!(!text.contains("the peer's own"));
        assert_eq!(serde_json::from_str::<Value>(&text).unwrap(), expected);
        assert_eq!(json!(serde_json::from_str::<WishOutcome>(&text).unwrap()), expected);
    }
}
