//! What an agent's named streams have in common: answering, finding the other agent, proving who calls, and frames.

use std::io::{self, ErrorKind};

use animesh_overlay::Stream;
use animesh_wire::{Hash, NodeId};
use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tracing::{debug, warn};

use crate::card::{AgentKey, Card, mxp_id_of};
use crate::context::HostContext;
use crate::directory::Entry;
use crate::error::HostError;
use crate::roster::unique;

/// Nodes that are tried for an agent that has moved and is still listed where it was.
const MAX_NODES: usize = 3;

/// An agent, with its proof that it speaks from one node to another. The circuit proves the nodes.
pub(crate) struct Caller {
    pub card: Card,
    pub proof: Bytes,
}

impl Caller {
    /// `domain` says which protocol the proof is for, `nodes` are the calling and the called one, and `to` is the agent.
    pub fn new(domain: &[u8], agent: &AgentKey, nodes: [NodeId; 2], to: Hash) -> Self {
        Self { card: agent.card().clone(), proof: agent.sign(&Self::signed_bytes(domain, nodes, to)).into() }
    }

    pub fn is_proven(&self, domain: &[u8], nodes: [NodeId; 2], to: Hash) -> bool {
        self.card.has_signed(&Self::signed_bytes(domain, nodes, to), &self.proof)
    }

    fn signed_bytes(domain: &[u8], [calling, called]: [NodeId; 2], to: Hash) -> Vec<u8> {
        [domain, &calling.0, &called.0, &to.0].concat()
    }
}

/// Listens on `protocol`, and runs `answer` for each stream until the endpoint stops.
pub(crate) fn answer_all<F: Future<Output = io::Result<()>> + Send + 'static>(
    cx: &HostContext,
    protocol: &'static str,
    answer: impl Fn(Stream) -> F + Send + 'static,
) {
    let endpoint = cx.endpoint.clone();
    match cx.overlay.listen(protocol) {
        Ok(mut listener) => cx.endpoint.spawn(async move {
            while let Some(stream) = listener.accept().await {
                let (node, answering) = (stream.remote_id().short(), answer(stream));
                endpoint.spawn(async move {
                    if let Err(why) = answering.await {
                        debug!("a stream of {protocol} from node {node} has ended: {why}");
                    }
                });
            }
        }),
        Err(why) if why.kind() == ErrorKind::NotConnected => {}
        Err(why) => warn!("the agents cannot be called on {protocol}: {why}"),
    }
}

/// The card that the agent `from` means by `text`: a contact's, that of an agent of this node, or one in the directory.
pub(crate) async fn resolve(cx: &HostContext, from: &str, text: &str) -> Result<Option<Card>, HostError> {
    if let Some(card) = cx.roster.resolve(from, text)? {
        return Ok(Some(card));
    }
    let id = text.trim().parse().map_or_else(|_| text.trim().to_owned(), |key| mxp_id_of(key).to_string());
    let listed = cx.overlay.find(&id).await.into_iter();
    unique(listed.filter_map(|it| if let Entry::Hosted(card) = it.entry { Some(card) } else { None }).collect(), text)
}

/// Tries `talk` at each node that may have the agent `identity`, until it succeeds. It last called from `hint`.
pub(crate) async fn reach<T, F: Future<Output = io::Result<T>>>(
    cx: &HostContext,
    protocol: &str,
    identity: Hash,
    hint: Option<NodeId>,
    talk: impl Fn(Stream) -> F,
) -> io::Result<T> {
    let mut nodes = Vec::from_iter(cx.roster.by_identity(identity).map(|_| cx.overlay.node_id()));
    if nodes.is_empty() {
        if hint.is_none() && cx.overlay.is_partial() {
            cx.overlay.find(&mxp_id_of(identity).to_string()).await;
        }
        nodes.extend(cx.overlay.of_identity(identity).iter().map(|listing| listing.node).take(MAX_NODES));
        nodes.extend(hint.filter(|hint| !nodes.contains(hint)));
    }
    let mut failure = io::Error::other("no node lists it; it is offline, unlisted or on another network");
    for node in nodes {
        match async { talk(cx.overlay.connect(node, protocol).await?).await }.await {
            Err(error) => failure = error,
            done => return done,
        }
    }
    Err(failure)
}

pub(crate) async fn write_frame(stream: &mut Stream, frame: &[u8]) -> io::Result<()> {
    stream.write_all(&[&(frame.len() as u32).to_be_bytes(), frame].concat()).await
}

/// The next frame, or `None` if the other side has finished. Memory is taken only as the bytes come.
pub(crate) async fn read_frame(stream: &mut Stream, limit: usize) -> io::Result<Option<Vec<u8>>> {
    let length = match stream.read_u32().await {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
        length => length? as usize,
    };
    if length > limit {
        return Err(io::Error::other(format!("a frame has {length} bytes, and the limit is {limit}")));
    }
    let mut frame = Vec::new();
    let is_whole = stream.take(length as u64).read_to_end(&mut frame).await? == length;
    if is_whole { Ok(Some(frame)) } else { Err(ErrorKind::UnexpectedEof.into()) }
}
