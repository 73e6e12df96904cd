//! Answering GETDATA, GETHEADERS and GETBLOCKS.
//!
//! A request costs a peer a few bytes and us up to 64 MiB, so answers are made one frame at a time, as the peer takes
//! them. Each peer has two queues, so that what it needs to follow the tip never waits behind the archive.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

use animesh_chain::StoreError;
use animesh_net::Peer;
use animesh_wire::limits::{MAX_BLOCKS, MAX_PAYLOAD};
use animesh_wire::{Bye, ByeCode, ConnectionId, Encoded, Features, Hash, Item, Kind, Lane, Message, Object, Want};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::blobs::Blobs;
use crate::keyless::SentKeys;
use crate::limits::{ARCHIVE_READERS, FRESH_READERS, MAX_WAITING, REQUEST_WEIGHT};
use crate::report::TxStatus;
use crate::shared::Shared;

/// The headers that always fit in a frame.
const HEADERS_PER_FRAME: usize = 720;
/// The room in a frame for items, once the map around them is written.
const ROOM_FOR_ITEMS: usize = MAX_PAYLOAD - 24;
/// The transactions of this many last blocks count as new.
const FRESH_BLOCKS: u64 = 4;

enum Request {
    Headers { locators: Vec<Hash>, stop: Option<Hash>, max: usize },
    Items(Wanted),
}

/// What is left of a GETDATA or GETBLOCKS.
struct Wanted {
    kind: Kind,
    want: Want,
    hashes: VecDeque<Hash>,
    /// For a GETBLOCKS, the most blocks in one answer.
    blocks_per_frame: Option<usize>,
    /// An item that was read but did not fit in the last frame.
    carried: Option<Box<Item>>,
    missing: Vec<Hash>,
}

impl Request {
    fn weight(&self) -> usize {
        REQUEST_WEIGHT
            + match self {
                Self::Headers { locators, .. } => locators.len(),
                Self::Items(wanted) => wanted.hashes.len(),
            }
    }
}

pub(crate) struct Server {
    /// Of each connection that has asked for anything.
    requests: Mutex<HashMap<ConnectionId, Arc<Requests>>>,
    /// Permits for the threads that read for peers.
    fresh_readers: Semaphore,
    archive_readers: Semaphore,
    blobs: Arc<Blobs>,
    shared: Arc<Shared>,
}

/// One peer's unanswered requests.
struct Requests {
    peer: Peer,
    fresh: Mutex<Queue>,
    bulk: Mutex<Queue>,
    /// For `fresh` and `bulk`, whose answers can overtake each other.
    sent_keys: [Mutex<SentKeys>; 2],
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Request>,
    weight: usize,
    being_served: bool,
}

impl Requests {
    fn queue(&self, lane: Lane) -> &Mutex<Queue> {
        if lane == Lane::Bulk { &self.bulk } else { &self.fresh }
    }

    fn pop(&self, lane: Lane) -> Option<Request> {
        let mut queue = self.queue(lane).lock();
        let request = queue.waiting.pop_front();
        match &request {
            Some(request) => queue.weight -= request.weight(),
            None => *queue = Queue::default(),
        }
        request
    }
}

/// A `max` as a count up to `limit`. One that is not positive sets no limit of its own.
fn at_most(max: i32, limit: usize) -> usize {
    usize::try_from(max).ok().filter(|&max| max > 0).map_or(limit, |max| max.min(limit))
}

impl Wanted {
    fn new(kind: Kind, want: Want, mut hashes: Vec<Hash>, blocks_per_frame: Option<usize>) -> Self {
        let mut seen = HashSet::with_capacity(hashes.len());
        hashes.retain(|hash| seen.insert(*hash));
        // Only those that are left count towards the queue's bound.
        hashes.shrink_to_fit();
        Self { kind, want, hashes: hashes.into(), blocks_per_frame, carried: None, missing: Vec::new() }
    }

    /// The next frame of the answer: items while there are any, then what was not found.
    fn next_frame(&mut self, server: &Server, sent: &mut SentKeys) -> Result<Option<Message>, StoreError> {
        let mut items = Vec::from_iter(self.carried.take().map(|item| *item));
        let mut size: usize = items.iter().map(Item::size).sum();
        while items.len() < self.blocks_per_frame.unwrap_or(usize::MAX)
            && let Some(hash) = self.hashes.pop_front()
        {
            let Some(item) = server.look_up(self.kind, hash, self.want)? else {
                self.missing.push(hash);
                continue;
            };
            let item = if self.want.keys { item } else { sent.shorten(item) };
            size += item.size();
            if size > ROOM_FOR_ITEMS && !items.is_empty() {
                self.carried = Some(item.into());
                break;
            }
            items.push(item);
        }
        Ok(if items.is_empty() {
            let hashes = std::mem::take(&mut self.missing);
            (!hashes.is_empty()).then_some(Message::NotFound { kind: self.kind, hashes })
        } else if self.blocks_per_frame.is_some() {
            let block = |item| if let Item::Object(Object::Block(block)) = item { Some(block) } else { None };
            Some(Message::Blocks(items.into_iter().filter_map(block).collect()))
        } else {
            Some(Message::Data { kind: self.kind, items })
        })
    }

    fn is_answered(&self) -> bool {
        self.hashes.is_empty() && self.carried.is_none() && self.missing.is_empty()
    }
}

impl Server {
    pub(crate) fn new(shared: Arc<Shared>, blobs: Arc<Blobs>) -> Self {
        let (fresh_readers, archive_readers) = (Semaphore::new(FRESH_READERS), Semaphore::new(ARCHIVE_READERS));
        Self { requests: Mutex::default(), fresh_readers, archive_readers, blobs, shared }
    }

