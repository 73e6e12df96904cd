//! Nameplates and mailboxes, in memory, with a note of what the disk lacks.
//!
//! A nameplate is part of its mailbox, and a mailbox lives exactly while a side claims it or has it open. So neither
//! can be left behind by the other, and what a side does after a reconnect finds the same place or none.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

use super::names::{Names, Serial};
use super::outbox::Reply;
use super::store::{Changes, Key};
use super::usage::{Mood, Usage};
use crate::admission::{Origin, OriginCounts};
use crate::limits::{
    MAX_BYTES_PER_ADDRESS, MAX_LISTENERS_PER_SIDE, MAX_MAILBOX_BYTES, MAX_MAILBOXES, MAX_MESSAGES, MAX_STORED_BYTES,
    MAX_UNCOMMITTED, SMALL_MAILBOX,
};

const ENDINGS: Key = (0, 0);

/// Numbers connections.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct ClientId(pub(super) u64);

/// Who sent a command, and when.
pub(super) struct Requester<'a> {
    pub(super) app: &'a str,
    pub(super) side: &'a str,
    pub(super) origin: Option<Origin>,
    pub(super) max_mailboxes: usize,
    pub(super) now: Instant,
}

/// How far a side has come with a claim, or with an open.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Hold {
    #[default]
    Never,
    Held,
    Ended,
}

#[derive(Default, Serialize, Deserialize)]
struct Side {
    name: Box<str>,
    claim: Hold,
    open: Hold,
    /// Whether it has never added a message. Format 1 did not say, so its sides count as having added one.
    #[serde(default)]
    is_silent: bool,
}

#[derive(Serialize, Deserialize)]
struct Record {
    app: Box<str>,
    id: Box<str>,
    nameplate: Option<Box<str>>,
    sides: Vec<Side>,
    mood: Mood,
    maker: Option<Origin>,
}

struct Mailbox {
    record: Record,
    /// Each with the address that it counts against, which is forgotten at a restart.
    messages: Vec<(Reply, Option<Origin>)>,
    bytes: usize,
    /// Each with whether it is of the first side.
    listeners: Vec<(ClientId, bool)>,
    /// Connections of the second side that have claimed the nameplate, and have not ended or closed the mailbox.
    second_claimants: usize,
    last_used: Instant,
}

impl Mailbox {
    fn side(&mut self, name: &str) -> Option<&mut Side> {
        self.record.sides.iter_mut().find(|side| &*side.name == name)
    }

    fn is_first(&self, name: &str) -> bool {
        self.record.sides.first().is_some_and(|side| &*side.name == name)
    }

    /// Whether a new side may take the second place: it is free, or its side has no connection and never added a
    /// message, like a receiver that typed the wrong number. The side that made the mailbox never gives way.
    fn has_room(&self) -> bool {
        let is_connected = self.second_claimants > 0 || self.listeners.iter().any(|&(_, is_first)| !is_first);
        self.record.sides.get(1).is_none_or(|second| second.is_silent && !is_connected)
    }
}

pub(super) struct State {
    mailboxes: BTreeMap<Serial, Mailbox>,
    apps: HashMap<Box<str>, Names>,
    last_serial: Serial,
    endings: BTreeMap<Mood, u64>,
    bytes: usize,
    bytes_of: OriginCounts,
    mailboxes_of: OriginCounts,
    rng: StdRng,
    changes: Changes,
    /// Mailboxes whose records are written with the next batch, once however often they changed.
    changed: BTreeSet<Serial>,
}

impl State {
    pub(super) fn new(seed: [u8; 32]) -> Self {
        Self {
            mailboxes: BTreeMap::new(),
            apps: HashMap::new(),
            last_serial: 0,
            endings: BTreeMap::new(),
            bytes: 0,
            bytes_of: OriginCounts::default(),
            mailboxes_of: OriginCounts::default(),
            rng: StdRng::from_seed(seed),
            changes: Changes::new(),
            changed: BTreeSet::new(),
        }
    }

    /// Takes in a stored row. Rows come in the order of their keys. `None` if it makes no sense.
    pub(super) fn restore(&mut self, key: Key, row: &str, now: Instant) -> Option<()> {
        match key {
            ENDINGS => self.endings = serde_json::from_str(row).ok()?,
            (serial, 0) => self.insert(serial, serde_json::from_str(row).ok()?, now),
            (serial, number) => {
                let mailbox = self.mailboxes.get_mut(&serial).filter(|it| it.messages.len() + 1 == number as usize)?;
                mailbox.messages.push((row.into(), None));
                mailbox.bytes += row.len();
                self.bytes += row.len();
            }
        }
        Some(())
    }

