//! Spreading notes, by announcing and pulling so that each node fetches each once, and asking for what is not held.
//!
//! An announcement also says how far the announcer is from the note's origin. That is all the routing there is.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use animesh_guard::{SeenCache, TokenBucket};
use animesh_wire::agents::{Agents, Have, MAX_NOTE_REFS, Page};
use animesh_wire::{ConnectionId, NodeId, Topic};
use bytes::Bytes;
use rand::RngExt;

use super::{Action, Now, Router};
use crate::limits::*;
use crate::note::is_current;
use crate::{DirectoryRecord, Key, RecordError};

/// How often expired notes are swept out.
const SWEEP: Duration = Duration::from_secs(30);
/// How soon a page is looked at again when its announcers are all busy.
const RETRY: Duration = Duration::from_millis(250);
/// Pages that are asked of one peer at a time, which keeps the wait for each short.
const MAX_ASKED_PER_PEER: usize = 8;
/// Announcers that are remembered for a page.
const MAX_ANNOUNCERS: usize = 8;

/// A page that has been announced and is not held in that version.
struct Wanted {
    /// Whose share of the table it takes.
    first: ConnectionId,
    announcers: Vec<Announcer>,
    /// Who has been asked, until `due`.
    asked: Option<ConnectionId>,
    due: Instant,
}

struct Announcer {
    peer: ConnectionId,
    issued: u64,
    hops: u8,
}

/// A note that is being checked. It holds one of its sender's credits.
struct Checking {
    peer: ConnectionId,
    hops: u8,
    query: Option<u64>,
}

/// Where the answers to a FIND go.
struct Asker {
    /// `None` if we asked.
    peer: Option<ConnectionId>,
    key: Key,
    answers: u8,
}

pub(super) struct Spreading {
    own_key: Key,
    wanted: BTreeMap<Page, Wanted>,
    by_due: BTreeSet<(Instant, Page)>,
    origins: SeenCache<NodeId, TokenBucket>,
    checking: BTreeMap<u64, Checking>,
    last_job: u64,
    finds: SeenCache<u64, Asker>,
    own_finds: TokenBucket,
    /// Our pages that we have signed afresh because an older life's were about. Once each, as a peer may lie.
    superseded: BTreeSet<u8>,
    sweep: Option<Instant>,
}

impl Spreading {
    pub(super) fn new(own: NodeId) -> Self {
        Self {
            own_key: Key::node(own),
            wanted: BTreeMap::new(),
            by_due: BTreeSet::new(),
            origins: SeenCache::new(NOTE_LIFE, MAX_WANTED),
            checking: BTreeMap::new(),
            last_job: 0,
            finds: SeenCache::new(FIND_MEMORY, MAX_FINDS),
            own_finds: TokenBucket::default(),
            superseded: BTreeSet::new(),
            sweep: None,
        }
    }

    pub(super) fn next_timeout(&self) -> Option<Instant> {
        self.by_due.first().map(|&(due, _)| due).into_iter().chain(self.sweep).min()
    }
}

impl Router {
    /// Holds and announces a note of our own.
    pub fn publish(&mut self, note: DirectoryRecord, now: Now) {
        self.hold(note, None, now);
        self.announce();
    }

    /// Asks the whole network for what is listed under `key`. False if there is nobody to ask, or we ask too often.
    pub fn find(&mut self, key: Key, now: Now) -> bool {
        if self.links.is_empty() || self.notes.own_finds.take(OWN_FIND_RATE, 1, now.instant).is_err() {
            return false;
        }
        let query = self.random.random();
        self.notes.finds.insert(query, Asker { peer: None, key, answers: 0 }, now.instant);
        self.flood(None, &Agents::Find { query, key: key.0, hops: 1 });
        true
    }

    /// Whether pages have been announced of which no version is held yet.
    pub(crate) fn is_fetching(&self) -> bool {
        self.notes.wanted.keys().any(|&page| self.directory.get(page).is_none())
    }

