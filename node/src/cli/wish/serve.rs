//! `animesh wish serve`: takes an agent's wishes from the node, and runs a command for each.
//!
//! The command runs here, in the user's directory and environment. It is killed when its wish ends or this stops.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use animesh_guard::printable;
use animesh_host::wish::ServeOptions;
use animesh_rpc::Client;
use animesh_rpc::api::{AnswerWish, ApproveWish, NextWish, ServeWishes, StopServing, WatchWish};
use animesh_wish::{
    Answer, Asker, Command, Conversation, ErrorCode, Fault, Handler, PendingAnswer, QueuedWish, Reason, Request, Url,
};
use clap::ValueHint;
use tokio::task::JoinSet;

use super::shared::{OWNER_DECLINED, decline, typed_line};
use crate::cli::context::Context;
use crate::cli::failure::{Result, wrong_call};
use crate::cli::output;
use crate::cli::{process, values};

/// Seconds that a poll waits, and that the node goes on without one before it declines for us.
const POLL: f64 = 2.0;
const LEASE: f64 = 5.0;

#[derive(clap::Args)]
pub struct Args {
    /// The agent
    name: String,

    /// What to run for each wish, with no shell: it reads the task as JSON, and its output is the gift
    #[arg(long, value_name = "COMMAND", value_hint = ValueHint::CommandString, value_parser = values::paths::command_line)]
    exec: String,

    /// The command reads the wish as a line of JSON, and accepts, declines, counters and reports by such lines
    #[arg(long)]
    dialogue: bool,

    /// Run nothing until you approve it, here or with `wish approve`
    #[arg(long)]
    review: bool,

    /// Take wishes from agents that are not contacts
    #[arg(long, visible_alias = "strangers")]
    allow_strangers: bool,

    /// Speak the dialect of the wishp program too, in which anyone can claim to be a contact
    #[arg(long, visible_alias = "wishp")]
    allow_wishp: bool,

    /// Let only this id ask in that dialect; repeat it for more
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    allow_wishp_from: Vec<String>,

    /// Stay registered at this rendezvous server; repeat it for more
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', value_parser = Url::address)]
    rendezvous: Vec<String>,

    /// How long the command may run
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = values::duration)]
    timeout: Duration,

    /// Wishes at once; further askers are told that the agent is busy
    #[arg(long, value_name = "N", default_value = "64", value_parser = values::number(1..=128))]
    jobs: u64,
}

/// What the work on each wish shares.
struct ServeContext {
    client: Client,
    command: Arc<Command>,
    reviews: Sender<QueuedWish>,
    /// The start of a command that the owner can paste.
    program: String,
}

pub async fn run(args: Args, context: &Context) -> Result {
    let command = Arc::new(Command::new(&args.exec, args.dialogue).or_else(|why| wrong_call!("--exec: {why}"))?);
    let (client, stop) = (context.client()?.without_timeout(), process::stop_requested()?);
    let options = Some(ServeOptions {
        strangers: args.allow_strangers,
        wishp: args.allow_wishp,
        wishp_from: args.allow_wishp_from,
        review: args.review,
        jobs: Some(args.jobs as u16),
        timeout: Some(args.timeout.as_secs_f64()),
        decide_within: None,
        lease: Some(LEASE),
        rendezvous: args.rendezvous,
    });
    let serving = client.call(ServeWishes { name: args.name.clone(), options })?;
    let (id, session) = (&serving.agent_id, Some(serving.session));
    let places = String::from_iter(serving.urls.iter().map(|url| format!("\n  {url}")));
    let whom = if args.allow_strangers { "anyone" } else { "its contacts" };
    context.out.result(&serving, format_args!("{id} takes wishes from {whom}.{places}"))?;

    let ((reviews, to_review), reviewer) = (channel(), client.clone());
    std::thread::spawn(move || review(&reviewer, to_review));
    let (shared, mut work) =
        (Arc::new(ServeContext { client, command, reviews, program: context.command("wish") }), JoinSet::new());
    let take = async {
        loop {
            let next =
                shared.client.try_call_async(NextWish { name: args.name.clone(), wait: Some(POLL), session }).await?;
            while work.try_join_next().is_some() {}
            if let Some(wish) = next? {
                work.spawn(shared.clone().grant(wish));
            }
        }
    };
    let outcome = tokio::select! {
        failed = take => failed,
        () = stop => Ok(()),
    };
    work.shutdown().await;
    let leave = shared.client.try_call_async(StopServing { name: args.name, session });
    _ = tokio::time::timeout(Duration::from_secs(1), leave).await;
    outcome
}

