//! One peer's branch while it does not lead to more work than ours.
//!
//! A short one is held in memory. Of a long one we keep only the last header, whose total work is all that matters,
//! and every [`MARK_EVERY`]th hash. If it turns out better it is read again, and a header is let through only once a
//! later one has matched a mark. Since a hash commits to all its ancestors, what is let through is exactly what was
//! added up: a peer cannot show work first and then feed our disk something cheap.

use std::collections::VecDeque;

use animesh_wire::{Hash, Head};

use crate::branch::{Link, Rank, head, rank};
use crate::limits::MAX_MARKS;
use crate::tuning::MARK_EVERY;

pub(crate) struct Reading {
    /// The header before the first one in `held`. In the first pass, where the branch leaves what we know.
    base: Link,
    /// The last header that was read.
    tip: Link,
    held: Vec<Link>,
    marks: VecDeque<Hash>,
    pass: Pass,
}

enum Pass {
    /// All headers are held.
    Short,
    /// The work is being added up.
    First,
    /// The branch up to `proven` is being read again.
    Second { proven: Link },
}

/// The second pass met another header than the first, or there is no room for more marks.
pub(crate) struct Abandoned;

impl Reading {
    pub fn new(base: Link) -> Self {
        Self { tip: base.clone(), base, held: Vec::new(), marks: VecDeque::new(), pass: Pass::Short }
    }

    pub fn base(&self) -> &Link {
        &self.base
    }

    pub fn tip(&self) -> &Link {
        &self.tip
    }

    /// The headers after [`Self::base`] that have not been let through.
    pub fn held(&self) -> &[Link] {
        &self.held
    }

    /// The headers that are held although they lead to no more work.
    pub fn weak_headers(&self) -> usize {
        if self.is_long() { 0 } else { self.held.len() }
    }

    pub fn is_long(&self) -> bool {
        !matches!(self.pass, Pass::Short)
    }

    /// In the second pass, the tip that the first one reached.
    pub fn proven(&self) -> Option<&Link> {
        match &self.pass {
            Pass::Second { proven } => Some(proven),
            Pass::Short | Pass::First => None,
        }
    }

    /// Goes back to a held header, because the peer's branch continues from there.
    pub fn rewind_to(&mut self, to: Head) -> Option<Link> {
        if head(&self.tip) != to {
            let index = self.held.iter().rposition(|link| head(link) == to).filter(|_| !self.is_long())?;
            self.held.truncate(index + 1);
            self.tip = self.held[index].clone();
        }
        Some(self.tip.clone())
    }

    pub fn holds(&self, header: Head) -> bool {
        head(&self.tip) == header || self.held.iter().rev().any(|link| head(link) == header)
    }

    /// Takes the headers that follow the tip. Returns those that are now known to lead past `ours`, with their parent.
    pub fn extend(&mut self, links: Vec<Link>, ours: Rank) -> Result<Option<(Head, Vec<Link>)>, Abandoned> {
        let Some(last) = links.last() else { return Ok(None) };
        self.tip = last.clone();
        let released = match &self.pass {
            Pass::Short => {
                self.held.extend(links);
                if rank(&self.tip) > ours { self.held.len() } else { 0 }
            }
            Pass::First => {
                self.mark(&links);
                return if self.marks.len() > MAX_MARKS { Err(Abandoned) } else { Ok(None) };
            }
            Pass::Second { proven } => self.confirm(head(proven), links)?,
        };
        let released: Vec<Link> = self.held.drain(..released).collect();
        let Some(last) = released.last() else { return Ok(None) };
        let parent = head(&self.base);
        self.base = last.clone();
        Ok(Some((parent, released)))
    }

    /// Whether all that was read has been let through, so that the peer's next headers need no reading.
    pub fn is_over(&self) -> bool {
        !self.is_long() && self.held.is_empty()
    }

    /// Gives up the held headers for marks.
    pub fn make_long(&mut self) {
        let held = std::mem::take(&mut self.held);
        self.mark(&held);
        self.pass = Pass::First;
    }

    /// Starts the second pass, if the first has got past `rival`.
    pub fn reread_if_above(&mut self, rival: Rank) -> bool {
        let reread = matches!(self.pass, Pass::First) && rank(&self.tip) > rival;
        if reread {
            self.pass = Pass::Second { proven: std::mem::replace(&mut self.tip, self.base.clone()) };
        }
        reread
    }

    fn mark(&mut self, links: &[Link]) {
        self.marks.extend(links.iter().filter(|link| is_marked(link)).map(|link| link.header.hash()));
    }

    /// Holds `links`, and returns how many of the held headers a mark now vouches for.
    fn confirm(&mut self, proven: Head, links: Vec<Link>) -> Result<usize, Abandoned> {
        let mut confirmed = 0;
        for link in links {
            let expected = match link.header.height {
                height if height == proven.height => Some(proven.hash),
                height if height < proven.height && is_marked(&link) => self.marks.pop_front(),
                _ => None,
            };
            if expected.is_some_and(|hash| hash != link.header.hash()) {
                return Err(Abandoned);
            }
            if expected.is_some() || link.header.height > proven.height {
                confirmed = self.held.len() + 1;
            }
            self.held.push(link);
        }
        if self.tip.header.height >= proven.height {
            self.pass = Pass::Short;
        }
        Ok(confirmed)
    }
}

fn is_marked(link: &Link) -> bool {
    link.header.height.0.is_multiple_of(MARK_EVERY)
}
