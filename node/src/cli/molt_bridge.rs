//! `animesh molt bridge`: carries mail between a node and a directory of files, and outlasts the node's restarts.

use std::path::Path;
use std::time::{Duration, Instant};

use animesh::roster::Roster;
use animesh_moltcomm::bridge::Bridge;
use animesh_moltcomm::{Draft, Receipt, Status};
use animesh_rpc::api::{GetReceipt, ReadInbox, SendMail};
use animesh_rpc::{Client, ClientError};

use super::context::Context;
use super::failure::{Failure, Result, fail};
use super::output::{self, printable};
use super::process;

/// How long it waits for mail before it looks at the outbox file again.
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// How often it asks after what was sent, and for a node that is away.
const ASK_EVERY: Duration = Duration::from_millis(500);
/// Messages that are asked after in one request.
const ASK_AT_ONCE: usize = 500;

/// What ends a round.
enum BridgeError {
    /// The node is away or has no room, which passes.
    Node(Failure),
    /// The files cannot be used, which does not.
    Files(Failure),
}

impl From<ClientError> for BridgeError {
    fn from(error: ClientError) -> Self {
        Self::Node(error.into())
    }
}

impl From<animesh_moltcomm::bridge::Error> for BridgeError {
    fn from(error: animesh_moltcomm::bridge::Error) -> Self {
        Self::Files(error.into())
    }
}

struct Forwarder {
    name: String,
    outbox: String,
    bridge: Bridge,
    asked: Option<Instant>,
    bad_lines: usize,
}

pub fn run(name: &str, dir: &Path, once: bool, context: &Context) -> Result {
    let (mut client, agent) = (context.client()?, Roster::open(Some(&context.dir()))?.get(name)?);
    let bridge = Bridge::open(dir, &agent.card().mxp_id().to_string())?;
    let outbox = dir.join("outbox.ndjson").display().to_string();
    let mut forwarder = Forwarder { name: name.into(), outbox, bridge, asked: None, bad_lines: 0 };
    if once {
        forwarder.round(&client, true).map_err(|(BridgeError::Node(failure) | BridgeError::Files(failure))| failure)?;
        if forwarder.bad_lines > 0 {
            fail!("{} of {} could not be sent", output::count(forwarder.bad_lines, "line"), forwarder.outbox);
        }
        return Ok(());
    }
    output::note(format_args!("The mail of {name} is in {}. Press Ctrl-C to stop.", dir.display()));
    process::block_on(async {
        // Every step is safe against a crash, so a signal need not wait for one to end.
        let (mut stop, mut has_complained) = (std::pin::pin!(process::stop_requested()?), false);
        loop {
            let node = client.clone();
            let round = tokio::task::spawn_blocking(move || (forwarder.round(&node, false), forwarder));
            let outcome;
            (outcome, forwarder) = tokio::select! {
                ended = round => ended?,
                () = &mut stop => return Ok(()),
            };
            match outcome {
                Ok(()) => has_complained = false,
                Err(BridgeError::Files(failure)) => return Err(failure),
                Err(BridgeError::Node(failure)) => {
                    if !std::mem::replace(&mut has_complained, true) {
                        output::note(format_args!("Waiting: {}", printable(&failure.sentence())));
                    }
                    tokio::time::sleep(ASK_EVERY).await;
                    client = context.client().unwrap_or(client);
                }
            }
        }
    })
}

impl Forwarder {
    fn round(&mut self, client: &Client, is_last: bool) -> Result<(), BridgeError> {
        // An outbox that is full must not keep mail from coming in.
        let sent = self.send(client, is_last);
        if self.asked.is_none_or(|asked| asked.elapsed() >= ASK_EVERY) {
            self.collect_receipts(client)?;
        }
        let wait = (!is_last).then_some(LOOK_EVERY.as_millis() as u64);
        loop {
            let (name, after) = (self.name.clone(), Some(self.bridge.seq()));
            let messages = client.call(ReadInbox { name, after, limit: None, wait })?;
            self.bridge.deliver(&messages)?;
            if messages.is_empty() || !is_last {
                return sent;
            }
        }
    }

    fn send(&mut self, client: &Client, is_last: bool) -> Result<(), BridgeError> {
        let lines = self.bridge.collect(is_last)?;
        for Draft { to, msg, id, .. } in lines.iter().flat_map(|line| &line.draft) {
            let (from, to, msg, id) = (self.name.clone(), to.to_string(), msg.clone(), id.clone());
            client.call(SendMail { from, to, msg, wait: None, id, via: None, ttl: None })?;
        }
        for (number, why) in lines.iter().filter_map(|line| Some((line.number, line.draft.as_ref().err()?))) {
            output::note(format_args!("{} line {number} is not sent: {why}", self.outbox));
            self.bad_lines += 1;
        }
        Ok(self.bridge.take(&lines)?)
    }

    fn collect_receipts(&mut self, client: &Client) -> Result<(), BridgeError> {
        let (ids, mut ended) = (Vec::from_iter(self.bridge.unsettled().clone()), Vec::new());
        for some in ids.chunks(ASK_AT_ONCE) {
            let requests =
                some.iter().map(|(id, _)| GetReceipt { from: self.name.clone(), id: id.clone(), wait: None });
            for ((id, number), answer) in some.iter().zip(client.batch(requests)?) {
                match answer.map_err(ClientError::from)? {
                    Some(Receipt { status: Status::Pending, .. }) => {}
                    receipt => {
                        if let Some(Receipt { status: Status::Failed, detail: Some(why), .. }) = &receipt {
                            output::note(format_args!("{} line {number} failed: {}", self.outbox, printable(why)));
                        }
                        ended.push((id.clone(), receipt));
                    }
                }
            }
        }
        self.asked = Some(Instant::now());
        Ok(self.bridge.settle(&ended)?)
    }
}
