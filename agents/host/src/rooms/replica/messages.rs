//! Writing, receiving and reading messages.

use animesh_store::{Access, Fault};
use bytes::Bytes;

use super::Replica;
use crate::card::AgentKey;
use crate::limits::MAX_ROOM_PAGE_BYTES;
use crate::rooms::RoomMessage;
use crate::rooms::envelope::{Header, Opened, epoch_of};
use crate::rooms::epoch::{MemberId, Removal};
use crate::rooms::tables::{Logged, Sender, Stored, Tables, Writing, log_key, message_key};

impl Replica {
    fn sender(&mut self, id: MemberId) -> &mut Sender {
        self.head.senders.entry(id).or_default()
    }

    /// Logs a message of the agent's own, and gives its envelope and how it reads.
    pub fn send(
        &mut self,
        tables: &mut Writing<'_>,
        agent: &AgentKey,
        text: String,
        now_ms: u64,
    ) -> Result<(Bytes, RoomMessage), Fault> {
        let (sender, epoch) = (self.head.me, self.latest().number);
        let (last, from) = (self.latest().last_of(sender).unwrap_or(0), self.agent_id(epoch, sender));
        let header = Header { epoch, sender, seq: self.sender(sender).have.max(last) + 1, written: epoch };
        let envelope = header.seal(self.id, agent, [self.latest_key(); 2], &text);
        self.keep(tables, header, envelope.clone(), Some(text.clone()), now_ms)?;
        Ok((envelope, RoomMessage { seq: self.head.last, from, text, missed: 0 }))
    }

    /// Signs the agent's messages that the latest epoch has voided again, for that epoch.
    pub(super) fn resend(&mut self, tables: &mut Writing<'_>, agent: &AgentKey) -> Result<(), Fault> {
        let (sender, epoch) = (self.head.me, self.latest().number);
        let Sender { have, logged, .. } = *self.sender(sender);
        for position in self.positions_after(tables, sender, have)? {
            let Logged { seq, text, time, written, .. } = tables.log.require(log_key(self.id, position))?;
            // An agent that was behind meant it for those who had been added by then.
            let mut epochs = self.epochs.values().map(|(_, epoch)| epoch);
            let written = epochs.rfind(|it| it.number <= written || it.issued <= time).unwrap_or(self.first()).number;
            let header = Header { epoch, sender, seq, written };
            let keys = [self.latest_key(), &self.epochs[&written].0];
            let envelope = header.seal(self.id, agent, keys, &text.unwrap_or_default());
            self.keep(tables, header, envelope, None, time)?;
        }
        self.sender(sender).have = have.max(logged);
        Ok(())
    }

    /// Takes out of the log what a member wrote after its removal, and was shown here before that was known.
    pub(super) fn retract(&mut self, tables: &mut Writing<'_>, removed: &Removal) -> Result<(), Fault> {
        for position in self.positions_after(tables, removed.id, removed.last)? {
            let mut logged = tables.log.require(log_key(self.id, position))?;
            self.head.bytes -= logged.text.take().map_or(0, |text| text.len()) as u64;
            tables.log.put(log_key(self.id, position), &logged)?;
        }
        Ok(())
    }

    /// Where the log has the messages of `sender` whose numbers are above `seq`, in order.
    fn positions_after(&self, tables: &Writing<'_>, sender: MemberId, seq: u64) -> Result<Vec<u64>, Fault> {
        let (mut positions, mut lowest) = (Vec::new(), self.head.senders.get(&sender).map_or(0, |it| it.logged + 1));
        for position in (self.head.trimmed + 1..=self.head.last).rev() {
            if lowest.saturating_sub(1) <= seq {
                break;
            }
            let logged = tables.log.require(log_key(self.id, position))?;
            if logged.sender == sender {
                lowest = logged.seq;
                positions.extend((logged.seq > seq).then_some(position));
            }
        }
        positions.reverse();
        Ok(positions)
    }

    /// Whether `epoch` is the one in which this number of this sender is valid, as far as is known here.
    pub(super) fn admits(&self, epoch: u32, sender: MemberId, seq: u64) -> bool {
        let start = self.epochs.get(&epoch).and_then(|(_, epoch)| epoch.member(sender));
        let end = || self.epochs.get(&(epoch + 1)).and_then(|(_, next)| next.last_of(sender));
        start.is_some_and(|member| member.last < seq) && (epoch == self.latest().number || Some(seq) <= end())
    }

    fn open(&self, envelope: Bytes) -> Option<(Opened, Bytes)> {
        let (key, _) = self.epochs.get(&epoch_of(&envelope)?)?;
        Some((Opened::new(self.id, key, &envelope)?, envelope))
    }

