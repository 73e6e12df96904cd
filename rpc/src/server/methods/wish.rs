//! `wish.*`: asking, serving, reviewing, and an agent's bare keys and blocklist. A `wait` is in seconds.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use animesh_host::directory::Entry;
use animesh_host::limits::MAX_WISH_WAIT;
use animesh_host::wish::{PreparedWish, WishAgent};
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
            let wish = PreparedWish::new(node.agents.wish.agent(&from)?, &to, task, options.unwrap_or_default());
            Ok(node.agents.wish.pending.ask(wish.map_err(RpcError::params)?).await.into())
        }),
        blocking(|node, StartWish { from, to, task, options }| {
            let wish = PreparedWish::new(node.agents.wish.agent(&from)?, &to, task, options.unwrap_or_default());
            node.agents.wish.pending.start(wish.map_err(RpcError::params)?).map_err(RpcError::refused)
        }),
        task(async |node, PollWish { pending, wait }| {
            let (events, outcome) =
                node.agents.wish.pending.poll(pending, bounded(wait)).await.map_err(RpcError::refused)?;
            Ok(WishUpdate { events, outcome: outcome.map(Into::into) })
        }),
        blocking(|node, ReviseWish { pending, option, task }| {
            node.agents.wish.pending.revise(pending, option, task).map_err(RpcError::refused)
        }),
        blocking(|node, CancelWish { pending }| node.agents.wish.pending.cancel(pending).map_err(RpcError::refused)),
    ]
}

fn serving() -> Vec<Handler> {
    vec![
        task(async |node, ServeWishes { name, options }| {
            let (agent, options) = (node.agents.wish.agent(&name)?, options.unwrap_or_default());
            let (session, registered) = node.agents.wish.serve(&agent, options).await.map_err(RpcError::refused)?;
            let urls = own_url(&node, &agent).into_iter().chain(registered).chain(external_urls(&node, &agent));
            Ok(Serving { agent_id: agent.me().id().into(), session, urls: urls.map(|url| url.to_string()).collect() })
        }),
        blocking(|node, StopServing { name, session }| served(node, &name, session).map(|agent| agent.stop(session))),
        task(async |node, NextWish { name, wait, session }| {
            let (agent, wait) = (served(&node, &name, session)?, bounded(wait));
            agent.renew_lease(wait);
            Ok(agent.queue.next(wait).await)
        }),
        blocking(|node, ListWishes { name }| match name {
            Some(name) => Ok(node.agents.wish.agent(&name)?.queue.list()),
            None => Ok(node.agents.wish.agents().iter().flat_map(|agent| agent.queue.list()).collect()),
        }),
        task(async |node, WatchWish { wish, approved, wait }| {
            let Ok(agent) = holder(&node, wish) else { return Ok(None) };
            Ok(agent.queue.watch(wish, approved, bounded(wait)).await)
        }),
        blocking(|node, ApproveWish { wish, rev }| {
            holder(node, wish)?.queue.approve(wish, rev.unwrap_or(0)).map_err(RpcError::refused)
        }),
        task(async |node, AnswerWish { wish, answer }| {
            holder(&node, wish)?.queue.clone().answer(wish, answer).await.map_err(RpcError::refused)
        }),
    ]
}

fn keys() -> Vec<Handler> {
    vec![
        blocking(|node, GetWishKey { name }| Ok(node.agents.wish.agent(&name)?.me().clone())),
        blocking(|node, GetTrustedKeys { name }| Ok(node.agents.wish.agent(&name)?.keys())),
        blocking(|node, TrustKey { name, key }| {
            node.agents.wish.agent(&name)?.set_key(key.id(), Some(key.clone())).map_err(RpcError::refused)?;
            Ok(key)
        }),
        blocking(|node, DistrustKey { name, id }| {
            node.agents.wish.agent(&name)?.set_key(&id, None).map_err(RpcError::refused)
        }),
        blocking(|node, GetBlocklist { name, shared }| {
            let agent = node.agents.wish.agent(&name)?;
            let list = agent.agent.blocklist().borrow().clone();
            Ok(match shared {
                Some(true) => BlocklistForm::Package(list.package(agent.me().id())),
                _ => BlocklistForm::Entries(list.entries().to_vec()),
            })
        }),
        blocking(|node, BlockAgent { name, id, reason }| {
            let agent = node.agents.wish.agent(&name)?;
            let (id, key) = known(node, &agent, &id)?;
            change(&agent, |list| list.block(&id, key, reason.unwrap_or(BlockReason::ManualBlock))).map(|()| id)
        }),
        blocking(|node, UnblockAgent { name, id }| {
            let agent = node.agents.wish.agent(&name)?;
            let whole = known(node, &agent, &id).map_or(id.clone(), |(whole, _)| whole);
            change(&agent, |list| Ok(list.unblock(&id) || list.unblock(&whole)))
        }),
        blocking(|node, AdoptBlocklist { name, package }| {
            let agent = node.agents.wish.agent(&name)?;
            let contacts = agent.contacts();
            change(&agent, |list| list.adopt(&package.into(), &contacts))
        }),
    ]
}

