//! The peers that are synced from: real sockets and sessions over one shared store, each with a conduct of its own.

use std::collections::HashMap;
use std::num::NonZeroU64;
use std::sync::{Arc, Mutex};

use animesh::SecretKey;
use animesh_chain::Chain;
use animesh_chain::testing::Builder;
use animesh_net::{CloseReason, Handler, Net, NetConfig, Peer};
use animesh_wire::limits::{MAX_BLOCKS, MAX_PAYLOAD};
use animesh_wire::{
    ConnectionId, Encoded, Features, Hash, Head, Header, Height, Item, Kind, Message, MessageId, Object,
};
use anyhow::Result;
use tokio::sync::mpsc;

const HEADERS_PER_FRAME: usize = 720;
/// A slow peer's upload, in bytes a second.
const SLOW: Option<NonZeroU64> = NonZeroU64::new(250_000);
/// A message id that nobody reads: the frame is opened, checked against its checksum, and dropped.
const UNREAD: MessageId = MessageId(999);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conduct {
    Honest,
    /// Answers its first three requests, and then nothing.
    Stalling,
    /// Claims a great height, offers a cheap branch and unconnected headers between the true ones, and leaves one
    /// transaction out of every answer.
    Lying,
    /// Honest, at 2 Mbit/s.
    Slow,
    /// Sends transactions in frames that are not decoded, and then an empty NOTFOUND. This is for the floor.
    Opaque,
}

#[derive(Clone)]
struct Source {
    chain: Arc<Chain>,
    conduct: Conduct,
    cheap: Arc<Vec<Header>>,
    queues: Arc<Mutex<HashMap<ConnectionId, mpsc::UnboundedSender<Message>>>>,
}

pub fn net_config(chain_id: u64, genesis: Hash, name: u8) -> NetConfig {
    let mut config = NetConfig::new(Arc::new(SecretKey::from_seed(&[name; 32])), chain_id, genesis);
    config.features = config.features | Features::MESH;
    config
}

pub fn start(chain: &Arc<Chain>, conduct: Conduct, name: u8) -> Result<Net> {
    let mut config = net_config(chain.network().chain_id, chain.genesis(), name);
    config.listen = vec!["/ip4/127.0.0.1/udp/0/quic-v1".parse()?];
    config.upload_cap = SLOW.filter(|_| conduct == Conduct::Slow);
    let cheap = Builder::new(chain.network()).miner(name).empty(if conduct == Conduct::Lying { 20 } else { 0 });
    let cheap = Arc::new(cheap.iter().map(|block| *block.header()).collect());
    let net = Net::bind(config)?;
    net.serve(Arc::new(Source { chain: chain.clone(), conduct, cheap, queues: Arc::default() }));
    Ok(net)
}

impl Source {
    fn answer(&self, request: Message, number: usize) -> Result<Vec<Message>> {
        let lying = self.conduct == Conduct::Lying;
        Ok(match request {
            _ if self.conduct == Conduct::Stalling && number >= 3 => Vec::new(),
            Message::GetHeaders { .. } if lying && number == 0 => vec![Message::Headers(self.cheap[..10].to_vec())],
            Message::GetHeaders { .. } if lying && number % 3 == 2 => vec![Message::Headers(self.cheap[15..].to_vec())],
            Message::GetHeaders { mut locators, stop, max } => {
                animesh_sync::resolve_locators(&self.chain, &mut locators);
                vec![Message::Headers(self.chain.headers_after(
                    &locators,
                    stop,
                    HEADERS_PER_FRAME.min(max as usize),
                )?)]
            }
            Message::GetBlocks { hashes, .. } => {
                let blocks = hashes.iter().filter_map(|&hash| self.chain.block(hash).transpose());
                let blocks = blocks.collect::<Result<Vec<_>, _>>()?;
                let largest = blocks.iter().map(|block| Object::Block(block.clone()).size()).max().unwrap_or(1);
                blocks
                    .chunks((MAX_PAYLOAD / largest).min(MAX_BLOCKS))
                    .map(|some| Message::Blocks(some.to_vec()))
                    .collect()
            }
            Message::GetData { kind: Kind::TX, hashes, .. } => self.transactions(&hashes[usize::from(lying)..])?,
            _ => Vec::new(),
        })
    }

    fn transactions(&self, hashes: &[Hash]) -> Result<Vec<Message>> {
        let txs = hashes.iter().filter_map(|&hash| self.chain.tx(hash).transpose());
        let items = txs.map(|tx| tx.map(|tx| Item::Object(Object::Tx(tx)))).collect::<Result<Vec<_>, _>>()?;
        let per_frame = (MAX_PAYLOAD - 64) / items.iter().map(Item::size).max().unwrap_or(1);
        Ok(items.chunks(per_frame).map(|some| Message::Data { kind: Kind::TX, items: some.to_vec() }).collect())
    }

    async fn serve(self, peer: Peer, mut requests: mpsc::UnboundedReceiver<Message>) -> Result<()> {
        let mut number = 0;
        while let Some(request) = requests.recv().await {
            for reply in self.answer(request, number)? {
                peer.send_when_room(reply.encode()).await;
            }
            number += 1;
        }
        Ok(())
    }

    async fn pour(self, peer: Peer) -> Result<()> {
        for height in 1..=self.chain.tip().height().0 {
            let Some(block) = self.chain.block_at(Height(height))? else { continue };
            peer.send_when_room(Encoded { id: UNREAD, ..Message::Blocks(vec![block.clone()]).encode() }).await;
            for hashes in block.txids().chunks(512) {
                for frame in self.transactions(hashes)? {
                    peer.send_when_room(Encoded { id: UNREAD, ..frame.encode() }).await;
                }
            }
        }
        peer.send_when_room(Message::NotFound { kind: Kind::TX, hashes: Vec::new() }.encode()).await;
        Ok(())
    }
}

impl Handler for Source {
    fn head(&self) -> Head {
        let tip = self.chain.tip();
        match self.conduct {
            Conduct::Lying => Head { height: Height(1 << 40), hash: Hash::of(b"nothing") },
            _ => Head { height: tip.height(), hash: tip.hash() },
        }
    }

    fn connected(&self, peer: Peer) {
        let (source, (queue, requests)) = (self.clone(), mpsc::unbounded_channel());
        self.queues.lock().unwrap().insert(peer.id(), queue);
        tokio::spawn(async move {
            let opaque = source.conduct == Conduct::Opaque;
            let served = if opaque { source.pour(peer).await } else { source.serve(peer, requests).await };
            served.expect("the source's store can be read");
        });
    }

    fn message(&self, peer: &Peer, message: Message) {
        if matches!(message, Message::GetHeaders { .. } | Message::GetBlocks { .. } | Message::GetData { .. }) {
            _ = self.queues.lock().unwrap()[&peer.id()].send(message);
        }
    }

    fn disconnected(&self, peer: &Peer, _: CloseReason) {
        self.queues.lock().unwrap().remove(&peer.id());
    }
}
