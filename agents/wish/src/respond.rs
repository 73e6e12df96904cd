//! The responder's side of a conversation that was admitted: from WELCOME to THANK.
//!
//! The handler runs as a task of its own. Whatever it does, the asker gets an answer or an ERROR in time.

use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::abuse::Violation;
use crate::channel::{Channel, Stream, out_of_turn};
use crate::codes::{Category, ErrorCode, Stage, Status};
use crate::handler::{Answer, Conversation, PendingAnswer, Request};
use crate::inbound::{Inbound, Slot, whole_seconds};
use crate::limits::{LINGER, MAX_MESSAGES, MAX_REVISION, REVIEW_TIME, STAGE_TIME};
use crate::message::{Fault, Message};
use crate::pack::{self, Payload, payload};
use crate::payload::{Accept, Counter, Decline, Knock, Progress, read};
use crate::wipe::Plain;

/// Messages up to which every report of progress is sent. Later ones must show progress, or a while apart.
const EVERY_REPORT: u32 = 40;
/// Messages that are kept for the GIFT, an ERROR and the two THANKs.
const CLOSING_MESSAGES: u32 = 4;

/// Why a conversation did not run its course.
enum Stop {
    /// The asker said THANK.
    Thanked,
    /// There is no room for the wish.
    Declined(Decline),
    /// There is no room to wait for the wish.
    Evicted(Decline),
    Failed(Fault),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Failed(fault)
    }
}

#[derive(Deserialize)]
struct WishFields {
    #[serde(default)]
    rev: u8,
    sel_opt: Option<u8>,
    offer: Option<Payload>,
    task: Option<Payload>,
    tip: Option<Payload>,
    doc: Option<Payload>,
    pkg: Option<Payload>,
}

struct Responder<'a, S> {
    channel: &'a mut Channel<S>,
    inbound: &'a Inbound<'a>,
    slot: Option<Slot>,
    knock: Knock,
    rev: u8,
    task_time: Duration,
    accepted: Option<Instant>,
    deadline: Instant,
    last_report: (Instant, u8),
}

pub(crate) async fn respond(
    channel: &mut Channel<impl Stream>,
    inbound: &Inbound<'_>,
    knock: Knock,
    slot: Option<Slot>,
) {
    let (now, task_time) = (Instant::now(), inbound.policy.task_time);
    let mut responder = Responder {
        channel,
        inbound,
        slot,
        knock,
        rev: 0,
        task_time,
        accepted: None,
        deadline: now,
        last_report: (now, 0),
    };
    let fault = match responder.converse().await {
        Ok(()) | Err(Stop::Thanked) => return,
        Err(Stop::Failed(fault)) => fault,
        Err(Stop::Evicted(decline)) => {
            responder.channel.skip();
            _ = responder.grant(Status::Decline, payload(decline)).await;
            return;
        }
        Err(Stop::Declined(decline)) => {
            if responder.grant(Status::Decline, payload(decline)).await.is_ok() {
                _ = responder.channel.next_within(Stage::Thank, LINGER).await;
            }
            return;
        }
    };
    // The slot is held through the closing messages, so that they too are bounded.
    let _slot = responder.slot;
    tracing::debug!("the wish of {} ended: {fault}", inbound.asker.from);
    if channel.has_received_error {
        // In wishp's dialect ours would cross the asker's THANK under the same key and counter.
        if !channel.is_wishp() {
            channel.thank(json!({"ctx": 3, "und": true})).await;
        }
        return;
    }
    channel.report(&fault).await;
    if fault.code != ErrorCode::ReplayDetected {
        let last = channel.next_within(Stage::Thank, LINGER).await;
        if !last.is_ok_and(|(message, _)| message.stage == Stage::Thank) {
            inbound.count(Violation::NoThanks);
        }
    }
}

