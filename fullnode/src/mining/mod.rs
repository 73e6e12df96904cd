//! The built-in miner: on demand, or steadily at a rate that costs almost nothing.

mod pace;
mod templates;

use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_chain::{FullBlock, Target, Template, solve};
use animesh_guard::unix_ms;
use animesh_wire::{Address, Hash, Header, HeaderFields, Object, Share};
use parking_lot::Mutex;
use tokio::sync::broadcast::error::RecvError;
use tracing::{info, warn};

use self::pace::Throttle;
pub(crate) use self::templates::WorkTemplates;
use crate::error::ChainError;
use crate::relay::Relay;
use crate::report::Event;
use crate::shared::Shared;
use crate::sync::SyncDriver;

/// How long the miner works on one template, and how often the steady one wakes.
const SLICE: Duration = Duration::from_millis(200);
/// Hashes between two looks at the clock.
const HASHES_PER_LOOK: u64 = 4096;
/// Empty blocks that are mined on demand in one commit.
const MAX_BATCH: u64 = 1024;
/// How long the steady miner rests when a block of its own is refused.
const AFTER_REFUSAL: Duration = Duration::from_secs(5);

/// A first nonce that other miners are unlikely to try, and that JSON readers hold exactly.
fn random_nonce() -> u64 {
    rand::random_range(1 << 32..1 << 52)
}

/// Tries at most `budget` nonces, until `deadline`. Hands over each header that meets `target`, until told to stop.
fn search(
    fields: &HeaderFields,
    target: Target,
    budget: u64,
    deadline: Instant,
    mut found: impl FnMut(Header) -> bool,
) {
    let mut nonce = random_nonce();
    let end = nonce.saturating_add(budget);
    while nonce < end {
        let look = end.min(nonce + HASHES_PER_LOOK);
        match solve(fields, target, nonce..look) {
            Some(header) if found(header) => nonce = header.nonce + 1,
            Some(_) => return,
            None => nonce = look,
        }
        if Instant::now() >= deadline {
            return;
        }
    }
}

fn first_solution(fields: &HeaderFields, deadline: Instant) -> Option<Header> {
    let mut solution = None;
    search(fields, Target::of(fields.theta_micro), u64::MAX, deadline, |header| {
        solution = Some(header);
        false
    });
    solution
}

pub struct Miner {
    pub templates: Arc<WorkTemplates>,
    /// Held while mining on demand, so that two calls do not build rival blocks.
    slice: Mutex<()>,
    /// Held through a whole call for several blocks where the difficulty moves, so that the next call sees what it did.
    burst: tokio::sync::Mutex<()>,
    sync: Arc<SyncDriver>,
    relay: Arc<Relay>,
    shared: Arc<Shared>,
}

impl Miner {
    pub(crate) fn new(
        shared: Arc<Shared>,
        relay: Arc<Relay>,
        sync: Arc<SyncDriver>,
        templates: Arc<WorkTemplates>,
    ) -> Self {
        Self { templates, slice: Mutex::default(), burst: Default::default(), sync, relay, shared }
    }

    /// Who is paid unless a caller says otherwise.
    pub fn coinbase(&self) -> Address {
        self.shared.config.coinbase
    }

    /// A fresh template for an outside miner, whose nonce is a good one to start from, and its id.
    pub fn get_work(&self, coinbase: Address) -> (Hash, Arc<Template>) {
        let mut template = self.shared.chain.template(coinbase, unix_ms());
        template.fields.nonce = random_nonce();
        self.templates.insert(template)
    }

    /// Imports a solved template, and says whether it is the new head.
    pub fn submit_work(&self, template: &Template, header: Header) -> Result<bool, ChainError> {
        self.sync.import_own(Vec::from_iter(template.seal(header)))
    }

    /// Adds `count` blocks to the best chain, as fast as one core can, unless that would make blocks too hard to go on.
    pub async fn mine(self: &Arc<Self>, mut count: u64, coinbase: Address) -> Result<Header, ChainError> {
        let _alone = match self.shared.chain.network().retarget {
            Some(_) if count > 1 => Some(self.burst.lock().await),
            _ => None,
        };
        let most = pace::most_at_once(
            self.shared.chain.network(),
            self.shared.chain.tip().next_theta(self.shared.chain.network()),
        );
        if count > most {
            return Err(ChainError::TooManyBlocks { count, most });
        }
        // A slice at a time, so that a caller who goes away ends the mining.
        while count > 0 {
            let this = self.clone();
            count -= self.shared.blocking(move || this.mine_slice(count, coinbase)).await?;
        }
        Ok(self.shared.head())
    }

