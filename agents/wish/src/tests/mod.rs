//! Whole conversations with a served agent, by our own requester and by one that says whatever a test likes.

mod bad_input;
#[cfg(unix)]
mod commands;
mod flows;
mod limits;
mod ports;
mod raw;

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::io::DuplexStream;
use tokio::time::timeout;

use crate::pack::payload;
use crate::*;

/// Only a test that is about to fail waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

fn identity(name: &str) -> Identity {
    Identity::new(name, &Fingerprint::of(name.as_bytes()).0).unwrap()
}

fn task(task: Value) -> Wish {
    Wish::new(Category::TaskRequest, payload(task))
}

fn answer(value: Value) -> Answer {
    serde_json::from_value(value).unwrap()
}

async fn echo(mut wish: Conversation) {
    _ = wish.answer(Answer::Gift(Gift::of(wish.request().task.clone()))).await;
}

/// The agent bob, who trusts alice.
struct Bob {
    agent: Arc<Agent>,
    server: Server,
}

impl Bob {
    fn new(handler: impl Handler) -> Self {
        Self::with(Arc::new(handler), |_| {})
    }

    fn with(handler: Arc<dyn Handler>, change: impl FnOnce(&mut Policy)) -> Self {
        let mut policy = Policy { contacts: vec![identity("alice").contact().clone()], ..Policy::default() };
        change(&mut policy);
        let agent = Agent::new(identity("bob"), move || policy.clone(), handler);
        let agents = vec![Agent::new(identity("carol"), Policy::default, Arc::new(echo)), agent.clone()];
        Self { agent, server: Server::new(move || agents.clone()) }
    }

    fn peer(&self) -> Peer {
        Peer::Known(self.agent.identity().contact().clone())
    }

    fn connect(&self) -> DuplexStream {
        let ((near, far), server) = (tokio::io::duplex(64 * 1024), self.server.clone());
        tokio::spawn(async move { server.answer(far, None).await });
        near
    }

    async fn asked_by(&self, name: &str, wish: Wish, observer: &mut impl Observer) -> Result<Outcome, Fault> {
        timeout(PATIENCE, ask(self.connect(), &identity(name), &self.peer(), wish, observer)).await.unwrap()
    }

    async fn ask(&self, wish: Value) -> Result<Outcome, Fault> {
        self.asked_by("alice", task(wish), &mut ()).await
    }

    async fn ask_in_wishp(&self, name: &str) -> Result<Outcome, Fault> {
        let peer = Peer::Wishp(self.peer().id().into());
        ask(self.connect(), &identity(name), &peer, task(json!({})), &mut ()).await
    }
}

#[track_caller]
fn res(outcome: Result<Outcome, Fault>) -> Value {
    match outcome {
        Ok(Outcome::Gift(Gift { ok: true, res, .. })) => res,
        other => panic!("no gift: {other:?}"),
    }
}

#[track_caller]
fn reason(outcome: Result<Outcome, Fault>) -> Reason {
    match outcome {
        Ok(Outcome::Declined(Decline { r: Some(reason), .. })) => reason,
        other => panic!("not declined: {other:?}"),
    }
}

/// Notes the progress, and takes the last option of each counter-proposal.
#[derive(Default)]
struct Agreeable(Vec<u8>);

impl Observer for Agreeable {
    fn notice(&mut self, notice: Notice) {
        if let Notice::Progress(progress) = notice {
            self.0.push(progress.prog);
        }
    }

    async fn revise(&mut self, counter: &Counter, task: &Payload) -> Option<Revision> {
        counter.choose(counter.opts.last()?.id, task)
    }
}
