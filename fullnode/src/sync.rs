//! Driving the sync machine: its requests, its checks on the workers, and its imports.
//!
//! The machine never reads the disk. What it needs of the store is read first, outside its lock.

use std::sync::Arc;

use animesh_chain::{Chain, FullBlock};
use animesh_guard::{Driven, Now, unix_ms};
use animesh_p2p::workers::{self, Priority};
use animesh_sync::{Action, Locator, Lookup, Stored, Syncer};
use animesh_wire::{ConnectionId, Item, Message};
use tokio::runtime::RuntimeFlavor;
use tracing::warn;

use crate::error::ChainError;
use crate::import::Importer;
use crate::relay::Relay;
use crate::report::SyncStatus;
use crate::shared::Shared;

type Machine = Syncer<Arc<Chain>>;

pub(crate) struct SyncDriver {
    pub(crate) machine: Driven<Machine>,
    pub(crate) importer: Importer,
    relay: Arc<Relay>,
    shared: Arc<Shared>,
}

impl SyncDriver {
    pub(crate) fn new(shared: Arc<Shared>, relay: Arc<Relay>, importer: Importer) -> Self {
        let chain = &shared.chain;
        let syncer = Syncer::new(chain.network().clone(), chain.clone(), Locator::read(chain), rand::random());
        Self { machine: Driven::new(syncer, Syncer::poll_timeout), importer, relay, shared }
    }

    pub(crate) async fn run(self: Arc<Self>) {
        self.machine.run_timer(|| self.step(Machine::handle_timeout)).await;
    }

    pub(crate) fn status(&self) -> SyncStatus {
        let (status, height) = (self.machine.read(Machine::status), self.shared.head().height);
        let target = if status.syncing { status.target.max(height) } else { height };
        let animesh_sync::Status { syncing, blocks_per_second, out_of_reach, .. } = status;
        SyncStatus { syncing, height, target, blocks_per_second, out_of_reach }
    }

    /// Answers `lookup`. While that waits for the disk, other threads take over the runtime's tasks, if it has several.
    pub(crate) fn find_stored(&self, lookup: &Lookup) -> Stored {
        let (chain, runtime) = (&self.shared.chain, &self.shared.endpoint.0.tasks.runtime);
        lookup.without_reading(chain.tip()).unwrap_or_else(|| match runtime.runtime_flavor() {
            RuntimeFlavor::CurrentThread => lookup.read(chain),
            _ => tokio::task::block_in_place(|| lookup.read(chain)),
        })
    }

    pub(crate) fn on_message(self: &Arc<Self>, from: ConnectionId, message: Message) {
        let stored = self.find_stored(&Lookup::of_message(&message));
        self.step(|syncer, now| syncer.handle_message(from, message, stored, now));
    }

    /// Returns the items that are not for sync.
    pub(crate) fn on_data(self: &Arc<Self>, from: ConnectionId, items: Vec<Item>) -> Vec<Item> {
        let stored = self.find_stored(&Lookup::of_items(&items));
        self.step(|syncer, now| syncer.handle_data(from, items, stored, now))
    }

    /// Imports blocks that were mined here, and says whether they became the best chain.
    pub(crate) fn import_own(self: &Arc<Self>, blocks: Vec<FullBlock>) -> Result<bool, ChainError> {
        let imported = self.importer.import(blocks)?;
        let locator = Locator::read(&self.shared.chain);
        self.step(|syncer, now| syncer.handle_tip(locator, now));
        match imported.refused {
            Some(refused) => Err(refused.rule.into()),
            None => Ok(imported.tip.is_some()),
        }
    }

    /// Gives the machine an event, and does what it asks. Requests go out under its lock, which keeps them in order.
    pub(crate) fn step<T>(self: &Arc<Self>, event: impl FnOnce(&mut Machine, Now) -> T) -> T {
        let (endpoint, mut after) = (&self.shared.endpoint.0, Vec::new());
        let (result, status, has_changed) = self.machine.step(|syncer, instant| {
            let result = event(syncer, Now { instant, unix_ms: unix_ms() });
            while let Some(action) = syncer.poll_action() {
                match action {
                    Action::Send(peer, message) => endpoint.connections.send(&[peer], &message),
                    action => after.push(action),
                }
            }
            let status = syncer.status();
            (result, status, self.shared.set_syncing(status.syncing))
        });
        after.into_iter().for_each(|action| self.carry_out(action));
        if has_changed {
            self.relay.update_pressure();
            if status.syncing {
                endpoint.peers.step(|manager, now| manager.handle_behind(now));
            } else if let Some(height) = status.out_of_reach {
                // A withheld branch comes up between any two honest blocks, so only the end of a download is a warning.
                warn!(
                    "stopped at block {}: there are headers up to {height}, but no peer serves the next block; \
                     if they all prune, add a peer that does not",
                    status.height
                );
            }
        }
        result
    }

    fn carry_out(self: &Arc<Self>, action: Action) {
        let this = self.clone();
        match action {
            Action::Verify { job, txs, urgent } => {
                workers::spawn(if urgent { Priority::Urgent } else { Priority::Normal }, move || {
                    let verify = || txs.into_iter().map(|tx| this.shared.chain.verify_tx(tx)).collect();
                    if this.shared.check_running().is_ok() {
                        match workers::catch_panic(verify) {
                            Some(results) => this.step(|syncer, now| syncer.handle_verified(job, results, now)),
                            None => this.step(|syncer, now| syncer.handle_failed(job, now)),
                        }
                    }
                });
            }
            Action::Import { job, blocks } => {
                let import = move || match workers::catch_panic(|| this.importer.import(blocks)) {
                    Some(Ok(imported)) => {
                        let locator = Locator::read(&this.shared.chain);
                        this.step(|syncer, now| syncer.handle_imported(job, &imported, locator, now));
                    }
                    // The node is stopping.
                    Some(Err(_)) => {}
                    None => this.step(|syncer, now| syncer.handle_failed(job, now)),
                };
                self.shared.endpoint.0.tasks.runtime.spawn_blocking(import);
            }
            Action::Delivered(peer) => self.shared.endpoint.report_delivery(peer),
            Action::Penalize { peer, points, reason } => self.shared.report(peer, points, &reason),
            Action::Send(..) => {}
        }
    }
}
