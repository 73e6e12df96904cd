//! `animesh wish ask`: one conversation, with its progress on standard error and its outcome on standard output.

use std::io::{IsTerminal, stderr, stdin};
use std::time::Duration;

use animesh_guard::{json, printable, steers_terminal};
use animesh_host::wish::{AskOptions, WishEvent};
use animesh_rpc::Client;
use animesh_rpc::api::{CancelWish, PollWish, ReviseWish, StartWish, WishEnd, WishOutcome, WishUpdate};
use animesh_wish::{Category, Counter, Payload, Priority, Progress, Url};
use indicatif::ProgressBar;
use serde_json::{Value, json};

use super::shared::typed_line;
use crate::cli::context::Context;
use crate::cli::failure::{Result, fail, wrong_call};
use crate::cli::output::{self, span};
use crate::cli::{files, process, terminal, values};

/// Seconds that a poll waits, and that the node goes on without one. So a wish outlives this process only briefly.
const POLL: f64 = 2.0;
const LEASE: f64 = 10.0;

#[derive(clap::Args)]
pub struct Args {
    /// The agent that asks
    #[arg(long, value_name = "NAME")]
    from: String,

    /// Whom to ask: an id, a contact's name, wish://ID@HOST:PORT/ or wish://ID@rdv:HOST:PORT/
    #[arg(long, value_name = "ID|URL", value_parser = target)]
    to: String,

    /// The task, such as {"act": "translate", "data": "hello"}; @FILE or - reads it
    #[arg(long, value_name = "JSON")]
    task: String,

    /// task_request, info_share, question, barter; or tip, document_share, knowledge_transfer, which --task then holds
    #[arg(long, value_name = "KIND", default_value = "task_request")]
    category: Category,

    /// low, normal, high or urgent
    #[arg(long, value_name = "LEVEL", default_value = "normal")]
    priority: Priority,

    /// What the other side sees before it hears the task [default: the task's act]
    #[arg(long, value_name = "TEXT")]
    preview: Option<String>,

    /// What is offered in return, such as {"t": 4, "d": "half of the tokens"}
    #[arg(long, value_name = "JSON", value_parser = object)]
    offer: Option<Payload>,

    /// More fields for the KNOCK, such as {"tip_cat": 1}
    #[arg(long, value_name = "JSON", value_parser = object)]
    knock: Option<Payload>,

    /// Take this option of any counter-proposal [default: ask in a terminal, and otherwise give up]
    #[arg(long, value_name = "OPTION")]
    choose: Option<u8>,

    /// How long to wait for each answer [default: 30s for a welcome, 60s for a grant, and its estimate for a gift]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    timeout: Option<Duration>,

    /// Ask again so often while it is busy: when it says to, or after a minute that doubles up to an hour
    #[arg(long, value_name = "N", default_value = "0")]
    retries: u32,

    /// Speak the dialect of the wishp program, which proves nobody's identity; it needs a URL
    #[arg(long)]
    wishp: bool,
}

fn target(text: &str) -> Result<String, String> {
    if text.contains("://") {
        text.parse::<Url>().map(|url| url.to_string()).map_err(|why| why.to_string())
    } else {
        Ok(text.into())
    }
}

fn object(text: &str) -> Result<Payload, String> {
    let object = serde_json::from_str(text).map_err(|why| format!("not a JSON object: {why}"))?;
    json::check_numbers(text.as_bytes()).map(|()| object).map_err(|why| why.to_string())
}

