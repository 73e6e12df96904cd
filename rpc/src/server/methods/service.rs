//! `service.*` and `file.*`. Times are in milliseconds.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use animesh_host::HostError;
use animesh_host::limits::{MAX_FETCHED, MAX_FILE_WAIT};
use animesh_host::services::attached::Attached;
use animesh_host::services::{Access, RemoteService, Server};
use animesh_tunnel::http::full;
use animesh_tunnel::limits::RESPONSE_TIMEOUT;
use tokio::time::{Instant, timeout, timeout_at};

use crate::api::{self, *};
use crate::server::handler::{Call, Handler, task};

pub(super) fn handlers() -> Vec<Handler> {
    vec![
        task(expose),
        task(async |node, RemoveService { actor, name }| {
            Ok(node.agents.open(&actor)?.unexpose(&name).await.map(|()| true)?)
        }),
        task(async |node, ForwardService { actor, to, name, listen, hosts, attach }| {
            let listen = listen.unwrap_or(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)));
            let hosts = Vec::from_iter(hosts.iter().flatten().map(String::as_str));
            let forward = node.agents.open(&actor)?.forward(&to, &name, listen, &hosts).await?;
            let status = forward.status();
            if attach == Some(true) {
                return offer(&node, status, Attached::Forward(forward)).await;
            }
            forward.detach();
            Ok(WithTicket { status, attach: None })
        }),
        task(async |node, CloseForward { listen }| Ok(node.agents.services.close_forward(listen)?)),
        task(async |node, ListServices {}| {
            Ok(LocalServices { exposed: node.agents.services.exposed(), forwards: node.agents.services.forwards() })
        }),
        task(async |node, FindServices { actor, to }| Ok(node.agents.open(&actor)?.services_of(&to).await?)),
        task(fetch),
        task(async |node, ConnectService { actor, to, name }| {
            connect(&node, node.agents.open(&actor)?.service(&to, &name).await?).await
        }),
        task(async |node, SendFile { from, to, path }| {
            Ok(node.agents.open(&from)?.send_file(&to, absolute("path", &path)?, |_, _| {}).await?)
        }),
        task(receive),
        task(async |node, ConnectFiles { from, to }| {
            connect(&node, node.agents.open(&from)?.files_of(&to).await?).await
        }),
        task(async |node, ListenForFiles { actor }| {
            let listener = node.agents.open(&actor)?.listen_for_files().await?;
            offer(&node, listener.status(), Attached::Listener(listener)).await
        }),
    ]
}

async fn offer<T>(node: &Call, status: T, attached: Attached) -> CallResult<WithTicket<T>> {
    let ticket = attached.offer(&node.agents.services).await.map_err(RpcError::refused)?;
    Ok(WithTicket { status, attach: Some(ticket.into()) })
}

async fn connect(node: &Call, remote: RemoteService) -> CallResult<WithTicket<Callee>> {
    let (card, substream) = (remote.agent().clone(), remote.connect().await.map_err(RpcError::refused)?);
    let callee = Callee { agent_id: card.agent_id(), key: card.identity(), service: remote.info() };
    offer(node, callee, Attached::Connection(card, substream)).await
}

async fn expose(node: Call, request: ExposeService) -> CallResult<<ExposeService as api::Method>::Response> {
    let ExposeService { actor, name, http, tcp, allow, public, keep, timeout, attach } = request;
    let (agent, [public, keep, attach]) =
        (node.agents.open(&actor)?, [public, keep, attach].map(Option::unwrap_or_default));
    let access = match allow {
        Some(_) if public => return Err(RpcError::params("`allow` narrows the contacts, and cannot go with `public`")),
        Some(allow) => Access::Only(allow.iter().map(|contact| agent.contact_key(contact)).collect::<Result<_, _>>()?),
        None if public => Access::Public,
        None => Access::Contacts,
    };
    let server = match (http, tcp) {
        _ if keep && attach => return Err(RpcError::params("a service that is kept cannot end with an attachment")),
        (Some(url), None) => Server::http(&url).map_err(|why| RpcError::param("http", why))?,
        (None, Some(address)) => Server::tcp(&address).map_err(|why| RpcError::param("tcp", why))?,
        (None, None) if attach => {
            let listener = agent.listen(&name, access).await?;
            return offer(&node, listener.status(), Attached::Listener(listener)).await;
        }
        _ => return Err(RpcError::params("give either `http` or `tcp`")),
    };
    let server = server.response_timeout(duration(timeout)?);
    let exposure =
        if keep { agent.expose_kept(&name, server, access).await } else { agent.expose(&name, server, access).await }?;
    let status = exposure.status();
    if attach {
        return offer(&node, status, Attached::Exposure(exposure)).await;
    }
    exposure.detach();
    Ok(WithTicket { status, attach: None })
}

