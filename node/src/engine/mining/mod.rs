//! The built-in miner: on demand, or steadily at a rate that costs almost nothing.

mod pace;

use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_chain::{FullBlock, Target, Template, solve};
use animesh_sync::Locator;
use animesh_wire::{Address, Hash, Header, HeaderFields, Object, Share};
use tokio::sync::broadcast::error::RecvError;
use tracing::{info, warn};

use self::pace::Throttle;
use super::{Engine, unix_ms};
use crate::{Error, Event};

/// How long the miner works on one template, and how often the steady one wakes.
const SLICE: Duration = Duration::from_millis(200);
/// Hashes between two looks at the clock.
const HASHES_PER_LOOK: u64 = 4096;
/// Empty blocks that are mined on demand in one commit.
const MAX_BATCH: u64 = 1024;
/// How long the steady miner rests when a block of its own is refused.
const AFTER_REFUSAL: Duration = Duration::from_secs(5);

/// A first nonce that other miners are unlikely to try, and that JSON readers hold exactly.
pub(super) fn random_nonce() -> u64 {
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

impl Engine {
    pub(crate) fn coinbase(&self) -> Address {
        self.config.coinbase.unwrap_or(self.key.address())
    }

    /// Adds `count` blocks to the best chain, as fast as one core can, unless that would make blocks too hard to go on.
    pub(crate) async fn mine(self: &Arc<Self>, mut count: u64, coinbase: Address) -> Result<Header, Error> {
        let _turn = match self.config.network.retarget {
            Some(_) if count > 1 => Some(self.mining_many.lock().await),
            _ => None,
        };
        let most = pace::most_at_once(&self.config.network, self.chain.tip().next_theta(&self.config.network));
        if count > most {
            return Err(Error::TooManyBlocks { count, most });
        }
        // A slice at a time, so that a caller who goes away ends the mining.
        while count > 0 {
            count -= self.blocking(move |engine| engine.mine_slice(count, coinbase)).await?;
        }
        Ok(self.head())
    }

    /// Mines for a moment, and says how many of the `wanted` blocks that gave.
    fn mine_slice(self: &Arc<Self>, wanted: u64, coinbase: Address) -> Result<u64, Error> {
        let _alone = self.mining.lock();
        if self.is_stopping() {
            return Err(Error::Stopped);
        }
        let (network, mut parent) = (&self.config.network, self.chain.tip());
        let template = self.chain.template(coinbase, unix_ms());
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
        Ok(if self.import_own(blocks)? { count } else { 0 })
    }

    /// Imports blocks that were mined here, and says whether they became the best chain.
    pub(super) fn import_own(self: &Arc<Self>, blocks: Vec<FullBlock>) -> Result<bool, Error> {
        let imported = self.import(blocks)?;
        let locator = Locator::read(&self.chain);
        self.sync(|syncer, now| syncer.handle_tip(locator, now));
        match imported.refused {
            Some(refused) => Err(refused.rule.into()),
            None => Ok(imported.tip.is_some()),
        }
    }

    /// Mines until the node stops. A block of ours can be refused for no lasting reason, as when the clock has been
    /// set back to before the head, so that is only a pause.
    pub(super) async fn mine_steadily(self: Arc<Self>) {
        loop {
            let result = match self.config.network.retarget {
                Some(retarget) => self.mine_on_time(Duration::from_millis(retarget.block_time_ms)).await,
                None => self.mine_what_waits().await,
            };
            let Err(error @ Error::Rejected(_)) = result else { return };
            warn!("mining pauses for {AFTER_REFUSAL:?}, because our own block was refused: {error}");
            tokio::time::sleep(AFTER_REFUSAL).await;
        }
    }

    fn may_mine(&self) -> bool {
        !self.sync_status().syncing && self.config.mine_until.is_none_or(|last| self.head().height < last)
    }

    /// On a network without a block time: one block whenever a transaction is ready for it.
    async fn mine_what_waits(self: &Arc<Self>) -> Result<(), Error> {
        let mut events = self.subscribe();
        loop {
            let has_work = |engine: &Arc<Self>| Ok(!engine.chain.template(engine.coinbase(), unix_ms()).txs.is_empty());
            while self.may_mine() && self.blocking(has_work).await? {
                events = events.resubscribe();
                let head = self.mine(1, self.coinbase()).await?;
                info!(height = %head.height, hash = %head.hash().short(), "mined a block");
            }
            // The pause ends the wait of a transaction that came while we were catching up.
            let news = async {
                while !matches!(events.recv().await, Ok(Event::Tx(_) | Event::Head(_)) | Err(RecvError::Lagged(_))) {}
            };
            match self.chain.pool_stats().count {
                0 => news.await,
                _ => _ = tokio::time::timeout(5 * SLICE, news).await,
            }
        }
    }

    async fn mine_on_time(self: &Arc<Self>, block_time: Duration) -> Result<(), Error> {
        let mut slices = tokio::time::interval(SLICE.min(block_time / 4).max(Duration::from_millis(1)));
        slices.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut throttle = Throttle::new(&self.config.network, block_time, self.config.hash_rate, Instant::now());
        let mut last = Hash::ZERO;
        loop {
            slices.tick().await;
            let (tip, may_mine, now) = (self.chain.tip(), self.may_mine(), Instant::now());
            if std::mem::replace(&mut last, tip.hash()) != tip.hash() || !may_mine {
                throttle.restart(now);
            }
            if may_mine {
                let budget = throttle.rate(tip.next_theta(&self.config.network), now) * slices.period().as_secs_f64();
                self.blocking(move |engine| engine.try_nonces(budget.ceil() as u64)).await?;
            }
        }
    }

    /// Tries `budget` nonces on a fresh template. Near misses are relayed as shares.
    fn try_nonces(self: &Arc<Self>, budget: u64) -> Result<(), Error> {
        let template: Template = self.chain.template(self.coinbase(), unix_ms());
        let (target, mut block) = (template.target(), None);
        search(&template.fields, template.share_target(), budget, Instant::now() + SLICE, |header| {
            if target.is_met_by(header.hash()) {
                block = template.seal(header);
                return false;
            }
            let share = Object::Share(Share::of_header(&header));
            if self.admit(&share, None).is_ok() {
                self.relay(share);
            }
            true
        });
        // The tip may have moved between the look at the height and the making of the template.
        let Some(block) = block.filter(|block| self.config.mine_until.is_none_or(|last| block.header().height <= last))
        else {
            return Ok(());
        };
        let (header, txs, shares) = (*block.header(), block.txs.len(), block.shares.len());
        if self.import_own(vec![block])? {
            info!(height = %header.height, hash = %header.hash().short(), txs, shares, "mined a block");
        }
        Ok(())
    }
}
