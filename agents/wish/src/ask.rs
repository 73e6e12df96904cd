//! The requester's side. However a conversation goes, it ends with a THANK if the other side can still hear one.

use std::time::Duration;

use bytes::BytesMut;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};

use crate::channel::{Channel, Stream, out_of_turn};
use crate::codes::{Category, ErrorCode, Priority, Reason, Stage, Status};
use crate::crypto::Secret;
use crate::dialect::{Dialect, Noise, Wishp};
use crate::identity::{Contact, Identity};
use crate::limits::{MAX_GIFT, MAX_PREVIEW, MAX_REVISION, REVIEW_TIME, STAGE_TIME, TASK_TIME, WELCOME_TIME};
use crate::message::{Fault, Message};
use crate::pack::{Bytes, Payload, payload};
use crate::payload::{Accept, Counter, Decline, Gift, Knock, Progress, read};
use crate::wipe::wipe;

/// Whom to ask, which decides the dialect.
#[derive(Clone, Debug)]
pub enum Peer {
    /// The holder of a key, in the default dialect.
    Known(Contact),
    /// Whoever answers to this id, in the dialect of wishp.
    Wishp(String),
}

impl Peer {
    /// Its id.
    pub fn id(&self) -> &str {
        match self {
            Self::Known(contact) => contact.id(),
            Self::Wishp(id) => id,
        }
    }
}

/// What to ask for.
#[derive(Clone, Debug)]
pub struct Wish {
    /// The opening.
    pub knock: Knock,
    /// The task; or the tip, the document or the package, if the category is one of those.
    pub task: Payload,
    /// What is offered in return. It is shown in the KNOCK as well.
    pub offer: Option<Payload>,
    /// How long to wait for each answer, in place of the protocol's times and the other side's estimates.
    pub patience: Option<Duration>,
}

impl Wish {
    /// A wish of normal priority, whose preview is the task's `act`, `title` or `topic`.
    pub fn new(category: Category, task: Payload) -> Self {
        let about = ["act", "title", "topic"].iter().find_map(|key| task.get(*key)?.as_str());
        let prev = about.unwrap_or_default().chars().take(MAX_PREVIEW).collect();
        let knock = Knock { c: category, pri: Priority::Normal, prev, more: Payload::new() };
        Self { knock, task, offer: None, patience: None }
    }

    /// Finds what would keep it from being sent, before anyone is troubled with it.
    pub fn check(&self, from: &str, to: &str) -> Result<(), Fault> {
        self.knock.check()?;
        [(Stage::Knock, self.knock_payload()), (Stage::Wish, self.payload(0, None))].into_iter().try_for_each(
            |(stage, payload)| {
                let (from, to, timestamp) = (from.into(), to.into(), u32::MAX);
                let bytes =
                    Message { stage, counter: 1, timestamp, from, to, payload }.encode(Bytes::Bin, |_| Ok(()))?;
                Message::decode(&bytes).map(drop)
            },
        )
    }

    fn knock_payload(&self) -> Payload {
        let mut knock = payload(&self.knock);
        knock.extend(self.offer.clone().map(|offer| ("offer".into(), offer.into())));
        knock
    }

    fn payload(&self, rev: u8, option: Option<u8>) -> Payload {
        payload(json!({"rev": rev, "sel_opt": option, self.knock.c.subject(): self.task, "offer": self.offer}))
    }
}

/// An event of a conversation in progress.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Notice {
    /// The other side is listening. This is the rest of its WELCOME.
    Welcome(Payload),
    /// It has accepted.
    Accept(Accept),
    /// It is at work.
    Progress(Progress),
}

/// The answer to a counter-proposal.
#[derive(Clone, Debug, PartialEq)]
pub struct Revision {
    /// The option that was chosen, if any was.
    pub option: Option<u8>,
    /// The task as it now stands.
    pub task: Payload,
}

impl Counter {
    /// The revision that takes the option with this id, if there is one.
    pub fn choose(&self, id: u8, task: &Payload) -> Option<Revision> {
        let option = self.opts.iter().find(|option| option.id == id)?;
        Some(Revision { option: Some(id), task: option.applied_to(task) })
    }
}

/// Follows a conversation for the one who asks. `()` pays no attention, and agrees to no other terms.
pub trait Observer: Send {
    /// Hears how it is going.
    fn notice(&mut self, _notice: Notice) {}

    /// Answers a counter-proposal to `task`. `None` ends the conversation.
    fn revise(&mut self, _counter: &Counter, _task: &Payload) -> impl Future<Output = Option<Revision>> + Send {
        async { None }
    }
}

impl Observer for () {}

/// How a conversation ended, if it kept to the protocol.
#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    /// With a result.
    Gift(Gift),
    /// A shared document was taken, for which no gift is awaited.
    Received(Accept),
    /// The other side said no.
    Declined(Decline),
    /// It proposed other terms, and we did not take them.
    Countered(Counter),
}