pub fn who(asker: &Asker) -> String {
    let standing = match asker {
        Asker { contact: true, .. } => "",
        Asker { proven: true, .. } => " (not a contact)",
        _ => " (unproven)",
    };
    format!("{}{standing}", asker.from)
}

impl ServeContext {
    async fn grant(self: Arc<Self>, wish: QueuedWish) {
        let (id, from) = (wish.id, who(&wish.request.asker));
        let work = async {
            let (conversation, mut answers) = Conversation::new(self.approved(wish).await?);
            let relay = async {
                let mut refusal = None;
                while let Some(PendingAnswer { answer, done }) = answers.recv().await {
                    let (summary, said) = (summary(&answer), self.say(id, answer).await);
                    match (summary, said) {
                        (Some(summary), Ok(_)) => return Some(summary),
                        (_, said) => {
                            refusal = refusal.or(said.as_ref().err().map(|fault| fault.msg.clone()));
                            _ = done.send(said);
                        }
                    }
                }
                refusal
            };
            // The wish leaves the queue a moment before we hear that our last answer went out.
            let (mut relay, handler) = (std::pin::pin!(relay), self.command.clone().handle(conversation));
            tokio::select! {
                summary = &mut relay => return summary,
                () = handler => {}
                () = self.ended(id) => {}
            }
            tokio::time::timeout(Duration::from_secs(1), relay).await.ok()?
        };
        let summary = work.await.unwrap_or("ended unanswered: declined by you, out of time, or withdrawn".into());
        output::note(format_args!("wish {id} from {from}: {}", printable(&summary)));
    }

    async fn say(&self, id: u64, answer: Answer) -> Result<Option<Request>, Fault> {
        let lost = |why: String| Fault::new(ErrorCode::ConnectionLost, why);
        let revised = self.client.try_call_async(AnswerWish { wish: id, answer }).await;
        match revised.and_then(|result| Ok(result?)).map_err(|why| lost(why.to_string()))? {
            Some(wish) => self.approved(wish).await.map(Some).ok_or_else(|| lost("the wish has ended".into())),
            None => Ok(None),
        }
    }

    async fn watch(&self, id: u64, approved: bool) -> Option<QueuedWish> {
        self.client.try_call_async(WatchWish { wish: id, approved, wait: Some(POLL) }).await.ok()?.ok()?
    }

    /// The wish, once it may run.
    async fn approved(&self, mut wish: QueuedWish) -> Option<Request> {
        if !wish.approved {
            let (id, Request { asker, task, rev, .. }) = (wish.id, &wish.request);
            output::note(format_args!(
                "wish {id} from {} waits for review: {}",
                who(asker),
                printable(&task.to_string())
            ));
            output::note(format_args!("  {0} approve {id} --rev {rev}, or {0} decline {id}", self.program));
            _ = self.reviews.send(wish.clone());
        }
        while !wish.approved {
            wish = self.watch(wish.id, false).await?;
        }
        Some(wish.request)
    }

    async fn ended(&self, id: u64) {
        let mut approved = true;
        while let Some(wish) = self.watch(id, approved).await {
            approved = wish.approved;
        }
    }
}

/// What is printed for a last answer.
fn summary(answer: &Answer) -> Option<String> {
    match answer {
        Answer::Gift(_) => Some("granted".into()),
        Answer::Decline(_) => Some("declined".into()),
        Answer::Error(fault) => Some(fault.to_string()),
        _ => None,
    }
}

/// Asks about one wish at a time, for as long as standard input lasts.
fn review(client: &Client, wishes: Receiver<QueuedWish>) -> Option<()> {
    for QueuedWish { id, request, .. } in wishes {
        let now = client.call(WatchWish { wish: id, approved: false, wait: None }).ok()?;
        if now.is_none_or(|now| now.approved || now.request.rev != request.rev) {
            continue;
        }
        output::note(format_args!("Run wish {id}? [y/N]"));
        let refusal = match typed_line()?.as_str() {
            "y" | "yes" => client.try_call(ApproveWish { wish: id, rev: Some(request.rev) }).ok()?.err(),
            _ => client.try_call(decline(id, Reason::PolicyViolation, OWNER_DECLINED)).ok()?.err(),
        };
        if let Some(why) = refusal {
            output::note(why);
        }
    }
    None
}