    pub(super) fn has_changes(&self) -> bool {
        !self.changes.is_empty() || !self.changed.is_empty()
    }

    pub(super) fn take_changes(&mut self) -> Changes {
        for serial in std::mem::take(&mut self.changed) {
            self.changes.insert((serial, 0), self.mailboxes.get(&serial).map(|mailbox| row(&mailbox.record)));
        }
        std::mem::take(&mut self.changes)
    }

    pub(super) fn usage(&self) -> Usage {
        let moods = self.endings.iter().map(|(mood, &count)| (format!("{mood:?}").to_lowercase(), count)).collect();
        let nameplates = self.apps.values().map(|app| app.nameplates().len()).sum();
        Usage { connections: 0, nameplates, mailboxes: self.mailboxes.len(), bytes: self.bytes, moods }
    }

    pub(super) fn nameplates(&self, app: &str) -> Option<impl ExactSizeIterator<Item = &str> + use<'_>> {
        Some(self.apps.get(app)?.nameplates().keys().map(|nameplate| &**nameplate))
    }

    pub(super) fn free_nameplate(&mut self, app: &str) -> String {
        self.apps.get(app).unwrap_or(&Names::default()).free_nameplate(&mut self.rng)
    }

    /// Gives the id of the nameplate's mailbox and, to its second side, what to pass to [`Self::stop_claiming`].
    pub(super) fn claim(
        &mut self,
        requester: &Requester<'_>,
        nameplate: &str,
    ) -> Result<(&str, Option<Serial>), &'static str> {
        let serial = match self.apps.get(requester.app).and_then(|app| app.nameplates().get(nameplate)) {
            Some(&serial) => serial,
            None => {
                let id = hex::encode(self.rng.random::<[u8; 12]>());
                self.create(requester, &id, Some(nameplate))?
            }
        };
        let mailbox = self.enter(serial, requester, |side| match side.claim {
            Hold::Ended => Err("reclaimed"),
            _ => Ok(&mut side.claim),
        })?;
        let is_second = !mailbox.is_first(requester.side);
        mailbox.second_claimants += usize::from(is_second);
        Ok((&mailbox.record.id, is_second.then_some(serial)))
    }

    /// A connection that claimed as the second side has ended, or has closed the mailbox.
    pub(super) fn stop_claiming(&mut self, serial: Option<Serial>) {
        if let Some(mailbox) = serial.and_then(|serial| self.mailboxes.get_mut(&serial)) {
            mailbox.second_claimants -= 1;
        }
    }

    /// Subscribes `client`, and gives the messages so far.
    pub(super) fn open(
        &mut self,
        requester: &Requester<'_>,
        id: &str,
        client: ClientId,
    ) -> Result<(Serial, impl Iterator<Item = &Reply> + use<'_>), &'static str> {
        let serial = match self.apps.get(requester.app).and_then(|app| app.mailboxes.get(id)) {
            Some(&serial) => serial,
            None => self.create(requester, id, None)?,
        };
        let mailbox = self.enter(serial, requester, |side| Ok(&mut side.open))?;
        let is_first = mailbox.is_first(requester.side);
        if mailbox.listeners.iter().filter(|(_, of_first)| *of_first == is_first).count() >= MAX_LISTENERS_PER_SIDE {
            return Err("this side has too many connections to the mailbox; close one");
        }
        mailbox.listeners.push((client, is_first));
        Ok((serial, mailbox.messages.iter().map(|(message, _)| message)))
    }

    /// Stores `message`, and gives those who are to get it.
    pub(super) fn add(
        &mut self,
        requester: &Requester<'_>,
        serial: Serial,
        message: Reply,
    ) -> Result<impl Iterator<Item = ClientId> + use<'_>, &'static str> {
        self.check_disk()?;
        let mailbox = self.mailboxes.get_mut(&serial).ok_or("the mailbox has been closed")?;
        let size = message.len();
        let room = if mailbox.bytes + size <= SMALL_MAILBOX { MAX_STORED_BYTES } else { MAX_STORED_BYTES / 2 };
        if mailbox.messages.len() >= MAX_MESSAGES || mailbox.bytes + size > MAX_MAILBOX_BYTES {
            return Err("the mailbox is full");
        } else if !self.bytes_of.has_room(requester.origin, size, MAX_BYTES_PER_ADDRESS) {
            return Err("your address has too many messages stored; close a mailbox");
        } else if self.bytes + size > room {
            return Err("the server is full; try again later");
        }
        self.bytes_of.add(requester.origin, size);
        self.bytes += size;
        mailbox.bytes += size;
        if mailbox.side(requester.side).is_some_and(|side| std::mem::take(&mut side.is_silent)) {
            self.changed.insert(serial);
        }
        mailbox.messages.push((message.clone(), requester.origin));
        self.changes.insert((serial, mailbox.messages.len() as u32), Some(message));
        Ok(mailbox.listeners.iter().map(|&(client, _)| client))
    }

    pub(super) fn stop_listening(&mut self, serial: Serial, client: ClientId, now: Instant) {
        if let Some(mailbox) = self.mailboxes.get_mut(&serial) {
            mailbox.listeners.retain(|&(other, _)| other != client);
            mailbox.last_used = now;
        }
    }

    pub(super) fn release(&mut self, requester: &Requester<'_>, nameplate: &str) {
        let serial = self.apps.get(requester.app).and_then(|app| app.nameplates().get(nameplate)).copied();
        self.leave(serial, requester, None);
    }

    /// Closes the mailbox for this side, and ends its claim too.
    pub(super) fn close(&mut self, requester: &Requester<'_>, id: &str, mood: Mood) {
        let serial = self.apps.get(requester.app).and_then(|app| app.mailboxes.get(id)).copied();
        self.leave(serial, requester, Some(mood));
    }

    /// Removes the mailboxes that nobody has used or listened to for `idle`.
    pub(super) fn prune(&mut self, idle: Duration, now: Instant) {
        let is_idle = |it: &Mailbox| it.listeners.is_empty() && now.saturating_duration_since(it.last_used) >= idle;
        for serial in Vec::from_iter(self.mailboxes.iter().filter(|(_, it)| is_idle(it)).map(|(&serial, _)| serial)) {
            self.remove(serial, Some(Mood::Pruney));
        }
    }

    fn check_disk(&self) -> Result<(), &'static str> {
        match self.changes.len() + self.changed.len() < MAX_UNCOMMITTED {
            true => Ok(()),
            false => Err("the server's disk is not keeping up; try again later"),
        }
    }

    fn create(&mut self, requester: &Requester<'_>, id: &str, nameplate: Option<&str>) -> Result<Serial, &'static str> {
        self.check_disk()?;
        if !self.mailboxes_of.has_room(requester.origin, 1, requester.max_mailboxes) {
            return Err("your address holds too many nameplates and mailboxes; close one, or wait");
        } else if self.mailboxes.len() >= MAX_MAILBOXES {
            return Err("the server is full; try again later");
        }
        let (app, id, nameplate) = (requester.app.into(), id.into(), nameplate.map(Into::into));
        let record =
            Record { app, id, nameplate, sides: Vec::with_capacity(2), mood: Mood::Happy, maker: requester.origin };
        self.insert(self.last_serial + 1, record, requester.now);
        Ok(self.last_serial)
    }

    fn insert(&mut self, serial: Serial, record: Record, now: Instant) {
        let app = self.apps.entry(record.app.clone()).or_default();
        app.mailboxes.insert(record.id.clone(), serial);
        if let Some(nameplate) = &record.nameplate {
            app.add_nameplate(nameplate, serial);
        }
        self.mailboxes_of.add(record.maker, 1);
        let (messages, listeners) = (Vec::new(), Vec::new());
        self.mailboxes
            .insert(serial, Mailbox { record, messages, bytes: 0, listeners, second_claimants: 0, last_used: now });
        self.last_serial = serial;
    }

    /// Makes the requester one of the mailbox's two sides, and has it take the hold that `choose` picks.
    fn enter(
        &mut self,
        serial: Serial,
        requester: &Requester<'_>,
        choose: impl FnOnce(&mut Side) -> Result<&mut Hold, &'static str>,
    ) -> Result<&mut Mailbox, &'static str> {
        let mailbox = self.mailboxes.get_mut(&serial).ok_or("the mailbox has been closed")?;
        if mailbox.side(requester.side).is_none() && mailbox.has_room() {
            mailbox.record.sides.truncate(1);
            mailbox.record.sides.push(Side { name: requester.side.into(), is_silent: true, ..Side::default() });
        }
        let Some(side) = mailbox.side(requester.side) else {
            if std::mem::replace(&mut mailbox.record.mood, Mood::Crowded) != Mood::Crowded {
                self.changed.insert(serial);
            }
            return Err("crowded");
        };
        if std::mem::replace(choose(side)?, Hold::Held) != Hold::Held {
            self.changed.insert(serial);
        }
        mailbox.last_used = requester.now;
        Ok(mailbox)
    }

    /// Ends the client's claim and, given a mood, its open. Someone who is not one of the sides changes nothing.
    fn leave(&mut self, serial: Option<Serial>, requester: &Requester<'_>, mood: Option<Mood>) {
        let Some((serial, mailbox)) = serial.and_then(|serial| Some((serial, self.mailboxes.get_mut(&serial)?))) else {
            return;
        };
        let Some(side) = mailbox.side(requester.side) else { return };
        if side.claim == Hold::Held {
            side.claim = Hold::Ended;
        }
        if let Some(mood) = mood {
            side.open = Hold::Ended;
            mailbox.record.mood = mailbox.record.mood.max(mood);
        }
        mailbox.last_used = requester.now;
        self.changed.insert(serial);

        let Record { sides, nameplate, .. } = &mut mailbox.record;
        if sides.iter().any(|side| side.claim == Hold::Held) {
            return;
        }
        if let Some((app, nameplate)) = self.apps.get_mut(requester.app).zip(nameplate.take()) {
            app.remove_nameplate(&nameplate);
        }
        if sides.iter().all(|side| side.open != Hold::Held) {
            let closed = sides.iter().filter(|side| side.open == Hold::Ended).count();
            self.remove(serial, [None, Some(Mood::Lonely), Some(Mood::Happy)][closed.min(2)]);
        }
    }

    /// Removes a mailbox, and counts it under `mood` or a worse one. One that nobody opened has no mood.
    fn remove(&mut self, serial: Serial, mood: Option<Mood>) {
        let Some(Mailbox { record, messages, bytes, .. }) = self.mailboxes.remove(&serial) else { return };
        if let Some(app) = self.apps.get_mut(&record.app) {
            app.mailboxes.remove(&record.id);
            if let Some(nameplate) = &record.nameplate {
                app.remove_nameplate(nameplate);
            }
            if app.mailboxes.is_empty() {
                self.apps.remove(&record.app);
            }
        }
        self.mailboxes_of.subtract(record.maker, 1);
        self.bytes -= bytes;
        for (number, (message, origin)) in (1..).zip(messages) {
            self.bytes_of.subtract(origin, message.len());
            self.changes.insert((serial, number), None);
        }
        self.changed.insert(serial);
        if let Some(mood) = mood {
            *self.endings.entry(mood.max(record.mood)).or_default() += 1;
            self.changes.insert(ENDINGS, Some(row(&self.endings)));
        }
    }
}