fn bounded(wait: Option<f64>) -> Duration {
    Duration::from_secs_f64(wait.unwrap_or(0.0).clamp(0.0, MAX_WISH_WAIT.as_secs_f64()))
}

/// The agent, if it is being served, and in `session` if one is named.
fn served(node: &Context, name: &str, session: Option<u64>) -> CallResult<Arc<WishAgent>> {
    let agent = node.agents.wish.agent(name)?;
    let why = match (agent.session(), session) {
        (None, None) => "is not being served; call wish.serve first",
        (None, Some(_)) => {
            "is no longer being served: it was stopped, its keys were rotated, or the node was restarted"
        }
        (current, Some(session)) if current != Some(session) => "is now served by another program",
        _ => return Ok(agent),
    };
    Err(RpcError::refused(format!("{} {why}", agent.me().name())))
}

/// The agent in whose queue a wish is.
fn holder(node: &Context, id: u64) -> CallResult<Arc<WishAgent>> {
    let agent = node.agents.wish.agents().into_iter().find(|agent| agent.queue.contains(id));
    agent.ok_or_else(|| RpcError::refused(WishQueueError::Gone(id)))
}

fn own_url(node: &Context, agent: &WishAgent) -> Option<Url> {
    let address = animesh_guard::local_address(node.agents.wish.address?);
    Some(Url { agent: agent.me().id().into(), address: address.to_string(), is_rendezvous: false })
}

/// The Wish port as it is reached from outside a NAT that forwards it under the same number.
fn external_urls(node: &Context, agent: &WishAgent) -> Vec<Url> {
    let Some(bound) = node.agents.wish.address.filter(|bound| !bound.ip().is_loopback()) else {
        return Vec::new();
    };
    let address = |name: String| match name.parse::<IpAddr>() {
        Ok(ip) if ip == bound.ip() || (ip.is_ipv6() && bound.is_ipv4()) => None,
        Ok(ip) => Some(SocketAddr::new(ip, bound.port()).to_string()),
        Err(_) => Some(format!("{name}:{}", bound.port())),
    };
    let addresses = node.agents.overlay.external_hosts().into_iter().filter_map(address);
    addresses.map(|address| Url { agent: agent.me().id().into(), address, is_rendezvous: false }).collect()
}

/// The whole id that `text` means, and its key's hash if a contact, a waiting wish or the directory tells it.
fn known(node: &Context, agent: &WishAgent, text: &str) -> CallResult<(String, Option<Fingerprint>)> {
    if let Some(card) = node.agents.roster.resolve(agent.me().name(), text)? {
        return Ok((card.agent_id(), Some(PublicKey(card.x25519()).fingerprint())));
    }
    let bare = agent.keys().into_iter().filter(|key| key.id() == text).map(|key| key.key());
    let waiting = agent.queue.list().into_iter().map(|wish| wish.request.asker).filter(|asker| asker.from == text);
    let listed = node.agents.overlay.lookup(text).into_iter().filter_map(|listing| match listing.entry {
        Entry::Hosted(card) if card.agent_id() == text => Some(PublicKey(card.x25519())),
        _ => None,
    });
    let keys = Vec::from_iter(bare.chain(waiting.filter_map(|asker| asker.key)).chain(listed));
    let only = keys.first().filter(|first| keys.iter().all(|key| key == *first));
    Ok((text.into(), only.map(PublicKey::fingerprint)))
}

fn change<T: Default>(
    agent: &WishAgent,
    change: impl FnOnce(&mut Blocklist) -> Result<T, BlocklistError>,
) -> CallResult<T> {
    let mut outcome = Ok(T::default());
    agent.agent.blocklist().send_modify(|list| outcome = change(list));
    agent.save_blocklist()?;
    outcome.map_err(RpcError::refused)
}