    /// The result of an [`Action::Check`].
    pub fn handle_checked(&mut self, job: u64, result: Result<DirectoryRecord, RecordError>, now: Now) {
        let Some(Checking { peer, hops, query }) = self.notes.checking.remove(&job) else { return };
        self.return_credit(peer, Topic::AGENTS);
        let note = match result {
            Ok(note) => note,
            Err(error) => return self.actions.push_back(Action::Penalize(peer, 50, format!("it sent {error}"))),
        };
        let page = note.page();
        if !is_current(note.issued(), now.unix_ms) || page.origin == self.own {
            return;
        }
        self.hold(note.clone(), Some(peer), now);
        self.hint(page.origin, peer, hops);
        self.settle(page, peer, note.issued(), now);
        if let Some(query) = query {
            self.pass_answer_back(query, &note, hops, now);
        }
        self.announce();
    }

    fn hold(&mut self, note: DirectoryRecord, bringer: Option<ConnectionId>, now: Now) {
        let origin = note.page().origin;
        if self.directory.insert(note, bringer, now.unix_ms) {
            self.notes.origins.insert(origin, TokenBucket::default(), now.instant);
            self.notes.origins.get_mut(&origin, now.instant).and_then(|taken| taken.book(ORIGIN_RATE, 1, now.instant));
            self.notes.sweep.get_or_insert(now.instant + SWEEP);
            self.actions.push_back(Action::Changed);
        }
    }

    /// Only the origin itself can be no links from it.
    fn hint(&mut self, origin: NodeId, peer: ConnectionId, hops: u8) {
        if let Some(link) = self.links.get(&peer).filter(|_| origin != self.own) {
            self.directory.hint(origin, peer, if link.node == origin { 0 } else { hops.max(1) });
        }
    }

    fn announce(&mut self) {
        self.links.keys().copied().collect::<Vec<_>>().into_iter().for_each(|peer| self.send_directory(peer));
    }

    fn flood(&mut self, except: Option<ConnectionId>, message: &Agents) {
        self.links
            .iter_mut()
            .filter(|(peer, _)| Some(**peer) != except)
            .for_each(|(_, link)| link.queue(message.clone()));
        self.announce();
    }

    fn queue(&mut self, peer: ConnectionId, message: Agents) {
        if let Some(link) = self.links.get_mut(&peer) {
            link.queue(message);
            self.send_directory(peer);
        }
    }

