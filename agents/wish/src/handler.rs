//! What answers wishes. A handler sees only those that the agent's policy has admitted.

use std::pin::Pin;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::{mpsc, oneshot};

use crate::codes::ErrorCode;
use crate::key::{Fingerprint, PublicKey};
use crate::message::Fault;
use crate::pack::Payload;
use crate::payload::{Accept, Counter, Decline, Gift, Knock, Progress};
use crate::wipe::wipe;

/// A handler's work on one wish.
pub type Work = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Answers an agent's wishes. An `async` closure over a [`Conversation`] is one.
pub trait Handler: Send + Sync + 'static {
    /// May decline a KNOCK, before the wish is heard.
    fn welcome(&self, _asker: &Asker, _knock: &Knock) -> Result<(), Decline> {
        Ok(())
    }

    /// Answers one wish. The work is dropped if the asker leaves or time runs out. If it ends or panics before its
    /// last answer, the asker is told.
    fn handle(self: Arc<Self>, conversation: Conversation) -> Work;
}

impl<F: Fn(Conversation) -> W + Send + Sync + 'static, W: Future<Output: Send> + Send + 'static> Handler for F {
    fn handle(self: Arc<Self>, conversation: Conversation) -> Work {
        Box::pin(async move { _ = self(conversation).await })
    }
}

/// Who asks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Asker {
    /// Its id. For a contact, this is the id that the key is trusted under.
    pub from: String,
    /// The key that it has proved to hold. In the dialect of wishp there is none.
    pub key: Option<PublicKey>,
    /// Whether there is such a key. If not, the id is a mere claim.
    pub proven: bool,
    /// Whether that key is a contact's.
    pub contact: bool,
}

impl Asker {
    /// What its record is kept under. A claimed id has one of its own, so that nobody can spoil another's.
    pub(crate) fn fingerprint(&self) -> Fingerprint {
        let claimed = || Fingerprint::of(format!("the Wish id that somebody claimed: {}", self.from).as_bytes());
        self.key.map_or_else(claimed, |key| key.fingerprint())
    }
}

/// A wish as it stands.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Request {
    /// Who asks.
    #[serde(flatten)]
    pub asker: Asker,
    /// The id of the agent that is asked.
    pub to: String,
    /// How the conversation was opened.
    pub knock: Knock,
    /// How often the wish has been revised. At 3 it must be accepted or declined.
    pub rev: u8,
    /// The option of our counter-proposal that the asker says it took. The task is the asker's own word even so.
    pub sel_opt: Option<u8>,
    /// The task; or the tip, the document or the package.
    pub task: Value,
    /// What is offered in return.
    pub offer: Option<Payload>,
}

/// What a handler can say. In JSON it is an object with one key, such as `{"progress": {"prog": 50}}`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Answer {
    /// Yes. Progress or a gift says so too.
    Accept(Accept),
    /// No. This ends the conversation.
    Decline(Decline),
    /// Other terms.
    Counter(Counter),
    /// How the work is going. Reports are thinned out so that the conversation stays within its 100 messages.
    Progress(Progress),
    /// The result. This ends the conversation.
    Gift(Gift),
    /// The work failed. This ends the conversation.
    Error(Fault),
}

impl Answer {
    /// Whether nothing can follow it.
    pub fn is_last(&self) -> bool {
        matches!(self, Self::Decline(_) | Self::Gift(_) | Self::Error(_))
    }
}

/// An answer that has not been sent yet, and the channel for its outcome.
#[derive(Debug)]
pub struct PendingAnswer {
    /// The answer.
    pub answer: Answer,
    /// Takes the revised wish after a counter-proposal, nothing after another answer, or why it was not sent.
    pub done: oneshot::Sender<Result<Option<Request>, Fault>>,
}

/// A wish whose task is overwritten when its conversation is done with it.
#[derive(Debug)]
struct WipedRequest(Request);

impl Drop for WipedRequest {
    fn drop(&mut self) {
        wipe(self.0.task.take());
    }
}

/// A handler's end of a conversation.
#[derive(Clone, Debug)]
pub struct Conversation {
    request: Arc<WipedRequest>,
    answers: mpsc::Sender<PendingAnswer>,
}

impl Conversation {
    /// A conversation whose answers come out of the receiver, for running a handler apart from a server.
    pub fn new(request: Request) -> (Self, mpsc::Receiver<PendingAnswer>) {
        let (answers, receiver) = mpsc::channel(1);
        (Self { request: WipedRequest(request).into(), answers }, receiver)
    }

    /// The wish, in its latest revision.
    pub fn request(&self) -> &Request {
        &self.request.0
    }

    /// Says something. After a counter-proposal this waits for the revised wish, which becomes the [`Self::request`].
    /// An answer out of turn is refused, and the conversation goes on.
    pub async fn answer(&mut self, answer: Answer) -> Result<(), Fault> {
        let (done, outcome) = oneshot::channel();
        _ = self.answers.send(PendingAnswer { answer, done }).await;
        let over = |_| Fault::new(ErrorCode::ConnectionLost, "the conversation is over");
        if let Some(revised) = outcome.await.map_err(over)?? {
            self.request = WipedRequest(revised).into();
        }
        Ok(())
    }

    /// Resolves when no more can be said.
    pub async fn ended(&self) {
        self.answers.closed().await;
    }
}
