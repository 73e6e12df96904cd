//! `wish.*`: asking, serving, reviewing, and an agent's bare keys and blocklist. A `wait` is in seconds.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use animesh_host::directory::Entry;
use animesh_host::limits::MAX_WISH_WAIT;
use animesh_host::wish::{Host, Order};
use animesh_wish::{BlockReason, Blocklist, BlocklistError, Fingerprint, PublicKey, Url, WishQueueError};

use crate::api::*;
use crate::context::Context;
use crate::server::handler::{Handler, blocking, task};

pub(super) fn handlers() -> Vec<Handler> {
    [asking(), serving(), keys()].into_iter().flatten().collect()
}

fn asking() -> Vec<Handler> {
    vec![
        task(async |node, AskWish { from, to, task, options }| {
            let order = Order::new(node.agents.wish.host(&from)?, &to, task, options.unwrap_or_default());
            Ok(JsonObject(order.map_err(RpcError::params)?.carry_out(&node.agents).await))
        }),
        blocking(|node, StartWish { from, to, task, options }| {
            let order = Order::new(node.agents.wish.host(&from)?, &to, task, options.unwrap_or_default());
            node.agents
                .wish
                .errands
                .start(node.agents.clone(), order.map_err(RpcError::params)?)
                .map_err(RpcError::refused)
        }),
        task(async |node, PollWish { pending, wait }| {
            node.agents.wish.errands.poll(pending, bounded(wait)).await.map(JsonObject).map_err(RpcError::refused)
        }),
        blocking(|node, ReviseWish { pending, option, task }| {
            node.agents.wish.errands.revise(pending, option, task).map_err(RpcError::refused)
        }),
        blocking(|node, CancelWish { pending }| node.agents.wish.errands.cancel(pending).map_err(RpcError::refused)),
    ]
}

fn serving() -> Vec<Handler> {
    vec![
        task(async |node, ServeWishes { name, options }| {
            let (host, options) = (node.agents.wish.host(&name)?, options.unwrap_or_default());
            let (session, registered) = host.serve(&node.agents, options).await.map_err(RpcError::refused)?;
            let urls = own_url(&node, &host).into_iter().chain(registered).chain(external_urls(&node, &host));
            Ok(Serving { agent_id: host.me().id().into(), session, urls: urls.map(|url| url.to_string()).collect() })
        }),
        blocking(|node, StopServing { name, session }| served(node, &name, session).map(|host| host.stop())),
        task(async |node, NextWish { name, wait, session }| {
            let (host, wait) = (served(&node, &name, session)?, bounded(wait));
            host.attend(wait);
            Ok(host.desk.next(wait).await)
        }),
        blocking(|node, ListWishes { name }| match name {
            Some(name) => Ok(node.agents.wish.host(&name)?.desk.list()),
            None => Ok(node.agents.wish.hosts().iter().flat_map(|host| host.desk.list()).collect()),
        }),
        task(async |node, WatchWish { wish, approved, wait }| {
            let Ok(host) = holder(&node, wish) else { return Ok(None) };
            Ok(host.desk.watch(wish, approved, bounded(wait)).await)
        }),
        blocking(|node, ApproveWish { wish, rev }| {
            holder(node, wish)?.desk.approve(wish, rev.unwrap_or(0)).map_err(RpcError::refused)
        }),
        task(async |node, AnswerWish { wish, answer }| {
            holder(&node, wish)?.desk.clone().answer(wish, answer).await.map_err(RpcError::refused)
        }),
    ]
}

fn keys() -> Vec<Handler> {
    vec![
        blocking(|node, GetWishKey { name }| Ok(node.agents.wish.host(&name)?.me().clone())),
        blocking(|node, GetTrustedKeys { name }| Ok(node.agents.wish.host(&name)?.keys())),
        blocking(|node, TrustKey { name, key }| {
            node.agents.wish.host(&name)?.set_key(key.id(), Some(key.clone())).map_err(RpcError::refused)?;
            Ok(key)
        }),
        blocking(|node, DistrustKey { name, id }| {
            node.agents.wish.host(&name)?.set_key(&id, None).map_err(RpcError::refused)
        }),
        blocking(|node, GetBlocklist { name, shared }| {
            let host = node.agents.wish.host(&name)?;
            let list = host.agent.blocklist().borrow().clone();
            Ok(match shared {
                Some(true) => BlocklistForm::Package(list.package(host.me().id())),
                _ => BlocklistForm::Entries(list.entries().to_vec()),
            })
        }),
        blocking(|node, BlockAgent { name, id, reason }| {
            let host = node.agents.wish.host(&name)?;
            let (id, key) = known(node, &host, &id)?;
            change(&host, |list| list.block(&id, key, reason.unwrap_or(BlockReason::ManualBlock))).map(|()| id)
        }),
        blocking(|node, UnblockAgent { name, id }| {
            let host = node.agents.wish.host(&name)?;
            let whole = known(node, &host, &id).map_or(id.clone(), |(whole, _)| whole);
            change(&host, |list| Ok(list.unblock(&id) || list.unblock(&whole)))
        }),
        blocking(|node, AdoptBlocklist { name, package }| {
            let host = node.agents.wish.host(&name)?;
            let contacts = host.contacts();
            change(&host, |list| list.adopt(&package.into(), &contacts))
        }),
    ]
}