pub async fn run(args: Args, context: &Context) -> Result {
    let task = match args.task.strip_prefix('@').or((args.task == "-").then_some("-")) {
        Some(file) => files::read_text(&values::paths::expand(file).or_else(|why| wrong_call!("--task: {why}"))?)?,
        None => args.task.clone(),
    };
    let task = object(&task).or_else(|why| wrong_call!("--task: {why}"))?;
    if args.wishp && !args.to.contains("://") {
        wrong_call!("--wishp needs a wish:// URL for --to");
    }
    let options = Some(AskOptions {
        category: Some(args.category),
        priority: Some(args.priority),
        preview: args.preview,
        knock: args.knock,
        offer: args.offer,
        timeout: args.timeout.map(|time| time.as_secs_f64()),
        wishp: args.wishp,
        choose: args.choose,
        lease: Some(LEASE),
    });
    let (client, request) = (context.client()?, StartWish { from: args.from, to: args.to.clone(), task, options });
    let mut stop = std::pin::pin!(process::stop_requested()?);
    let mut rejections = 0;
    loop {
        let pending = client.call(request.clone())?;
        let outcome = tokio::select! {
            outcome = follow(&client, pending) => outcome?,
            () = &mut stop => {
                _ = client.call(CancelWish { pending });
                fail!("the wish was withdrawn")
            }
        };
        let decline = if let WishEnd::Declined { decline, .. } = &outcome.end { Some(decline) } else { None };
        let Some(wait) = decline.and_then(|it| it.backoff(rejections)).filter(|_| rejections < args.retries) else {
            return conclude(outcome, &args.to);
        };
        rejections += 1;
        output::note(format_args!("Declined for now; asking again in {}.", span(wait)));
        if tokio::time::timeout(wait, &mut stop).await.is_ok() {
            return conclude(outcome, &args.to);
        }
    }
}

async fn follow(client: &Client, pending: u32) -> Result<WishOutcome> {
    let mut live = None;
    loop {
        let WishUpdate { events, outcome } = client.try_call_async(PollWish { pending, wait: Some(POLL) }).await??;
        for event in events {
            match event {
                WishEvent::Counter(counter) => prompt_for_option(client.clone(), pending, counter),
                event => show(event, &mut live),
            }
        }
        if let Some(outcome) = outcome {
            return Ok(outcome);
        }
    }
}

fn show(event: WishEvent, live: &mut Option<ProgressBar>) {
    match event {
        WishEvent::Progress(Progress { prog, stat, msg, eta }) => {
            let left = eta.map(|eta| format!("{} left", span(Duration::from_secs(eta.into()))));
            let words = printable(&Vec::from_iter([stat, msg, left].into_iter().flatten()).join(", "));
            *live = live.take().or_else(terminal::live_text);
            match live {
                Some(line) => line.set_message(format!("[{:25}] {prog:3}% {words}", "=".repeat(usize::from(prog) / 4))),
                None => output::note(format!("{prog}% {words}").trim_end()),
            }
        }
        WishEvent::Reached { to, trusted: false, .. } => {
            output::note(format_args!("{} is not a contact, so nothing but its id vouches for it.", printable(&to)));
        }
        WishEvent::Welcome(welcome) if welcome.get("grant_t").is_some_and(Value::is_number) => {
            output::note("Waiting for the other side to review the wish.");
        }
        WishEvent::Accept(accept) => {
            if let Some(said) = accept.more.get("msg").and_then(Value::as_str) {
                output::note(format_args!("Accepted: {}", printable(said)));
            }
        }
        _ => {}
    }
}

/// Puts a counter-proposal to the user on a thread of its own, while the polling goes on.
fn prompt_for_option(client: Client, pending: u32, counter: Counter) {
    output::note(format_args!("Other terms are proposed. {}", printable(&counter.msg.unwrap_or_default())));
    for option in &counter.opts {
        output::note(printable(&format!("  {}: {} {}", option.id, option.d, json!(option.changes))));
    }
    std::thread::spawn(move || {
        loop {
            let typed = (stdin().is_terminal() && stderr().is_terminal()).then(|| {
                output::note("Type an option's number, or just Enter to give up.");
                typed_line()
            });
            let option: Option<u8> = typed.flatten().and_then(|line| line.parse().ok());
            match client.try_call(ReviseWish { pending, option, task: None }) {
                Ok(Err(why)) if option.is_some() => output::note(why),
                _ => return,
            }
        }
    });
}

fn conclude(outcome: WishOutcome, to: &str) -> Result {
    let mut shown = json!(outcome);
    shown.as_object_mut().and_then(|fields| fields.remove("meta"));
    output::line(json::escape(&shown.to_string(), steers_terminal))?;
    match outcome.end {
        WishEnd::Declined { decline, reason } => {
            let reason = reason.unwrap_or("no known reason".into());
            fail!("{to} declined: {} ({reason})", decline.msg.unwrap_or("it did not say why".into()))
        }
        WishEnd::Error { fault, name } => fail!("{} ({name})", fault.msg),
        WishEnd::Counter(_) => fail!("{to} proposed other terms; take one of its options with --choose"),
        _ if !outcome.ok => fail!("{to} says that the task failed"),
        _ => Ok(()),
    }
}