fn duration(timeout: Option<u64>) -> CallResult<Duration> {
    let timeout = timeout.map_or(RESPONSE_TIMEOUT, Duration::from_millis);
    if timeout.is_zero() { Err(RpcError::param("timeout", "it must be above 0")) } else { Ok(timeout) }
}

async fn fetch(node: Call, request: FetchService) -> CallResult<FetchedResponse> {
    let FetchService { actor, to, name, path, method, headers, body, timeout: limit } = request;
    let path = path.unwrap_or("/".into());
    if !path.starts_with('/') {
        return Err(RpcError::param("path", "it must start with a slash"));
    }
    let method = method.map_or(if body.is_some() { "POST" } else { "GET" }.into(), |it| it.to_ascii_uppercase());
    let head = hyper::Request::builder().method(&*method).uri(path);
    let head = headers.iter().flatten().fold(head, |head, (name, value)| head.header(name, value));
    let request = head.body(full(body.unwrap_or_default())).map_err(RpcError::params)?;
    let (limit, remote) = (duration(limit)?, node.agents.open(&actor)?.service(&to, &name).await?);
    let fetched = timeout(limit, remote.fetch(request, MAX_FETCHED)).await;
    let fetched =
        fetched.map_err(|_| RpcError::refused(format_args!("the response has not ended within {limit:?}")))?;
    let ((response, body), mut headers) = (fetched.map_err(RpcError::refused)?, BTreeMap::<_, String>::new());
    for (name, value) in response.headers() {
        let value = String::from_utf8_lossy(value.as_bytes());
        headers.entry(name.to_string()).and_modify(|all| *all += &format!(", {value}")).or_insert_with(|| value.into());
    }
    let text = str::from_utf8(&body).ok().map(str::to_owned);
    let data = text.is_none().then(|| Hex::encode(&body));
    Ok(FetchedResponse { key: remote.agent().identity(), status: response.status().as_u16(), headers, text, data })
}

/// A caller does not know the node's working directory.
fn absolute<'a>(name: &str, path: &'a Path) -> CallResult<&'a Path> {
    if path.is_absolute() { Ok(path) } else { Err(RpcError::param(name, "it must be an absolute path")) }
}

async fn receive(node: Call, ReceiveFile { actor, dir, wait }: ReceiveFile) -> CallResult<Option<ReceivedFile>> {
    let mut receiver = node.agents.open(&actor)?.receive_files(absolute("dir", &dir)?).await?;
    let deadline = Instant::now() + wait.map_or(MAX_FILE_WAIT, Duration::from_millis).min(MAX_FILE_WAIT);
    let (sender, transfer) = loop {
        let ended = match timeout_at(deadline, receiver.next()).await {
            Ok(ended) => ended,
            Err(_) if receiver.is_busy() => receiver.next().await,
            Err(_) => None,
        };
        match ended {
            // It was interrupted, and may be resumed.
            Some((_, Err(HostError::Service(why)))) if why.kind() != ErrorKind::Other => {}
            Some(ended) => break ended,
            None => return Ok(None),
        }
    };
    let transfer = transfer?;
    Ok(Some(ReceivedFile { from: sender.agent_id(), key: sender.identity(), path: dir.join(&transfer.name), transfer }))
}
