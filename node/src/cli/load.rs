//! `animesh load`: a stream of transfers, and how long they took.
//!
//! Every figure is measured from outside the node. A transaction is *pooled* when the node has acknowledged it, which
//! is after it is on disk, and *mined* when we first see it in a block. Both times start when it is handed over.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use animesh::{Hash, Header, SecretKey, Tx};
use animesh_rpc::Client;
use animesh_rpc::api::{GetBlockByHash, GetHead, Mine, SendRawTransaction};
use animesh_wallet::{Account, Payer};
use animesh_wire::limits::MAX_TX_PAYLOAD;
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::json;

use super::context::Context;
use super::failure::{Result, fail, wrong_call};
use super::output::{self, Table, count, span};
use super::tx;
use super::{terminal, values};

/// Transactions in one request. More would make the first of them wait for the signing of the last.
const BATCH: usize = 16;
/// A sender pauses with this many unmined, which is below the mempool's limit for one account.
const MAX_UNMINED: usize = 1000;
/// All senders pause with this many bytes unmined, which is half of a mempool of the default size.
const MAX_UNMINED_BYTES: usize = 64 << 20;
/// How often the head is looked at, and so the resolution of the time until mined.
const POLL: Duration = Duration::from_millis(20);
/// With `--mine`, the time between blocks.
const MINE_EVERY: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Args {
    /// Transactions a second to aim for [default: as many as the node takes]
    #[arg(long, value_name = "N", value_parser = values::number(1..=1_000_000))]
    rate: Option<u64>,

    /// How long to send [default: 10s, unless --count is given]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    duration: Option<Duration>,

    /// How many transactions to send
    #[arg(long, value_name = "N", value_parser = values::number(1..=u64::MAX))]
    count: Option<u64>,

    /// An account that sends to itself, and so pays only fees; repeat it for more [default: dev0 to dev7]
    #[arg(long, value_name = "ACCOUNT", value_delimiter = ',')]
    from: Vec<Account>,

    /// Random bytes in each transaction's payload, up to 128KiB
    #[arg(long, value_name = "SIZE", default_value = "0", value_parser = values::size)]
    payload: u64,

    /// Ask the node for blocks as well, as is needed on regtest
    #[arg(long)]
    mine: bool,

    /// Stop sending and waiting when none of the transactions has been mined for this long
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::duration)]
    patience: Duration,
}

/// What the senders and the watcher share.
struct Run {
    args: Args,
    node: Client,
    started: Instant,
    /// Transactions that senders have taken it upon themselves to send.
    claimed: AtomicU64,
    tally: Mutex<Tally>,
}

#[derive(Default)]
struct Tally {
    /// When each unmined transaction was handed over, and by which sender.
    unmined: HashMap<Hash, (Instant, usize)>,
    unmined_by_sender: Vec<usize>,
    until_pooled: Vec<Duration>,
    until_mined: Vec<Duration>,
    last_pooled: Duration,
    last_mined: Duration,
    /// Set when anyone fails, or the watcher gives up.
    stopped: bool,
}

pub fn run(mut args: Args, context: &Context) -> Result {
    if args.payload > MAX_TX_PAYLOAD as u64 {
        wrong_call!("--payload: {} bytes are more than the {MAX_TX_PAYLOAD} that a transaction holds", args.payload);
    }
    let keys = senders(&args.from, context)?;
    let node = context.client()?;
    let payers = keys.into_iter().map(|key| tx::payer(&node, key, None)).collect::<Result<Vec<_>>>()?;
    args.duration = args.duration.or(args.count.is_none().then_some(Duration::from_secs(10)));
    if context.network()?.retarget.is_none() && !args.mine {
        output::note("This network has blocks only on demand: unless a node runs with --mine, add --mine here.");
    }

    let tally = Mutex::new(Tally { unmined_by_sender: vec![0; payers.len()], ..Tally::default() });
    let head = node.call(GetHead {})?;
    let run = Run { args, node, started: Instant::now(), claimed: AtomicU64::new(0), tally };
    let stop_all_on_failure = |result: Result| result.inspect_err(|_| run.tally.lock().stopped = true);
    thread::scope(|scope| {
        let (run, stop) = (&run, &stop_all_on_failure);
        let spawn = |(sender, payer)| scope.spawn(move || stop(run.send(sender, payer)));
        let threads: Vec<_> = payers.into_iter().enumerate().map(spawn).collect();
        let watched = stop(run.watch(head, || threads.iter().all(|thread| thread.is_finished())));
        threads.into_iter().try_for_each(|thread| thread.join().expect("a sender does not panic")).and(watched)
    })?;
    report(run.tally.into_inner(), context)
}