    /// Sends what waits for `peer`, then what it has not been told of, then FINDs and answers, as far as its credit goes.
    pub(super) fn send_directory(&mut self, peer: ConnectionId) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        while link.channel(Topic::AGENTS).is_some_and(|channel| channel.has_credit()) {
            let news = || {
                let (serials, pages): (Vec<_>, _) =
                    self.directory.news(link.told, self.own).take(MAX_NOTE_REFS).unzip();
                link.told = *serials.last()?;
                Some(Agents::Have(pages))
            };
            let Some(message) = link.outbox.pop_front().or_else(news).or_else(|| link.findings.pop_front()) else {
                return;
            };
            link.channel(Topic::AGENTS).into_iter().for_each(|channel| channel.spend());
            self.actions.push_back(Action::Send(peer, animesh_wire::Message::Agents(message)));
        }
    }

    pub(super) fn on_have(&mut self, peer: ConnectionId, pages: Vec<Have>, now: Now) {
        for Have { page, issued, hops } in pages {
            let held = self.directory.get(page).map(DirectoryRecord::issued);
            if page.number >= MAX_PAGES || !is_current(issued, now.unix_ms) {
                continue;
            }
            self.hint(page.origin, peer, hops);
            if held.is_some_and(|held| held >= issued) {
                continue;
            }
            if page.origin == self.own {
                if self.notes.superseded.insert(page.number) {
                    self.actions.push_back(Action::Supersede { page: page.number, issued });
                }
            } else if held.is_some() || self.directory.has_room_for(peer, now.unix_ms) {
                self.want(page, Announcer { peer, issued, hops }, now);
            }
        }
        self.return_credit(peer, Topic::AGENTS);
    }

    fn want(&mut self, page: Page, announcer: Announcer, now: Now) {
        if let Some(Wanted { announcers, .. }) = self.notes.wanted.get_mut(&page) {
            announcers.retain(|other| other.peer != announcer.peer);
            announcers.truncate(MAX_ANNOUNCERS - 1);
            return announcers.push(announcer);
        }
        let Some(link) = self.links.get_mut(&announcer.peer) else { return };
        let share = if self.notes.wanted.len() < MAX_WANTED { MAX_WANTED_PER_PEER } else { RESERVED_WANTED };
        if link.wanted < share {
            link.wanted += 1;
            let wanted = Wanted { first: announcer.peer, announcers: vec![announcer], asked: None, due: now.instant };
            self.notes.wanted.insert(page, wanted);
            self.ask(page, now);
        }
    }

    /// Asks the first announcer of `page` that is not busy, or gives the page up when none is left.
    fn ask(&mut self, page: Page, now: Now) {
        let Some(wanted) = self.notes.wanted.get_mut(&page) else { return };
        self.notes.by_due.remove(&(wanted.due, page));
        if let Some(link) = wanted.asked.take().and_then(|peer| self.links.get_mut(&peer)) {
            link.asked.retain(|&other| other != page);
        }
        // The directory may have filled up while the page waited.
        let is_held = self.directory.get(page).is_some();
        wanted.announcers.retain(|Announcer { peer, .. }| {
            self.links.contains_key(peer) && (is_held || self.directory.has_room_for(*peer, now.unix_ms))
        });
        if wanted.announcers.is_empty() {
            self.links.entry(wanted.first).and_modify(|link| link.wanted -= 1);
            self.notes.wanted.remove(&page);
            return;
        }
        let is_free = |peer| self.links.get(&peer).is_some_and(|link| link.asked.len() < MAX_ASKED_PER_PEER);
        let free = wanted.announcers.iter().map(|announcer| announcer.peer).find(|&peer| is_free(peer));
        let turn =
            free.and_then(|peer| Some((peer, self.links.get_mut(&peer)?))).ok_or(RETRY).and_then(|(peer, link)| {
                let taken = self.notes.origins.get_mut(&page.origin, now.instant);
                taken.and_then(|taken| taken.wait_for(ORIGIN_RATE, 1, now.instant)).map_or(Ok(()), Err)?;
                link.notes.take(NOTE_RATE, 1, now.instant).map_err(|wait| wait.max(RETRY))?;
                link.asked.push(page);
                Ok((peer, WANT_TIMEOUT + link.rtt))
            });
        wanted.asked = turn.ok().map(|(peer, _)| peer);
        wanted.due = now.instant + turn.map_or_else(|wait| wait, |(_, patience)| patience);
        self.notes.by_due.insert((wanted.due, page));
        if let Some(peer) = wanted.asked {
            self.queue(peer, Agents::Want(vec![page]));
        }
    }

    /// `peer` has brought the version `issued` of `page`. Its announcers become ways to the origin.
    fn settle(&mut self, page: Page, peer: ConnectionId, issued: u64, now: Now) {
        let Some(wanted) = self.notes.wanted.get_mut(&page) else { return };
        let served: Vec<_> =
            wanted.announcers.extract_if(.., |other| other.issued <= issued || other.peer == peer).collect();
        for Announcer { peer, hops, .. } in served {
            self.hint(page.origin, peer, hops);
        }
        self.ask(page, now);
        // Its turn is free for the next page that waits.
        let offers =
            |wanted: &Wanted| wanted.asked.is_none() && wanted.announcers.iter().any(|other| other.peer == peer);
        let mut waiting = self.notes.by_due.iter().take(64).map(|&(_, page)| page);
        if let Some(next) = waiting.find(|page| self.notes.wanted.get(page).is_some_and(offers)) {
            self.ask(next, now);
        }
    }

    pub(super) fn forget_announcer(&mut self, peer: ConnectionId, now: Now) {
        let asked = self.notes.wanted.iter().filter(|(_, wanted)| wanted.asked == Some(peer));
        asked.map(|(&page, _)| page).collect::<Vec<_>>().into_iter().for_each(|page| self.ask(page, now));
    }

    pub(super) fn on_want(&mut self, peer: ConnectionId, pages: Vec<Page>, now: Instant) {
        for page in pages {
            if let Some(note) = self.directory.get(page).map(|note| note.bytes().clone())
                && self.links.get_mut(&peer).is_some_and(|link| link.served.take(SERVE_RATE, 1, now).is_ok())
            {
                let hops = self.directory.distance(page.origin, self.own);
                self.queue(peer, Agents::Record { note, hops, query: None });
            }
        }
        self.return_credit(peer, Topic::AGENTS);
    }

    /// A note is checked only if we asked its sender for a page, or if it answers a FIND that we passed on.
    pub(super) fn on_note(&mut self, peer: ConnectionId, note: Bytes, hops: u8, query: Option<u64>, now: Now) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        let is_expected = match query {
            None => !link.asked.is_empty(),
            Some(query) => {
                self.notes.finds.get_mut(&query, now.instant).is_some_and(|asker| asker.answers < MAX_ANSWERS)
                    && link.answers.take(NOTE_RATE, 1, now.instant).is_ok()
            }
        };
        if !is_expected {
            return self.return_credit(peer, Topic::AGENTS);
        }
        if query.is_none() {
            // Each request pays for one check, whatever the note turns out to be.
            link.asked.remove(0);
        }
        self.notes.last_job += 1;
        self.notes.checking.insert(self.notes.last_job, Checking { peer, hops, query });
        self.actions.push_back(Action::Check { job: self.notes.last_job, note });
    }

    pub(super) fn on_find(&mut self, peer: ConnectionId, query: u64, key: Key, hops: u8, now: Now) {
        self.return_credit(peer, Topic::AGENTS);
        let is_allowed = self.notes.finds.get_mut(&query, now.instant).is_none()
            && self.links.get_mut(&peer).is_some_and(|link| link.finds.take(FIND_RATE, 1, now.instant).is_ok());
        if !is_allowed {
            return;
        }
        self.notes.finds.insert(query, Asker { peer: Some(peer), key, answers: 0 }, now.instant);
        let is_for_us = key == self.notes.own_key;
        let answers: Vec<_> = match is_for_us {
            true => self.directory.pages_of(self.own).take(1).cloned().collect(),
            false => self.directory.pages_with(key).filter(|note| note.page().origin == self.own).cloned().collect(),
        };
        for note in answers {
            self.queue(peer, Agents::Record { note: note.bytes().clone(), hops: 0, query: Some(query) });
        }
        if hops < MAX_HOPS && !is_for_us {
            self.flood(Some(peer), &Agents::Find { query, key: key.0, hops: hops + 1 });
        }
    }

    fn pass_answer_back(&mut self, query: u64, note: &DirectoryRecord, hops: u8, now: Now) {
        let answers =
            |asker: &&mut Asker| asker.key == Key::node(note.page().origin) || note.keys().any(|key| key == asker.key);
        let Some(asker) = self.notes.finds.get_mut(&query, now.instant).filter(answers) else { return };
        asker.answers = asker.answers.saturating_add(1);
        match asker.peer {
            Some(peer) => self.queue(
                peer,
                Agents::Record { note: note.bytes().clone(), hops: hops.saturating_add(1), query: Some(query) },
            ),
            None => self.actions.push_back(Action::Changed),
        }
    }

    pub(super) fn notes_timeout(&mut self, now: Now) {
        while let Some(&(_, page)) = self.notes.by_due.first().filter(|(due, _)| *due <= now.instant) {
            // Whoever was asked has had their turn.
            if let Some(Wanted { announcers, asked, .. }) = self.notes.wanted.get_mut(&page) {
                announcers.retain(|announcer| Some(announcer.peer) != *asked);
            }
            self.ask(page, now);
        }
        if self.notes.sweep.is_some_and(|due| due <= now.instant) {
            if self.directory.expire(now.unix_ms) {
                self.actions.push_back(Action::Changed);
            }
            self.notes.sweep = (self.directory.len() > 0).then_some(now.instant + SWEEP);
        }
    }
}