    /// Mines for a moment, and says how many of the `wanted` blocks that gave.
    fn mine_slice(&self, wanted: u64, coinbase: Address) -> Result<u64, ChainError> {
        let _alone = self.slice.lock();
        self.shared.check_running()?;
        let (network, mut parent) = (self.shared.chain.network(), self.shared.chain.tip());
        let template = self.shared.chain.template(coinbase, unix_ms());
        let deadline = Instant::now() + SLICE;
        let Some(first) = first_solution(&template.fields, deadline).and_then(|header| template.seal(header)) else {
            return Ok(0);
        };
        let batch = if template.txs.is_empty() && template.shares.is_empty() { wanted.min(MAX_BATCH) } else { 1 };
        let mut blocks = vec![first];
        while (blocks.len() as u64) < batch
            && let Ok(info) = parent.child(network, *blocks[blocks.len() - 1].header())
            && let Some(header) = first_solution(&info.next_fields(network, coinbase, unix_ms()), deadline)
        {
            blocks.extend(FullBlock::empty(header));
            parent = info;
        }
        let count = blocks.len() as u64;
        Ok(if self.sync.import_own(blocks)? { count } else { 0 })
    }

    /// Mines until the node stops. A block of ours can be refused for no lasting reason, as when the clock has been
    /// set back to before the head, so that is only a pause.
    pub(crate) async fn run(self: Arc<Self>) {
        loop {
            let result = match self.shared.chain.network().retarget {
                Some(retarget) => self.mine_on_time(Duration::from_millis(retarget.block_time_ms)).await,
                None => self.mine_what_waits().await,
            };
            let Err(error @ ChainError::Rejected(_)) = result else { return };
            warn!("mining pauses for {AFTER_REFUSAL:?}, because our own block was refused: {error}");
            tokio::time::sleep(AFTER_REFUSAL).await;
        }
    }

    fn may_mine(&self) -> bool {
        !self.shared.is_syncing() && self.shared.config.mine_until.is_none_or(|last| self.shared.head().height < last)
    }

    /// On a network without a block time: one block whenever a transaction is ready for it.
    async fn mine_what_waits(self: &Arc<Self>) -> Result<(), ChainError> {
        let mut events = self.shared.events.subscribe();
        loop {
            let has_work = || {
                let shared = self.shared.clone();
                self.shared
                    .blocking(move || Ok(!shared.chain.template(shared.config.coinbase, unix_ms()).txs.is_empty()))
            };
            while self.may_mine() && has_work().await? {
                events = events.resubscribe();
                let head = self.mine(1, self.shared.config.coinbase).await?;
                info!(height = %head.height, hash = %head.hash().short(), "mined a block");
            }
            // The pause ends the wait of a transaction that came while we were catching up.
            let news = async {
                while !matches!(events.recv().await, Ok(Event::Tx(_) | Event::Head(_)) | Err(RecvError::Lagged(_))) {}
            };
            match self.shared.chain.mempool_stats().count {
                0 => news.await,
                _ => _ = tokio::time::timeout(5 * SLICE, news).await,
            }
        }
    }

    async fn mine_on_time(self: &Arc<Self>, block_time: Duration) -> Result<(), ChainError> {
        let mut slices = tokio::time::interval(SLICE.min(block_time / 4).max(Duration::from_millis(1)));
        slices.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut throttle =
            Throttle::new(self.shared.chain.network(), block_time, self.shared.config.hash_rate, Instant::now());
        let mut last = Hash::ZERO;
        loop {
            slices.tick().await;
            let (tip, may_mine, now) = (self.shared.chain.tip(), self.may_mine(), Instant::now());
            if std::mem::replace(&mut last, tip.hash()) != tip.hash() || !may_mine {
                throttle.restart(now);
            }
            if may_mine {
                let budget =
                    throttle.rate(tip.next_theta(self.shared.chain.network()), now) * slices.period().as_secs_f64();
                let this = self.clone();
                self.shared.blocking(move || this.try_nonces(budget.ceil() as u64)).await?;
            }
        }
    }

    /// Tries `budget` nonces on a fresh template. Near misses are relayed as shares.
    fn try_nonces(&self, budget: u64) -> Result<(), ChainError> {
        let template: Template = self.shared.chain.template(self.shared.config.coinbase, unix_ms());
        let (target, mut block) = (template.target(), None);
        search(&template.fields, template.share_target(), budget, Instant::now() + SLICE, |header| {
            if target.is_met_by(header.hash()) {
                block = template.seal(header);
                return false;
            }
            let share = Object::Share(Share::of_header(&header));
            if self.relay.admit(&share, None).is_ok() {
                self.relay.publish(share);
            }
            true
        });
        // The tip may have moved between the look at the height and the making of the template.
        let Some(block) =
            block.filter(|block| self.shared.config.mine_until.is_none_or(|last| block.header().height <= last))
        else {
            return Ok(());
        };
        let (header, txs, shares) = (*block.header(), block.txs.len(), block.shares.len());
        if self.sync.import_own(vec![block])? {
            info!(height = %header.height, hash = %header.hash().short(), txs, shares, "mined a block");
        }
        Ok(())
    }
}