fn row(value: &impl Serialize) -> Arc<str> {
    serde_json::to_string(value).expect("records hold only text, lists and addresses").into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn requester(address: Option<u8>) -> Requester<'static> {
        let origin = address.and_then(|last| Origin::of([192, 0, 2, last].into()));
        Requester { app: "app", side: "a", origin, max_mailboxes: 64, now: Instant::now() }
    }

    /// Adds `message` to a new mailbox until it is refused, and gives how often it was not, and why it was.
    fn fill(state: &mut State, requester: &Requester<'_>, message: &Reply) -> (usize, &'static str) {
        let serial = state.create(requester, &state.last_serial.to_string(), None).unwrap();
        (0..).find_map(|count| Some((count, state.add(requester, serial, message.clone()).err()?))).unwrap()
    }

    #[test]
    fn large_mailboxes_leave_half_of_the_room_to_small_ones() {
        let (mut state, large, small) = (State::new([0; 32]), "x".repeat(1 << 20).into(), "x".repeat(32 << 10).into());
        assert_eq!(fill(&mut state, &requester(None), &"".into()), (MAX_MESSAGES, "the mailbox is full"));
        let of_one_address = [(); 3].map(|()| fill(&mut state, &requester(Some(1)), &large));
        assert!(matches!(of_one_address, [(8, _), (8, _), (0, why)] if why.contains("your address")));
        while fill(&mut state, &requester(None), &large).0 > 0 {}
        assert_eq!((state.bytes, fill(&mut state, &requester(Some(2)), &small).0), (MAX_STORED_BYTES / 2, 4));
        while fill(&mut state, &requester(None), &small).0 > 0 {}
        assert_eq!(state.bytes, MAX_STORED_BYTES);
    }

    #[test]
    fn mailboxes_are_bounded_and_so_is_what_waits_for_the_disk() {
        let (mut state, requester) = (State::new([0; 32]), requester(None));
        let refusal = (0..).find_map(|n| state.claim(&requester, &n.to_string()).err());
        assert_eq!((state.changed.len(), refusal.unwrap().contains("disk")), (MAX_UNCOMMITTED, true));
        state.changed.clear();
        let refusal = (MAX_UNCOMMITTED..).find_map(|n| state.claim(&requester, &n.to_string()).err());
        assert_eq!((state.mailboxes.len(), refusal.unwrap().contains("full")), (MAX_MAILBOXES, true));
    }
}