impl<S: Stream> Responder<'_, S> {
    async fn converse(&mut self) -> Result<(), Stop> {
        let slow = Some(self.inbound.policy.decision_time).filter(|&time| time > STAGE_TIME);
        let welcome = json!({"st": Status::Accept, "grant_t": slow.map(whole_seconds)});
        self.channel.send(Stage::Welcome, payload(welcome)).await?;
        let (conversation, mut answers) = Conversation::new(self.receive_wish(None).await?);
        let (handler, mut work) = (self.inbound.agent.handler.clone(), JoinSet::new());
        work.spawn(async move { handler.handle(conversation).await });
        match self.relay(&mut answers).await {
            Err(Stop::Thanked) if self.accepted.is_some() && self.knock.c == Category::DocumentShare => {
                // The asker need not wait for a gift, but the handler is still to take the document in.
                let slot = self.slot.take();
                let rest = async move {
                    let _counts_until_the_end = slot;
                    while let Some(PendingAnswer { done, answer }) = answers.recv().await {
                        _ = done.send(Ok(None));
                        if answer.is_last() {
                            return work.detach_all();
                        }
                    }
                };
                tokio::spawn(timeout_at(self.deadline, rest));
                return Ok(());
            }
            outcome => outcome?,
        }
        work.detach_all();
        drop(answers);
        let received = self.channel.next_within(Stage::Thank, STAGE_TIME).await;
        self.expect(received, Stage::Thank).map(drop)
    }

    /// Passes the handler's answers on, up to its last.
    async fn relay(&mut self, answers: &mut mpsc::Receiver<PendingAnswer>) -> Result<(), Stop> {
        loop {
            let next = tokio::select! {
            next = answers.recv() => next,
                            received = self.channel.next() => return self.expect(received, Stage::Thank).map(drop),
                            () = sleep_until(self.deadline) => return Err(self.too_slow().into()),
                        };
            let PendingAnswer { answer, done } =
                next.ok_or(Fault::new(ErrorCode::InternalError, "the handler ended without an answer"))?;
            if let Some(why) = self.objection(&answer) {
                _ = done.send(Err(Fault::invalid(why)));
                continue;
            }
            let is_last = answer.is_last();
            match self.send(answer).await {
                Ok(revised) => _ = done.send(Ok(revised)),
                Err(stop) => {
                    if let Stop::Failed(fault) = &stop {
                        _ = done.send(Err(fault.clone()));
                    }
                    return Err(stop);
                }
            }
            if is_last {
                return Ok(());
            }
        }
    }

    fn too_slow(&self) -> Fault {
        let (what, time, stage) = match self.accepted {
            None => ("the wish was neither accepted nor declined", self.inbound.policy.decision_time, Stage::Grant),
            Some(_) => ("the handler was ended, as it had not finished", self.task_time, Stage::Gift),
        };
        Fault::new(ErrorCode::Timeout, format!("{what} within {time:.0?}")).with(json!({"at_stage": stage}))
    }

    fn objection(&self, answer: &Answer) -> Option<&'static str> {
        match answer {
            Answer::Accept(_) | Answer::Decline(_) | Answer::Counter(_) if self.accepted.is_some() => {
                Some("the wish is accepted already; only progress, a gift or an error can follow")
            }
            Answer::Counter(_) if self.rev == MAX_REVISION => Some("the third revision must be accepted or declined"),
            Answer::Counter(counter) if counter.opts.is_empty() => Some("a counter-proposal needs an option"),
            Answer::Progress(progress) if progress.prog > 100 => Some("progress runs from 0 to 100"),
            _ => None,
        }
    }

    async fn send(&mut self, answer: Answer) -> Result<Option<Request>, Stop> {
        if self.accepted.is_none() && matches!(answer, Answer::Progress(_) | Answer::Gift(_)) {
            self.accept(Accept::default()).await?;
        }
        match answer {
            Answer::Accept(accept) => self.accept(accept).await?,
            Answer::Decline(decline) => self.grant(Status::Decline, payload(decline)).await?,
            Answer::Counter(counter) => {
                let grant = json!({"r": counter.r, "msg": counter.msg, "counter": {"opts": counter.opts}});
                self.grant(Status::Negotiate, payload(grant)).await?;
                self.rev += 1;
                return self.receive_wish(Some(&counter)).await.map(Some);
            }
            Answer::Progress(progress) => self.report(progress).await?,
            Answer::Gift(gift) => {
                let took = self.accepted.map_or(0, |since| since.elapsed().as_secs().min(u16::MAX.into()));
                let mut meta = gift.meta.unwrap_or_default();
                meta.entry("exec_t").or_insert(took.into());
                let fields = [("ok", gift.ok.into()), ("res", gift.res), ("meta", meta.into())];
                self.give(fields.into_iter().map(|(key, value)| (key.into(), value)).collect()).await?;
            }
            Answer::Error(fault) => self.channel.send(Stage::Error, payload(fault)).await?,
        }
        Ok(None)
    }

    async fn grant(&mut self, status: Status, mut grant: Payload) -> Result<(), Fault> {
        grant.insert("st".into(), json!(status));
        self.channel.send(Stage::Grant, grant).await
    }

    /// Without an estimate of the handler's, the asker is given the time limit, so that it waits long enough.
    async fn accept(&mut self, accept: Accept) -> Result<(), Fault> {
        let now = Instant::now();
        (self.accepted, self.deadline) = (Some(now), now + self.task_time);
        let est_t = accept.est_t.or(Some(whole_seconds(self.task_time).try_into().unwrap_or(u16::MAX)));
        self.grant(Status::Accept, payload(Accept { est_t, ..accept })).await
    }

    async fn report(&mut self, progress: Progress) -> Result<(), Fault> {
        let ((when, prog), count) = (self.last_report, self.channel.count);
        let is_due = count < EVERY_REPORT || progress.prog >= prog + 3 || when.elapsed() > self.task_time / 20;
        if !is_due || count >= MAX_MESSAGES - CLOSING_MESSAGES {
            return Ok(());
        }
        self.last_report = (Instant::now(), progress.prog);
        self.channel.send(Stage::Wrap, payload(progress)).await
    }

    async fn give(&mut self, gift: Payload) -> Result<(), Fault> {
        let inbound = self.inbound;
        let allowed =
            |size| inbound.with_tracker(|tracker, pair, now| tracker.data(pair, size, now)).map_err(over_the_rate);
        let sealed = self.channel.seal(Stage::Gift, gift, allowed)?;
        self.channel.write(&sealed).await
    }

    /// Hears the wish, or its revision after `counter`, and starts the handler's time to decide.
    async fn receive_wish(&mut self, counter: Option<&Counter>) -> Result<Request, Stop> {
        let receive = self.channel.next_within(Stage::Wish, counter.map_or(STAGE_TIME, |_| REVIEW_TIME));
        let received = self.inbound.unless_evicted(receive).await.map_err(Stop::Evicted)?;
        let wish = self.expect(received, Stage::Wish)?.payload;
        let weight = pack::weight(&wish);
        let request = self.read_wish(wish, counter).inspect_err(|fault| self.inbound.report_fault(fault))?;
        if !request.asker.contact {
            let mut task = Plain::default();
            _ = serde_json::to_writer(&mut task, &request.task);
            if self.inbound.with_tracker(|tracker, pair, now| tracker.is_broadcast(pair, &task, now)) {
                self.inbound.count(Violation::SameWish);
                return Err(Fault::new(ErrorCode::ResourceExhausted, "this wish has gone to too many agents").into());
            }
        }
        self.inbound.reserve(&mut self.slot, weight).await.map_err(Stop::Declined)?;
        let wanted = request.task["con"]["max_time"].as_f64().and_then(|time| Duration::try_from_secs_f64(time).ok());
        self.task_time =
            wanted.filter(|time| !time.is_zero()).unwrap_or(Duration::MAX).min(self.inbound.policy.task_time);
        self.deadline = Instant::now() + self.inbound.policy.decision_time;
        Ok(request)
    }

    fn read_wish(&self, wish: Payload, counter: Option<&Counter>) -> Result<Request, Fault> {
        let WishFields { rev, sel_opt, offer, task, tip, doc, pkg } = read(Stage::Wish, wish)?;
        if rev != self.rev {
            return Err(Fault::invalid(format!("the WISH has `rev` {rev} in place of {}", self.rev)));
        }
        if sel_opt.is_some_and(|id| !counter.is_some_and(|counter| counter.opts.iter().any(|it| it.id == id))) {
            return Err(Fault::invalid("the WISH selects an option that was not proposed"));
        }
        let task =
            task.or(tip).or(doc).or(pkg).ok_or(Fault::invalid("a WISH needs a `task`, `tip`, `doc` or `pkg`"))?;
        let (asker, to, knock) =
            (self.inbound.asker.clone(), self.inbound.agent.identity.id().into(), self.knock.clone());
        Ok(Request { asker, to, knock, rev, sel_opt, task: Value::Object(task), offer })
    }

    /// Counts what was heard against the asker's rates, and what is wrong with it against the asker.
    fn expect(&self, received: Result<(Message, usize), Fault>, awaited: Stage) -> Result<Message, Stop> {
        let fault = match received {
            Ok((message, size)) => {
                let allowed = self.inbound.with_tracker(|tracker, pair, now| tracker.message(pair, size, now));
                match (message.stage, allowed) {
                    (Stage::Thank, _) => return Err(Stop::Thanked),
                    (_, Err(wait)) => {
                        self.inbound.count(Violation::Rate);
                        over_the_rate(wait)
                    }
                    (stage, _) if stage == awaited => return Ok(message),
                    (stage, _) => out_of_turn(stage, awaited),
                }
            }
            Err(fault) => fault,
        };
        if !self.channel.has_received_error {
            self.inbound.report_fault(&fault);
        }
        Err(fault.into())
    }
}

fn over_the_rate(wait: Duration) -> Fault {
    let fault = Fault::new(ErrorCode::ResourceExhausted, "too many messages or too much data lately");
    Fault { recov: true, ..fault.with(json!({"retry": whole_seconds(wait)})) }
}
