//! Attachments: connections to the running node, for what does not fit in calls.

use std::io::{self, ErrorKind};
use std::time::Duration;

use animesh_host::services::attached::Head;
use animesh_rpc::Client;
use animesh_rpc::api::{Callee, Method, Ticket, WithTicket};
use animesh_tunnel::limits::IDLE_TIMEOUT;
use animesh_tunnel::mux::{Role, Session, Substream, UnreadBytes};
use animesh_wire::Hash;
use serde::de::DeserializeOwned;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::context::Context;
use super::failure::{Doing, Failure, Result, fail};
use super::output;

/// The pause between two tries at a node that has gone.
const RECONNECT_PAUSE: Duration = Duration::from_millis(200);

/// The agent at the other end of a connection.
pub struct Peer {
    pub agent_id: String,
    pub key: Hash,
    pub is_contact: bool,
}

pub async fn connect(Ticket { address, ticket }: Ticket) -> Result<TcpStream> {
    let mut stream = TcpStream::connect(address).await.doing("cannot reach the node")?;
    stream.set_nodelay(true)?;
    stream.write_all(&ticket.decode()?).await.doing("cannot reach the node")?;
    Ok(stream)
}

async fn call<T: DeserializeOwned>(
    node: &Client,
    request: impl Method<Response = WithTicket<T>>,
) -> Result<(T, TcpStream)> {
    let WithTicket { status, attach } = node.try_call_async(request).await??;
    let Some(ticket) = attach else { fail!("the node gave no ticket to attach with") };
    Ok((status, connect(ticket).await?))
}

fn dispatch(head: &[u8], substream: Substream, accept: impl FnOnce(Peer, Substream)) {
    match serde_json::from_slice(head) {
        Ok(Head::Connection { agent_id, key, contact }) => {
            accept(Peer { agent_id, key, is_contact: contact }, substream)
        }
        Ok(Head::Warning(why)) => output::warn(why),
        Err(_) => {}
    }
}

/// One connection to another agent, and the task that ends once all that was written to it is with the node.
pub async fn open(
    node: &Client,
    request: impl Method<Response = WithTicket<Callee>>,
) -> Result<(Callee, Substream, JoinHandle<io::Error>)> {
    let (callee, socket) = call(node, request).await?;
    let ((_session, driver), (sender, opened)) =
        (Session::new(Role::Acceptor, UnreadBytes::default()), oneshot::channel());
    let mut sender = Some(sender);
    let accept = move |head: bytes::Bytes, substream| {
        dispatch(&head, substream, |_, substream| _ = sender.take().map(|it| it.send(substream)))
    };
    let running = tokio::spawn(driver.run(socket, IDLE_TIMEOUT, accept));
    Ok((callee, opened.await.doing("the node has closed the connection")?, running))
}

/// Makes `request`, and makes it again whenever the node has restarted, until what it made is ended on purpose.
///
/// `began` is given the first result, and may pin in the request what that has resolved.
pub async fn hold<T: DeserializeOwned, M: Method<Response = WithTicket<T>> + Clone>(
    context: &Context,
    mut request: M,
    began: impl FnOnce(T, &mut M) -> Result,
    mut accept: impl FnMut(Peer, Substream),
) -> Result {
    let (status, mut socket) = call(&context.client()?, request.clone()).await?;
    began(status, &mut request)?;
    loop {
        let (_session, driver) = Session::new(Role::Acceptor, UnreadBytes::default());
        let why = driver.run(socket, IDLE_TIMEOUT, |head, substream| dispatch(&head, substream, &mut accept)).await;
        if why.kind() == ErrorKind::Other {
            return Err(why.into());
        }
        output::warn("lost the node, and waiting for it");
        let mut last = String::new();
        socket = loop {
            tokio::time::sleep(RECONNECT_PAUSE).await;
            let Ok(Some(node)) = context.client_if_running() else { continue };
            match call(&node, request.clone()).await.map_err(|why: Failure| why.sentence()) {
                Ok((_, socket)) => break socket,
                Err(why) if why != last => {
                    output::warn(format_args!("still waiting: {why}"));
                    last = why;
                }
                Err(_) => {}
            }
        };
        output::note("The node is back.");
    }
}

/// Runs `work` until it ends, or the user stops it, which is a success.
pub async fn until_stopped(work: impl Future<Output = Result>) -> Result {
    let stopped = super::process::stop_requested()?;
    tokio::select! {
        () = stopped => Ok(()),
        outcome = work => outcome,
    }
}
