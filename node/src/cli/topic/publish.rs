//! `animesh topic pub`.

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use animesh::topics::MAX_MESSAGE;
use animesh_rpc::Client;
use animesh_rpc::api::{Payload, PublishMany, WaitForListener};
use clap::ValueHint;
use serde_json::json;

use super::lines::{Line, Lines};
use super::name::Topic;
use crate::cli::context::Context;
use crate::cli::failure::{Doing, Failure, Result, fail};
use crate::cli::files;
use crate::cli::output::{self, count};

/// How long a listener has to become known: a few round trips, through the directory.
const LISTENER_WAIT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    topic: Topic,

    /// The message, of up to 192 KiB [default: each line of standard input is one]
    #[arg(allow_negative_numbers = true)]
    text: Option<OsString>,

    /// Send this file's bytes as one message; - is all of standard input
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, conflicts_with = "text")]
    file: Option<PathBuf>,
}

struct Publisher {
    node: Client,
    topic: Topic,
    published: usize,
    last_seq: Option<u64>,
    /// From the first message on: whether a listener is known. It waits on a thread, so that no line waits for it.
    listener: Option<JoinHandle<bool>>,
}

pub fn run(Args { topic, text, file }: Args, context: &Context) -> Result {
    // The node makes a call wait while the publisher is over its rate.
    let node = context.client()?.without_timeout();
    let mut publisher = Publisher { node, topic, published: 0, last_seq: None, listener: None };
    let mut too_long = 0;
    match (text, file) {
        (Some(text), _) => publisher.publish_one("the text", text.as_encoded_bytes())?,
        (_, Some(file)) => publisher.publish_one(file.display(), &files::read_start(&file, MAX_MESSAGE + 1)?)?,
        (None, None) => too_long = publisher.publish_lines()?,
    }
    let Publisher { topic, published, last_seq, listener, .. } = publisher;
    let has_listener = listener.map(|thread| thread.join().unwrap_or_default());
    if published > 0 || too_long == 0 {
        let json = json!({"topic": topic.name, "published": published, "seq": last_seq, "hasListener": has_listener});
        context.out.result(&json, format_args!("Published {}.", count(published, "message")))?;
    }
    if too_long > 0 {
        fail!("left out {} over the limit of {} KiB", count(too_long, "line"), MAX_MESSAGE >> 10);
    }
    Ok(())
}

fn too_large(what: impl Display) -> Failure {
    let limit = format!("{} KiB ({MAX_MESSAGE} bytes)", MAX_MESSAGE >> 10);
    Failure::Failed(format!("{what} is too large: the limit for a topic's message is {limit}"))
}

impl Publisher {
    fn publish_one(&mut self, what: impl Display, data: &[u8]) -> Result {
        if data.len() > MAX_MESSAGE { Err(too_large(what)) } else { self.publish(vec![Payload::of(data)]) }
    }

    /// Publishes the lines that have come whenever the next has not. Returns how many were too long.
    fn publish_lines(&mut self) -> Result<usize> {
        if io::stdin().is_terminal() {
            output::note("Each line is a message; Ctrl-D ends.");
        }
        let (mut lines, mut batch, mut too_long) = (Lines::new(io::stdin().lock(), MAX_MESSAGE), Vec::new(), 0);
        while let Some(line) = lines.next().doing("cannot read standard input")? {
            match line {
                Line::Whole(line) => {
                    if lines.number == 1 && matches!(line[..], [0xff, 0xfe, _, 0, ..] | [0xfe, 0xff, 0, ..]) {
                        output::warn(
                            "standard input looks like UTF-16, and goes as bytes; save it as UTF-8 to send text",
                        );
                    }
                    batch.push(Payload::of(&line));
                }
                Line::TooLong => {
                    too_long += 1;
                    output::report(too_large(format_args!("line {}", lines.number)));
                }
            }
            if !lines.is_ready() && !batch.is_empty() {
                self.publish(std::mem::take(&mut batch)).map_err(|failure| match self.published {
                    0 => failure,
                    some => failure.and(&format!("; {} went before that", count(some, "message"))),
                })?;
            }
        }
        Ok(too_long)
    }

    fn publish(&mut self, messages: Vec<Payload>) -> Result {
        let (Topic { name, unsigned }, number) = (self.topic.clone(), messages.len());
        let unsigned = Some(unsigned);
        let queued = self.node.call(PublishMany { name: name.clone(), messages, unsigned })?;
        (self.published, self.last_seq) = (self.published + number, Some(queued.seq));
        if self.listener.is_none() {
            let (node, wait) = (self.node.clone(), LISTENER_WAIT.as_millis() as u64);
            self.listener = Some(thread::spawn(move || {
                let request = WaitForListener { name: name.clone(), wait, unsigned };
                let is_known = queued.listeners > 0 || node.call(request).unwrap_or_default();
                if !is_known {
                    output::warn(format_args!(
                        "nobody is known to listen to {name:?}; a subscriber that turns up within a minute still gets it"
                    ));
                }
                is_known
            }));
        }
        Ok(())
    }
}