fn bounded(wait: Option<f64>) -> Duration {
    Duration::from_secs_f64(wait.unwrap_or(0.0).clamp(0.0, MAX_WISH_WAIT.as_secs_f64()))
}

/// The agent, if it is being served, and in `session` if one is named.
fn served(node: &Context, name: &str, session: Option<u64>) -> CallResult<Arc<Host>> {
    let host = node.agents.wish.host(name)?;
    let why = match (host.session(), session) {
        (None, None) => "is not being served; call wish.serve first",
        (None, Some(_)) => {
            "is no longer being served: it was stopped, its keys were rotated, or the node was restarted"
        }
        (current, Some(session)) if current != Some(session) => "is now served by another program",
        _ => return Ok(host),
    };
    Err(RpcError::refused(format!("{} {why}", host.me().name())))
}

/// The agent in whose queue a wish is.
fn holder(node: &Context, id: u64) -> CallResult<Arc<Host>> {
    let host = node.agents.wish.hosts().into_iter().find(|host| host.desk.contains(id));
    host.ok_or_else(|| RpcError::refused(WishQueueError::Gone(id)))
}

fn own_url(node: &Context, host: &Host) -> Option<Url> {
    let address = animesh_guard::local_address(*node.agents.wish.address.get()?);
    Some(Url { agent: host.me().id().into(), address: address.to_string(), is_rendezvous: false })
}

/// The Wish port as it is reached from outside a NAT that forwards it under the same number.
fn external_urls(node: &Context, host: &Host) -> Vec<Url> {
    let Some(bound) = node.agents.wish.address.get().filter(|bound| !bound.ip().is_loopback()) else {
        return Vec::new();
    };
    let address = |name: String| match name.parse::<IpAddr>() {
        Ok(ip) if ip == bound.ip() || (ip.is_ipv6() && bound.is_ipv4()) => None,
        Ok(ip) => Some(SocketAddr::new(ip, bound.port()).to_string()),
        Err(_) => Some(format!("{name}:{}", bound.port())),
    };
    let addresses = animesh_host::external_hosts(&node.agents.overlay).into_iter().filter_map(address);
    addresses.map(|address| Url { agent: host.me().id().into(), address, is_rendezvous: false }).collect()
}

/// The whole id that `text` means, and its key's hash if a contact, a waiting wish or the directory tells it.
fn known(node: &Context, host: &Host, text: &str) -> CallResult<(String, Option<Fingerprint>)> {
    if let Some(card) = node.agents.roster.resolve(host.me().name(), text)? {
        return Ok((card.agent_id(), Some(PublicKey(card.x25519()).fingerprint())));
    }
    let bare = host.keys().into_iter().filter(|key| key.id() == text).map(|key| key.key());
    let waiting = host.desk.list().into_iter().map(|wish| wish.request.asker).filter(|asker| asker.from == text);
    let listed = node.agents.overlay.lookup(text).into_iter().filter_map(|listing| match listing.entry {
        Entry::Hosted(card) if card.agent_id() == text => Some(PublicKey(card.x25519())),
        _ => None,
    });
    let keys = Vec::from_iter(bare.chain(waiting.filter_map(|asker| asker.key)).chain(listed));
    let only = keys.first().filter(|first| keys.iter().all(|key| key == *first));
    Ok((text.into(), only.map(PublicKey::fingerprint)))
}

fn change<T: Default>(host: &Host, change: impl FnOnce(&mut Blocklist) -> Result<T, BlocklistError>) -> CallResult<T> {
    let mut outcome = Ok(T::default());
    host.agent.blocklist().send_modify(|list| outcome = change(list));
    host.save_blocklist()?;
    outcome.map_err(RpcError::refused)
}
