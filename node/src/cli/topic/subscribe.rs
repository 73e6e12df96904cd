//! `animesh topic sub`.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use animesh_guard::printable;
use animesh_rpc::api::{TopicGap, TopicMessage};
use animesh_rpc::{Followed, Follower};

use super::name::Topic;
use crate::cli::context::{Context, client_in};
use crate::cli::failure::{Result, fail};
use crate::cli::output::{self, count};
use crate::cli::values;

/// Bytes of messages that wait for the reader of standard output. Past it, the oldest are dropped, and reported as a gap.
const MAX_UNREAD: usize = 64 << 20;
/// Lines that are waiting are written together, up to so many bytes.
const WRITE_SIZE: usize = 64 << 10;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    topic: Topic,

    /// Exit after this many messages
    #[arg(long, value_name = "N", allow_negative_numbers = true, value_parser = values::number(0..=u64::MAX))]
    count: Option<u64>,
}

pub fn run(Args { topic, count: wanted }: Args, context: &Context) -> Result {
    let dir = context.dir();
    let find_node = move || client_in(&dir).ok().flatten();
    let follower = Follower::start(&context.client()?, &topic.name, topic.unsigned, MAX_UNREAD, find_node)?;
    if io::stderr().is_terminal() {
        output::note(format_args!("Subscribed to {:?}; Ctrl-C ends.", topic.name));
    }
    let (mut left, mut lines) = (wanted.unwrap_or(u64::MAX), Vec::new());
    while left > 0 && !output::is_closed() {
        let next = follower.try_next();
        if let Some(Followed::Message(message)) = &next {
            left -= 1;
            writeln!(lines, "{}", if context.out.json { serde_json::to_string(message)? } else { describe(message) })?;
            if left > 0 && lines.len() < WRITE_SIZE {
                continue;
            }
        }
        output::bytes(&std::mem::take(&mut lines))?;
        match next {
            None if output::is_closed() => {}
            None => follower.wait(Duration::MAX),
            Some(Followed::Message(_)) => {}
            Some(Followed::Gap(TopicGap { from, missed })) => {
                let cause = from.map_or("by reading too slowly".into(), |from| format!("from {from}"));
                output::warn(format_args!("a gap: missed {} {cause}", count(missed, "message")));
            }
            Some(Followed::Disconnected) => {
                output::warn("lost the node, and waiting for it; what is published meanwhile may not all arrive");
            }
            Some(Followed::Refused(why)) => fail!("the node is back, and refuses the subscription: {why}"),
        }
    }
    Ok(())
}

fn describe(TopicMessage { from, payload, .. }: &TopicMessage) -> String {
    from.map(|from| from.short() + "  ").unwrap_or_default() + &printable(payload.as_str())
}
