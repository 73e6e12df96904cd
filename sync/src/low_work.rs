//! One peer's branch while it does not lead to more work than ours.
//!
//! A short one is held in memory. A long one is presynced, as in Bitcoin Core's `headerssync`: we keep only the last
//! header, whose total work is all that matters, and every [`COMMITMENT_PERIOD`]th hash as a commitment. If it turns
//! out better it is redownloaded, and a header is released only once a later one has matched a commitment. So what is
//! released is exactly what was added up: a peer cannot show work first and then feed our disk something cheap.

use std::collections::VecDeque;

use animesh_wire::{Hash, Head};

use crate::branch::{HeaderRef, Rank, head, rank};
use crate::limits::MAX_COMMITMENTS;
use crate::tuning::COMMITMENT_PERIOD;

pub(crate) struct LowWorkChain {
    /// The header before the first one in `held`. In a presync, where the branch leaves what we know.
    base: HeaderRef,
    /// The last header that came.
    tip: HeaderRef,
    held: Vec<HeaderRef>,
    commitments: VecDeque<Hash>,
    phase: Phase,
}

enum Phase {
    /// All headers are held.
    Buffer,
    /// The work is being added up.
    Presync,
    /// The branch up to `proven` is being redownloaded.
    Redownload { proven: HeaderRef },
}

/// The redownload met another header than the presync, or there is no room for more commitments.
pub(crate) struct Abandoned;

impl LowWorkChain {
    pub fn new(base: HeaderRef) -> Self {
        Self { tip: base.clone(), base, held: Vec::new(), commitments: VecDeque::new(), phase: Phase::Buffer }
    }

    pub fn base(&self) -> &HeaderRef {
        &self.base
    }

    pub fn tip(&self) -> &HeaderRef {
        &self.tip
    }

    /// The headers after [`Self::base`] that have not been released.
    pub fn held(&self) -> &[HeaderRef] {
        &self.held
    }

    /// The headers that are held although they lead to no more work.
    pub fn buffered(&self) -> usize {
        if self.is_presynced() { 0 } else { self.held.len() }
    }

    pub fn is_presynced(&self) -> bool {
        !matches!(self.phase, Phase::Buffer)
    }

    /// In a redownload, the tip that the presync reached.
    pub fn proven(&self) -> Option<&HeaderRef> {
        match &self.phase {
            Phase::Redownload { proven } => Some(proven),
            Phase::Buffer | Phase::Presync => None,
        }
    }

    /// Goes back to a held header, because the peer's branch continues from there.
    pub fn rewind_to(&mut self, to: Head) -> Option<HeaderRef> {
        if head(&self.tip) != to {
            let index = self.held.iter().rposition(|info| head(info) == to).filter(|_| !self.is_presynced())?;
            self.held.truncate(index + 1);
            self.tip = self.held[index].clone();
        }
        Some(self.tip.clone())
    }

    pub fn holds(&self, header: Head) -> bool {
        head(&self.tip) == header || self.held.iter().rev().any(|info| head(info) == header)
    }

    /// Takes the headers that follow the tip. Returns those that are now known to lead past `ours`, with their parent.
    pub fn extend(&mut self, infos: Vec<HeaderRef>, ours: Rank) -> Result<Option<(Head, Vec<HeaderRef>)>, Abandoned> {
        let Some(last) = infos.last() else { return Ok(None) };
        self.tip = last.clone();
        let released = match &self.phase {
            Phase::Buffer => {
                self.held.extend(infos);
                if rank(&self.tip) > ours { self.held.len() } else { 0 }
            }
            Phase::Presync => {
                self.commit(&infos);
                return if self.commitments.len() > MAX_COMMITMENTS { Err(Abandoned) } else { Ok(None) };
            }
            Phase::Redownload { proven } => self.confirm(head(proven), infos)?,
        };
        let released: Vec<HeaderRef> = self.held.drain(..released).collect();
        let Some(last) = released.last() else { return Ok(None) };
        let parent = head(&self.base);
        self.base = last.clone();
        Ok(Some((parent, released)))
    }

    /// Whether all its headers have been released.
    pub fn is_over(&self) -> bool {
        !self.is_presynced() && self.held.is_empty()
    }

    /// Gives up the held headers for commitments.
    pub fn start_presync(&mut self) {
        let held = std::mem::take(&mut self.held);
        self.commit(&held);
        self.phase = Phase::Presync;
    }

    /// Starts the redownload, if the presync has got past `rival`.
    pub fn redownload_if_above(&mut self, rival: Rank) -> bool {
        let redownload = matches!(self.phase, Phase::Presync) && rank(&self.tip) > rival;
        if redownload {
            self.phase = Phase::Redownload { proven: std::mem::replace(&mut self.tip, self.base.clone()) };
        }
        redownload
    }

    fn commit(&mut self, infos: &[HeaderRef]) {
        self.commitments.extend(infos.iter().filter(|info| is_committed(info)).map(|info| info.header.hash()));
    }

    /// Holds `infos`, and returns how many of the held headers a commitment now vouches for.
    fn confirm(&mut self, proven: Head, infos: Vec<HeaderRef>) -> Result<usize, Abandoned> {
        let mut confirmed = 0;
        for info in infos {
            let expected = match info.header.height {
                height if height == proven.height => Some(proven.hash),
                height if height < proven.height && is_committed(&info) => self.commitments.pop_front(),
                _ => None,
            };
            if expected.is_some_and(|hash| hash != info.header.hash()) {
                return Err(Abandoned);
            }
            if expected.is_some() || info.header.height > proven.height {
                confirmed = self.held.len() + 1;
            }
            self.held.push(info);
        }
        if self.tip.header.height >= proven.height {
            self.phase = Phase::Buffer;
        }
        Ok(confirmed)
    }
}

fn is_committed(info: &HeaderRef) -> bool {
    info.header.height.0.is_multiple_of(COMMITMENT_PERIOD)
}