    pub(crate) fn on_disconnected(&self, peer: ConnectionId) {
        self.requests.lock().remove(&peer);
    }

    /// Queues a request to be answered.
    pub(crate) fn on_request(self: &Arc<Self>, peer: &Peer, message: Message) {
        let (fresh, bulk, sent_keys) = Default::default();
        let empty = || Arc::new(Requests { peer: peer.clone(), fresh, bulk, sent_keys });
        let requests = self.requests.lock().entry(peer.id()).or_insert_with(empty).clone();
        let request = match message {
            Message::GetData { kind, hashes, want } => {
                let keys = want.keys || !peer.info().features.has(Features::KEYLESS_TXS);
                Request::Items(Wanted::new(kind, Want { keys, ..want }, hashes, None))
            }
            Message::GetBlocks { hashes, max } => {
                Request::Items(Wanted::new(Kind::BLOCK, Want::ALL, hashes, Some(at_most(max, MAX_BLOCKS))))
            }
            Message::GetHeaders { locators, stop, max } => {
                Request::Headers { locators, stop, max: at_most(max, HEADERS_PER_FRAME) }
            }
            _ => return,
        };
        let is_blob = matches!(request, Request::Items(Wanted { kind: Kind::BLOB, .. }));
        self.enqueue(&requests, if is_blob { Lane::Bulk } else { Lane::Fresh }, request);
    }

    fn enqueue(self: &Arc<Self>, requests: &Arc<Requests>, lane: Lane, request: Request) {
        let mut queue = requests.queue(lane).lock();
        if queue.weight + request.weight() > MAX_WAITING {
            return requests
                .peer
                .close(Bye::new(ByeCode::RATE_LIMIT, "too many requests are waiting for their answers"));
        }
        queue.weight += request.weight();
        queue.waiting.push_back(request);
        if !std::mem::replace(&mut queue.being_served, true) {
            self.shared.endpoint.spawn(self.clone().drain(requests.clone(), lane));
        }
    }

    async fn drain(self: Arc<Self>, requests: Arc<Requests>, lane: Lane) {
        while let Some(mut request) = requests.pop(lane) {
            let mut is_sorted = lane == Lane::Bulk;
            loop {
                let permit =
                    if lane == Lane::Bulk { &self.archive_readers } else { &self.fresh_readers }.acquire().await;
                let (this, asker) = (self.clone(), requests.clone());
                let step = tokio::task::spawn_blocking(move || {
                    if !is_sorted && this.is_for_the_archive(&request)? {
                        this.enqueue(&asker, Lane::Bulk, request);
                        return Ok((None, None));
                    }
                    this.answer(request, &mut asker.sent_keys[usize::from(lane == Lane::Bulk)].lock())
                });
                let (frame, rest) = match step.await {
                    Ok(Ok(step)) => step,
                    Ok(Err(error)) => return self.shared.fail(&error),
                    // It panicked. The peer's other requests are still answered.
                    Err(_) => break,
                };
                drop(permit);
                if let Some(frame) = frame
                    && !requests.peer.send_when_room(Encoded { lane, ..frame }).await
                {
                    return;
                }
                let Some(rest) = rest else { break };
                (request, is_sorted) = (rest, true);
            }
        }
    }

    /// Whether a request is for old transactions, judged by its first.
    fn is_for_the_archive(&self, request: &Request) -> Result<bool, StoreError> {
        let Request::Items(Wanted { kind: Kind::TX, hashes, .. }) = request else { return Ok(false) };
        let status = hashes.front().map(|&hash| self.shared.tx_status(hash)).transpose()?;
        Ok(matches!(status, Some(TxStatus::Mined { height }) if height.0 + FRESH_BLOCKS <= self.shared.head().height.0))
    }

    /// One frame of the answer to `request`, and what is then left of it.
    fn answer(&self, request: Request, sent: &mut SentKeys) -> Result<(Option<Encoded>, Option<Request>), StoreError> {
        let encode = |message| self.shared.endpoint.0.connections.encode(&message, 1);
        Ok(match request {
            Request::Headers { mut locators, stop, max } => {
                animesh_sync::resolve_locators(&self.shared.chain, &mut locators);
                (Some(encode(Message::Headers(self.shared.chain.headers_after(&locators, stop, max)?))), None)
            }
            Request::Items(mut wanted) => {
                let frame = wanted.next_frame(self, sent)?.map(encode);
                (frame, (!wanted.is_answered()).then_some(Request::Items(wanted)))
            }
        })
    }

    fn look_up(&self, kind: Kind, hash: Hash, want: Want) -> Result<Option<Item>, StoreError> {
        let header = || Ok::<_, StoreError>(self.shared.chain.header(hash)?.map(|info| Box::new(info.header)));
        Ok(match kind {
            Kind::TX if want.body => self.shared.chain.tx(hash)?.map(|tx| Item::Object(Object::Tx(tx))),
            Kind::TX => self.shared.chain.tx(hash)?.map(|tx| Item::TxSummary(Box::new(tx.summary()))),
            Kind::BLOCK if want.body => self.shared.chain.block(hash)?.map(|block| Item::Object(Object::Block(block))),
            Kind::BLOCK => header()?.map(Item::BlockSummary),
            Kind::HEADER => header()?.map(|header| Item::Object(Object::Header(header))),
            Kind::SHARE => self.shared.chain.share(hash)?.map(|share| Item::Object(Object::Share(share))),
            Kind::BLOB => self.blobs.look_up(hash, want),
            _ => None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_holds_no_more_than_it_counts_for() {
        let wanted = Wanted::new(Kind::TX, Want::ALL, vec![Hash::ZERO; 512], None);
        assert_eq!(wanted.hashes.capacity(), 1);
        assert!(size_of::<Request>() <= REQUEST_WEIGHT * size_of::<Hash>());
    }
}