/// By default, the public accounts that a devnet's own traffic leaves alone.
fn senders(named: &[Account], context: &Context) -> Result<Vec<SecretKey>> {
    let keystore = context.keystore()?;
    let mut keys =
        named.iter().map(|account| context.passphrase.unlock(keystore.find(account)?)).collect::<Result<Vec<_>>>()?;
    if keys.is_empty() {
        keys.extend(keystore.dev_accounts().into_iter().map(|(_, key)| key).take(8));
    }
    if keys.is_empty() {
        wrong_call!("this network has no public accounts; name a funded one from `wallet list` with --from");
    }
    keys.sort_by_key(SecretKey::address);
    keys.dedup_by_key(|key| key.address());
    Ok(keys)
}

impl Run {
    fn send(&self, sender: usize, mut payer: Payer) -> Result {
        let size = payer.size_with(self.args.payload as usize);
        loop {
            let (stopped, mine, all) = {
                let tally = self.tally.lock();
                (tally.stopped, tally.unmined_by_sender[sender], tally.unmined.len())
            };
            let elapsed = self.started.elapsed();
            let total = self.args.count.unwrap_or(u64::MAX);
            let is_over = self.args.duration.is_some_and(|duration| elapsed >= duration);
            if stopped || is_over || self.claimed.load(Ordering::Relaxed) >= total {
                return Ok(());
            }
            let room = (MAX_UNMINED - mine).min((MAX_UNMINED_BYTES / size).saturating_sub(all)).min(BATCH);
            let due = self.args.rate.map_or(u64::MAX, |rate| 1 + (elapsed.as_secs_f64() * rate as f64) as u64);
            let claim = |_| {
                let next = |claimed| (claimed < due.min(total)).then_some(claimed + 1);
                self.claimed.fetch_update(Ordering::Relaxed, Ordering::Relaxed, next).ok()
            };
            let sign = |_| {
                let mut payload = vec![0; self.args.payload as usize];
                rand::fill(&mut payload[..]);
                payer.sign(Some(payer.address()), animesh::Amount(1), payload.into(), None)
            };
            let txs: Vec<Tx> = (0..room).map_while(claim).map(sign).collect();
            if txs.is_empty() {
                thread::sleep(POLL / 4);
            } else {
                self.submit(sender, &txs)?;
            }
        }
    }

    fn submit(&self, sender: usize, txs: &[Tx]) -> Result {
        let calls = Vec::from_iter(txs.iter().map(SendRawTransaction::of));
        let sent = Instant::now();
        {
            // Before the call, since a block may hold them before it returns.
            let mut tally = self.tally.lock();
            tally.unmined.extend(txs.iter().map(|tx| (tx.hash(), (sent, sender))));
            tally.unmined_by_sender[sender] += txs.len();
        }
        let answers = self.node.batch(calls)?;
        let mut tally = self.tally.lock();
        for answer in answers {
            if let Err(why) = answer {
                let accepted = count(tally.until_pooled.len(), "transaction");
                fail!("after {accepted}, the node refused one from {}: {why}", txs[0].from);
            }
            tally.until_pooled.push(sent.elapsed());
        }
        tally.last_pooled = self.started.elapsed();
        Ok(())
    }