    /// Takes in what a topic has brought, in any order. Gives the senders of those that came before their turn.
    pub fn receive_live(
        &mut self,
        tables: &mut Writing<'_>,
        envelopes: &[Bytes],
        now_ms: u64,
    ) -> Result<Vec<MemberId>, Fault> {
        let is_current = |envelope: &&Bytes| self.is_joined() && epoch_of(envelope) == Some(self.latest().number);
        let mut opened = Vec::from_iter(envelopes.iter().filter(is_current).filter_map(|it| self.open(it.clone())));
        let (mut early, mut before) = (Vec::new(), usize::MAX);
        // Each pass keeps the order of arrival. The second takes what was overtaken, in the order of its numbers.
        while opened.len() < before {
            before = opened.len();
            for (message, envelope) in opened.drain(..) {
                let Header { sender, seq, .. } = message.header;
                match self.head.senders.get(&sender).is_some_and(|sender| seq > sender.have + 1) {
                    true => early.push((message, envelope)),
                    false => self.take(tables, &message, envelope, now_ms)?,
                }
            }
            early.sort_by_key(|(message, _)| message.header.seq);
            std::mem::swap(&mut opened, &mut early);
        }
        Ok(opened.iter().map(|(message, _)| message.header.sender).collect())
    }

    /// Takes in what a member has passed on, in order.
    pub(super) fn receive(&mut self, tables: &mut Writing<'_>, envelopes: &[Bytes], now_ms: u64) -> Result<(), Fault> {
        for envelope in envelopes {
            if let Some((message, envelope)) = self.open(envelope.clone()) {
                self.take(tables, &message, envelope, now_ms)?;
            }
        }
        Ok(())
    }

    /// Keeps a message if it is its sender's next, is valid in its epoch, and is signed.
    fn take(&mut self, tables: &mut Writing<'_>, message: &Opened, envelope: Bytes, now_ms: u64) -> Result<(), Fault> {
        let Header { epoch, sender, seq, written } = message.header;
        if self.head.senders.get(&sender).is_none_or(|sender| seq != sender.have + 1)
            || !self.admits(epoch, sender, seq)
        {
            return Ok(());
        }
        let is_signed = self.epochs[&epoch].1.member(sender).is_some_and(|it| message.is_by(&self.cards[&it.card]));
        let key = self.epochs.get(&written).map(|(key, _)| key);
        // The key of an epoch in a hole is still to come.
        if !is_signed || (key.is_none() && written > self.first().number) {
            return Ok(());
        }
        let text = key.and_then(|key| message.text(key));
        self.keep(tables, message.header, envelope, text, now_ms)
    }

    fn agent_id(&self, epoch: u32, sender: MemberId) -> String {
        self.epochs[&epoch].1.member(sender).map(|member| self.cards[&member.card].agent_id()).unwrap_or_default()
    }

    /// Stores a message, and logs it unless an earlier copy was.
    fn keep(
        &mut self,
        tables: &mut Writing<'_>,
        Header { epoch, sender, seq, written }: Header,
        envelope: Bytes,
        text: Option<String>,
        time: u64,
    ) -> Result<(), Fault> {
        let (key, logged) = (message_key(self.id, sender, seq), self.sender(sender).logged);
        let earlier = tables.messages.get(key)?;
        let mut position = earlier.as_ref().map(|earlier| earlier.position);
        if seq > logged {
            self.head.last += 1;
            self.head.bytes += text.as_ref().map_or(0, String::len) as u64;
            let (from, missed) = (self.agent_id(epoch, sender), seq - logged - 1);
            tables
                .log
                .put(log_key(self.id, self.head.last), &Logged { sender, seq, from, text, missed, time, written })?;
            (position, self.sender(sender).logged) = (Some(self.head.last), seq);
        }
        if let Some(position) = position {
            self.head.bytes += envelope.len() as u64;
            self.head.bytes -= earlier.map_or(0, |earlier| earlier.envelope.len()) as u64;
            tables.messages.put(key, &Stored { position, envelope })?;
        }
        self.sender(sender).have = seq;
        self.trim(tables)
    }

    fn trim(&mut self, tables: &mut Writing<'_>) -> Result<(), Fault> {
        while self.head.bytes > self.max_bytes {
            self.head.trimmed += 1;
            let position = self.head.trimmed;
            let Logged { sender, seq, text, .. } = tables.log.require(log_key(self.id, position))?;
            tables.log.remove(log_key(self.id, position))?;
            self.head.bytes -= text.map_or(0, |text| text.len()) as u64;
            let key = message_key(self.id, sender, seq);
            if let Some(stored) = tables.messages.get(key)?.filter(|stored| stored.position == position) {
                tables.messages.remove(key)?;
                self.head.bytes -= stored.envelope.len() as u64;
                self.head.senders.entry(sender).and_modify(|sender| sender.trimmed = sender.trimmed.max(seq));
            }
        }
        Ok(())
    }

    /// Up to `limit` messages whose `seq` is above `after`.
    pub fn read(&self, tables: &Tables<impl Access>, after: u64, limit: usize) -> Result<Vec<RoomMessage>, Fault> {
        let (mut page, mut bytes, mut missed) =
            (Vec::new(), 0, self.head.trimmed.saturating_sub(after.max(self.head.start)));
        for before in after.max(self.head.trimmed)..self.head.last {
            if page.len() >= limit || bytes >= MAX_ROOM_PAGE_BYTES {
                break;
            }
            let logged = tables.log.require(log_key(self.id, before + 1))?;
            missed = missed.saturating_add(logged.missed);
            if let Logged { from, text: Some(text), .. } = logged {
                bytes += text.len();
                page.push(RoomMessage { seq: before + 1, from, text, missed: std::mem::take(&mut missed) });
            }
        }
        Ok(page)
    }
}