/// Holds one conversation over `stream`, which should be TLS or as private.
pub async fn ask<S: AsyncRead + AsyncWrite + Unpin + Send>(
    stream: S,
    me: &Identity,
    peer: &Peer,
    mut wish: Wish,
    observer: &mut impl Observer,
) -> Result<Outcome, Fault> {
    wish.knock.check()?;
    let dialect = match peer {
        Peer::Known(contact) => Dialect::Noise(Noise::initiate(me, contact.key())?),
        Peer::Wishp(_) => Dialect::Wishp(Wishp::new(Secret::generate())),
    };
    let mut channel = Channel::new(stream, BytesMut::new(), dialect, [me.id(), peer.id()], MAX_GIFT);
    channel.send(Stage::Knock, wish.knock_payload()).await?;
    let outcome = converse(&mut channel, &mut wish, observer).await;
    wipe(wish.task.into());
    match &outcome {
        Ok(Outcome::Gift(Gift { ok: false, .. })) => channel.thank(json!({"ctx": 3, "und": true})).await,
        Ok(Outcome::Gift(_) | Outcome::Received(_)) => channel.thank(json!({"ctx": 1, "sat": 1})).await,
        Ok(Outcome::Declined(_) | Outcome::Countered(_)) => channel.thank(json!({"ctx": 2, "und": true})).await,
        Err(fault) if fault.code == ErrorCode::ConnectionLost && channel.count == 1 => {
            let why = "hung up on the KNOCK: it is not there, it has another key, or a clock is five minutes off";
            return Err(Fault::new(fault.code, format!("{} {why}", peer.id())));
        }
        Err(fault) => {
            if !channel.has_received_error {
                channel.interrupt();
            }
            channel.report(fault).await;
            if fault.code != ErrorCode::ReplayDetected {
                channel.thank(json!({"ctx": 3, "und": true, "retry": fault.recov})).await;
            }
        }
    }
    channel.close().await;
    outcome
}

async fn converse(
    channel: &mut Channel<impl Stream>,
    wish: &mut Wish,
    observer: &mut impl Observer,
) -> Result<Outcome, Fault> {
    let (status, welcome) = verdict(channel, Stage::Welcome, wish.patience.unwrap_or(WELCOME_TIME)).await?;
    match status {
        Status::Accept => {}
        Status::Negotiate => return Err(Fault::invalid("a WELCOME cannot negotiate")),
        _ => return declined(Stage::Welcome, status, welcome),
    }
    let asked_for = welcome.get("grant_t").and_then(Value::as_u64).map(Duration::from_secs);
    let grant_time = wish.patience.unwrap_or(STAGE_TIME + asked_for.unwrap_or_default().min(REVIEW_TIME));
    observer.notice(Notice::Welcome(welcome));

    let (mut rev, mut option) = (0, None);
    let accept: Accept = loop {
        channel.send(Stage::Wish, wish.payload(rev, option)).await?;
        let (status, mut grant) = verdict(channel, Stage::Grant, grant_time).await?;
        match status {
            Status::Accept => break read(Stage::Grant, grant)?,
            Status::Negotiate if rev < MAX_REVISION => rev += 1,
            Status::Negotiate => return Err(Fault::invalid("the third revision must be accepted or declined")),
            _ => return declined(Stage::Grant, status, grant),
        }
        let options = grant.get_mut("counter").and_then(|counter| counter.get_mut("opts")).map(Value::take);
        grant.insert("opts".into(), options.unwrap_or(json!([])));
        let counter = read(Stage::Grant, grant)?;
        let revision = tokio::select! {
            revision = observer.revise(&counter, &wish.task) => revision,
            early = channel.next() => return Err(out_of_turn(early?.0.stage, Stage::Wish)),
        };
        let Some(revision) = revision else { return Ok(Outcome::Countered(counter)) };
        option = revision.option;
        wipe(std::mem::replace(&mut wish.task, revision.task).into());
    };
    observer.notice(Notice::Accept(accept.clone()));
    if wish.knock.c == Category::DocumentShare {
        channel.interrupt();
        return Ok(Outcome::Received(accept));
    }

    let allow = |seconds: u16| STAGE_TIME + Duration::from_secs(seconds.into());
    let mut time = accept.est_t.map_or(TASK_TIME, allow);
    loop {
        let (mut message, _) = channel.next_within(Stage::Gift, wish.patience.unwrap_or(time)).await?;
        match message.stage {
            Stage::Gift => {
                // Reading would build a second copy of the result.
                let res = message.payload.remove("res").unwrap_or_default();
                return read(Stage::Gift, message.payload).map(|gift| Outcome::Gift(Gift { res, ..gift }));
            }
            Stage::Wrap => {
                let progress: Progress = read(Stage::Wrap, message.payload)?;
                time = time.max(progress.eta.map(allow).unwrap_or_default());
                observer.notice(Notice::Progress(Progress { prog: progress.prog.min(100), ..progress }));
            }
            other => return Err(out_of_turn(other, Stage::Gift)),
        }
    }
}

/// The status of a WELCOME or a GRANT, and the rest of it.
async fn verdict(channel: &mut Channel<impl Stream>, stage: Stage, time: Duration) -> Result<(Status, Payload), Fault> {
    let (Message { stage: got, mut payload, .. }, _) = channel.next_within(stage, time).await?;
    if got != stage {
        return Err(out_of_turn(got, stage));
    }
    let status = payload.remove("st").and_then(|status| Status::from_code(status.as_u64()?));
    Ok((status.ok_or_else(|| Fault::invalid(format!("a {stage} has no status from 1 to 4")))?, payload))
}

fn declined(stage: Stage, status: Status, payload: Payload) -> Result<Outcome, Fault> {
    let decline: Decline = read(stage, payload)?;
    Ok(Outcome::Declined(Decline { r: decline.r.or((status == Status::Busy).then_some(Reason::Busy)), ..decline }))
}
