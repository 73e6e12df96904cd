//! The batches that a named topic keeps: to answer requests, and for peers that join it.

use std::collections::VecDeque;
use std::time::Instant;

use animesh_wire::Batch;

use crate::tuning::OBJECT_OVERHEAD;

/// What a message costs in memory beside its bytes.
const MESSAGE_OVERHEAD: usize = 64;

struct Kept {
    /// Its entry in the topic's log.
    number: u64,
    batch: Batch,
    added: Instant,
}

fn weight(batch: &Batch) -> usize {
    batch.size() + OBJECT_OVERHEAD + MESSAGE_OVERHEAD * batch.entries().len()
}

#[derive(Default)]
pub(crate) struct Recent {
    kept: VecDeque<Kept>,
    pub bytes: usize,
    /// Those that were published here and have reached no peer: their numbers, sizes and times.
    unsent: VecDeque<(u64, usize, Instant)>,
    unsent_bytes: usize,
}

impl Recent {
    /// Returns the batch's weight.
    pub fn push(&mut self, number: u64, batch: Batch, is_unsent: bool, now: Instant) -> usize {
        let weight = weight(&batch);
        self.bytes += weight;
        if is_unsent {
            self.unsent.push_back((number, weight, now));
            self.unsent_bytes += weight;
        }
        self.kept.push_back(Kept { number, batch, added: now });
        weight
    }

    pub fn get(&self, number: u64) -> Option<&Batch> {
        self.kept.binary_search_by_key(&number, |kept| kept.number).ok().map(|at| &self.kept[at].batch)
    }

    pub fn batches(&self) -> impl Iterator<Item = &Batch> {
        self.kept.iter().map(|kept| &kept.batch)
    }

    /// When the oldest came.
    pub fn oldest(&self) -> Option<Instant> {
        self.kept.front().map(|kept| kept.added)
    }

    /// Drops the oldest, and returns its number and its weight.
    pub fn pop(&mut self) -> Option<(u64, usize)> {
        let Kept { number, batch, .. } = self.kept.pop_front()?;
        self.mark_sent(number);
        self.bytes -= weight(&batch);
        if self.kept.is_empty() {
            *self = Self::default();
        }
        Some((number, weight(&batch)))
    }

    /// A peer has been sent the batch of entry `number`, or has it.
    pub fn mark_sent(&mut self, number: u64) {
        let at = self.unsent.binary_search_by_key(&number, |&(number, ..)| number).ok();
        self.unsent_bytes -= at.and_then(|at| self.unsent.remove(at)).map_or(0, |(_, bytes, _)| bytes);
    }

    /// The bytes that have reached no peer, and when the oldest of them was published.
    pub fn unsent(&self) -> Option<(usize, Instant)> {
        self.unsent.front().map(|&(.., added)| (self.unsent_bytes, added))
    }
}