    /// Follows the chain from `seen` until all that was sent is mined, or patience runs out.
    fn watch(&self, mut seen: Header, all_sent: impl Fn() -> bool) -> Result {
        let display = terminal::live_text();
        let (mut last_progress, mut last_block) = (Instant::now(), Instant::now());
        loop {
            let all_sent = all_sent();
            if self.args.mine && last_block.elapsed() >= MINE_EVERY {
                self.node.call(Mine { count: None, coinbase: None })?;
                last_block = Instant::now();
            }
            let head = self.node.call(GetHead {})?;
            let ids = self.txids_since(&seen, &head)?;
            seen = head;

            let mut tally = self.tally.lock();
            for id in ids {
                let Some((sent, sender)) = tally.unmined.remove(&id) else { continue };
                tally.unmined_by_sender[sender] -= 1;
                tally.until_mined.push(sent.elapsed());
                (tally.last_mined, last_progress) = (self.started.elapsed(), Instant::now());
            }
            if tally.unmined.is_empty() {
                last_progress = Instant::now();
            }
            tally.stopped |= last_progress.elapsed() > self.args.patience;
            if tally.stopped || (all_sent && tally.unmined.is_empty()) {
                return Ok(());
            }
            let (pooled, mined) = (tally.until_pooled.len(), tally.until_mined.len());
            drop(tally);
            if let Some(display) = &display {
                display.set_message(format!("{}: {pooled} pooled, {mined} mined", span(self.started.elapsed())));
            }
            thread::sleep(POLL);
        }
    }

    /// The transactions in the blocks that lead to `head` and not to `seen`, which may be on another branch.
    fn txids_since(&self, seen: &Header, head: &Header) -> Result<Vec<Hash>> {
        let fetch = |hash: Hash| match self.node.call(GetBlockByHash { hash })? {
            Some(block) => Ok(block),
            None => fail!("the node no longer has the block {hash}"),
        };
        let (mut old, mut new) = ((seen.height.0, seen.hash()), (head.height.0, head.hash()));
        let mut ids = Vec::new();
        while old != new {
            if new.0 >= old.0 {
                let block = fetch(new.1)?;
                new = (new.0 - 1, block.header.parent);
                ids.extend(block.txids);
            } else {
                old = (old.0 - 1, fetch(old.1)?.header.parent);
            }
        }
        Ok(ids)
    }
}

/// Times in milliseconds.
#[derive(Clone, Copy, Serialize)]
struct Spread {
    p50: f64,
    p90: f64,
    p99: f64,
    max: f64,
}

impl Spread {
    fn of(times: &mut [Duration]) -> Option<Self> {
        times.sort_unstable();
        let at = |percent: usize| times[(times.len() * percent).div_ceil(100) - 1].as_micros() as f64 / 1e3;
        (!times.is_empty()).then(|| Self { p50: at(50), p90: at(90), p99: at(99), max: at(100) })
    }
}

fn report(mut tally: Tally, context: &Context) -> Result {
    let mut table = Table::new(&["", ">COUNT", ">A SECOND", ">P50", ">P90", ">P99", ">MAX"]);
    let mut stage = |label: &str, times: &mut [Duration], took: Duration| {
        let rate = if times.is_empty() { 0.0 } else { (times.len() as f64 / took.as_secs_f64() * 10.0).round() / 10.0 };
        let spread = Spread::of(times);
        let shown = |ms: f64| span(Duration::from_secs_f64(ms / 1e3));
        let [p50, p90, p99, max] = spread.map(|it| [it.p50, it.p90, it.p99, it.max].map(shown)).unwrap_or_default();
        table.row(&[&label, &times.len(), &format_args!("{rate:.1}"), &p50, &p90, &p99, &max]);
        json!({"count": times.len(), "perSecond": rate, "ms": spread})
    };
    let pooled = stage("Pooled", &mut tally.until_pooled, tally.last_pooled);
    let mined = stage("Mined", &mut tally.until_mined, tally.last_mined);
    context.out.result(&json!({"pooled": pooled, "mined": mined}), table)?;
    if !tally.unmined.is_empty() {
        output::note(format_args!("Gave up waiting for a block with the last {}.", tally.unmined.len()));
    }
    Ok(())
}
