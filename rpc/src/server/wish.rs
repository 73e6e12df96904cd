//! `wish.*`: asking, serving, reviewing, and an agent's bare keys and blocklist. A `wait` is in seconds.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use animesh_overlay::{Entry, Key};
use animesh_wish::{BlockReason, Blocklist, BlocklistError, Contact, DeskError, Fingerprint, PublicKey, Url};
use serde_json::{Value, json};

use super::guard::Access::Token;
use super::method::{Fault, Method, Outcome, Params, reply};
use super::shape::*;
use crate::context::Context;
use animesh_host::limits::MAX_WISH_WAIT;
use animesh_host::wish::{Host, Order};

const ORDER: Fields = &[("from", Text), ("to", Text), ("task", Object(&[])), ("options", Maybe(&Object(&[])))];
const OUTCOME: Shape = Object(&[
    ("ok", Bool),
    ("res", Any),
    ("meta", Maybe(&Object(&[]))),
    ("received", Maybe(&Object(&[]))),
    ("declined", Maybe(&Object(&[]))),
    ("counter", Maybe(&Object(&[]))),
    ("error", Maybe(&Object(&[]))),
]);
const WISH: Shape = Object(&[
    ("id", Count),
    ("approved", Bool),
    ("from", Text),
    ("key", Maybe(&Text)),
    ("proven", Bool),
    ("contact", Bool),
    ("to", Text),
    ("knock", Object(&[])),
    ("rev", Count),
    ("sel_opt", Maybe(&Count)),
    ("task", Any),
    ("offer", Maybe(&Object(&[]))),
]);
const KEY: Shape = Object(&[("agent_id", Text), ("public_key", Text)]);

pub(super) const METHODS: &[Method] = &[
    Method::named("wish.ask", "Asks another agent for a task, and waits for the outcome")
        .takes(ORDER)
        .gives(OUTCOME)
        .task(Token, |node, params| Box::pin(async move { Ok(order(&node, &params)?.carry_out(&node.agents).await) })),
    Method::named("wish.start", "Starts asking, and gives the number of an errand to poll")
        .takes(ORDER)
        .gives(Count)
        .admin(|node, params| {
            reply(node.agents.wish.errands.start(node.agents.clone(), order(node, &params)?).map_err(Fault::refused)?)
        }),
    Method::named("wish.poll", "An errand's news, waiting `wait` seconds for some")
        .takes(&[("errand", Count), ("wait", Maybe(&Number))])
        .gives(Object(&[("events", List(&Object(&[]))), ("outcome", Maybe(&OUTCOME))]))
        .task(Token, |node, params| {
            Box::pin(async move {
                node.agents.wish.errands.poll(params.get(0)?, wait(&params, 1)?).await.map_err(Fault::refused)
            })
        }),
    Method::named("wish.revise", "Answers a counter-proposal; with neither option nor task, turns it down")
        .takes(&[("errand", Count), ("option", Maybe(&Count)), ("task", Maybe(&Object(&[])))])
        .admin(|node, params| {
            reply(
                node.agents
                    .wish
                    .errands
                    .revise(params.get(0)?, params.get(1)?, params.get(2)?)
                    .map_err(Fault::refused)?,
            )
        }),
    Method::named("wish.cancel", "Withdraws a wish")
        .takes(&[("errand", Count)])
        .admin(|node, params| reply(node.agents.wish.errands.cancel(params.get(0)?).map_err(Fault::refused)?)),
    Method::named("wish.serve", "Starts taking an agent's wishes, in place of any other program")
        .takes(&[("name", Text), ("options", Maybe(&Object(&[])))])
        .gives(Object(&[("agent_id", Text), ("session", Count), ("urls", List(&Text))]))
        .task(Token, |node, params| {
            Box::pin(async move {
                let (host, options) = (host(&node, &params)?, params.get::<Option<_>>(1)?.unwrap_or_default());
                let (session, registered) = host.serve(&node.agents, options).await.map_err(Fault::refused)?;
                let urls = own_url(&node, &host).into_iter().chain(registered).chain(external_urls(&node, &host));
                let urls = Vec::from_iter(urls.map(|url| url.to_string()));
                reply(json!({"agent_id": host.me().id(), "session": session, "urls": urls}))
            })
        }),
    Method::named("wish.stop", "Stops taking an agent's wishes")
        .takes(&[("name", Text), ("session", Maybe(&Count))])
        .admin(|node, params| served(node, &params, 1).map(|host| host.stop()).and_then(reply)),
    Method::named("wish.next", "The next wish, waiting `wait` seconds for one; it also renews the lease")
        .takes(&[("name", Text), ("wait", Maybe(&Number)), ("session", Maybe(&Count))])
        .gives(Maybe(&WISH))
        .task(Token, |node, params| {
            Box::pin(async move {
                let (host, wait) = (served(&node, &params, 2)?, wait(&params, 1)?);
                host.attend(wait);
                reply(host.desk.next(wait).await)
            })
        }),
    Method::named("wish.list", "The open wishes of one agent, or of all")
        .takes(&[("name", Maybe(&Text))])
        .gives(List(&WISH))
        .admin(|node, params| {
            let hosts = match params.get::<Option<String>>(0)? {
                Some(_) => vec![host(node, &params)?],
                None => node.agents.wish.hosts(),
            };
            reply(Vec::from_iter(hosts.iter().flat_map(|host| host.desk.list())))
        }),
    Method::named("wish.watch", "A wish once `approved` differs, or null once it is over")
        .takes(&[("wish", Count), ("approved", Bool), ("wait", Maybe(&Number))])
        .gives(Maybe(&WISH))
        .task(Token, |node, params| {
            Box::pin(async move {
                let (id, approved, wait) = (params.get(0)?, params.get(1)?, wait(&params, 2)?);
                let Ok(host) = holder(&node, id) else { return Ok(Value::Null) };
                reply(host.desk.watch(id, approved, wait).await)
            })
        }),
    Method::named("wish.approve", "Lets a revision of a wish under review be granted")
        .takes(&[("wish", Count), ("rev", Maybe(&Count))])
        .admin(|node, params| {
            let (id, rev) = (params.get(0)?, params.get::<Option<_>>(1)?.unwrap_or(0));
            reply(holder(node, id)?.desk.approve(id, rev).map_err(Fault::refused)?)
        }),
    Method::named("wish.answer", "Answers a wish; after a counter-proposal, gives the revised one")
        .takes(&[("wish", Count), ("answer", Object(&[]))])
        .gives(Maybe(&WISH))
        .task(Token, |node, params| {
            Box::pin(async move {
                let (id, answer) = (params.get(0)?, params.get(1)?);
                reply(holder(&node, id)?.desk.clone().answer(id, answer).await.map_err(Fault::refused)?)
            })
        }),
    Method::named("wish.getKey", "An agent's key, for Wish programs that know no cards")
        .takes(&[("name", Text)])
        .gives(KEY)
        .admin(|node, params| reply(host(node, &params)?.me())),
    Method::named("wish.getKeys", "The keys without cards that an agent trusts")
        .takes(&[("name", Text)])
        .gives(List(&KEY))
        .admin(|node, params| reply(host(node, &params)?.keys())),
    Method::named("wish.trust", "Makes a key without a card a contact")
        .takes(&[("name", Text), ("key", KEY)])
        .gives(KEY)
        .admin(|node, params| {
            let key: Contact = params.get(1)?;
            host(node, &params)?.set_key(key.id(), Some(key.clone())).map_err(Fault::refused)?;
            reply(key)
        }),
    Method::named("wish.distrust", "Drops such a key").takes(&[("name", Text), ("id", Text)]).admin(|node, params| {
        reply(host(node, &params)?.set_key(&params.get::<String>(1)?, None).map_err(Fault::refused)?)
    }),
    Method::named("wish.getBlocklist", "Whom an agent has blocked; if `shared`, as a package for others")
        .takes(&[("name", Text), ("shared", Maybe(&Bool))])
        .gives(Either(&[List(&Object(&[("id", Text)])), Object(&[])]))
        .admin(|node, params| {
            let host = host(node, &params)?;
            let list = host.agent.blocklist().borrow().clone();
            if params.get(1).unwrap_or(false) { reply(list.package(host.me().id())) } else { reply(list.entries()) }
        }),
    Method::named("wish.block", "Declines every wish from somebody, and gives their whole id")
        .takes(&[("name", Text), ("id", Text), ("reason", Maybe(&Either(&[Text, Count])))])
        .gives(Text)
        .admin(|node, params| {
            let (host, id) = (host(node, &params)?, params.get::<String>(1)?);
            let reason = params.get::<Option<_>>(2)?.unwrap_or(BlockReason::ManualBlock);
            let (id, key) = known(node, &host, &id)?;
            change(&host, |list| list.block(&id, key, reason).map(|()| id.into()))
        }),
    Method::named("wish.unblock", "Lifts a block, and says whether there was one")
        .takes(&[("name", Text), ("id", Text)])
        .gives(Bool)
        .admin(|node, params| {
            let (host, id) = (host(node, &params)?, params.get::<String>(1)?);
            let whole = known(node, &host, &id).map_or(id.clone(), |(whole, _)| whole);
            change(&host, |list| Ok((list.unblock(&id) || list.unblock(&whole)).into()))
        }),
    Method::named("wish.adoptBlocklist", "Adds the sure entries of another's package, and counts them")
        .takes(&[("name", Text), ("package", Object(&[]))])
        .gives(Count)
        .admin(|node, params| {
            let (host, package) = (host(node, &params)?, params.get(1)?);
            let contacts = host.contacts();
            change(&host, |list| list.adopt(&package, &contacts).map(Value::from))
        }),
];

fn host(node: &Context, params: &Params) -> Result<Arc<Host>, Fault> {
    Ok(node.agents.wish.host(&params.get::<String>(0)?)?)
}

fn order(node: &Context, params: &Params) -> Result<Order, Fault> {
    let (to, options) = (params.get::<String>(1)?, params.get::<Option<_>>(3)?.unwrap_or_default());
    Order::new(host(node, params)?, &to, params.get(2)?, options).map_err(Fault::params)
}

fn wait(params: &Params, place: usize) -> Result<Duration, Fault> {
    Ok(Duration::from_secs_f64(
        params.get::<Option<f64>>(place)?.unwrap_or(0.0).clamp(0.0, MAX_WISH_WAIT.as_secs_f64()),
    ))
}

/// The agent, if it is being served, and in the session that the parameter at `place` names, if it names one.
fn served(node: &Context, params: &Params, place: usize) -> Result<Arc<Host>, Fault> {
    let host = host(node, params)?;
    let why = match (host.session(), params.get::<Option<u64>>(place)?) {
        (None, None) => "is not being served; call wish.serve first",
        (None, Some(_)) => {
            "is no longer being served: it was stopped, its keys were rotated, or the node was restarted"
        }
        (current, Some(session)) if current != Some(session) => "is now served by another program",
        _ => return Ok(host),
    };
    Err(Fault::refused(format!("{} {why}", host.me().name())))
}

fn holder(node: &Context, id: u64) -> Result<Arc<Host>, Fault> {
    node.agents.wish.hosts().into_iter().find(|host| host.desk.holds(id)).ok_or(Fault::refused(DeskError::Gone(id)))
}

fn own_url(node: &Context, host: &Host) -> Option<Url> {
    let mut address = *node.agents.wish.address.get()?;
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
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
    let addresses = animesh_host::external_hosts(&node.agents.mesh).into_iter().filter_map(address);
    addresses.map(|address| Url { agent: host.me().id().into(), address, is_rendezvous: false }).collect()
}

/// The whole id that `text` means, and its key's hash if a contact, a waiting wish or the directory tells it.
fn known(node: &Context, host: &Host, text: &str) -> Result<(String, Option<Fingerprint>), Fault> {
    if let Some(card) = node.agents.roster.resolve(host.me().name(), text)? {
        return Ok((card.agent_id(), Some(PublicKey(card.x25519()).fingerprint())));
    }
    let bare = host.keys().into_iter().filter(|key| key.id() == text).map(|key| key.key());
    let waiting = host.desk.list().into_iter().map(|wish| wish.request.asker).filter(|asker| asker.from == text);
    let listed = node.agents.mesh.listings(Some(Key::id(text))).into_iter().filter_map(|listing| match listing.entry {
        Entry::Hosted(card) if card.agent_id() == text => Some(PublicKey(card.x25519())),
        _ => None,
    });
    let keys = Vec::from_iter(bare.chain(waiting.filter_map(|asker| asker.key)).chain(listed));
    let only = keys.first().filter(|first| keys.iter().all(|key| key == *first));
    Ok((text.into(), only.map(PublicKey::fingerprint)))
}

fn change(host: &Host, change: impl FnOnce(&mut Blocklist) -> Result<Value, BlocklistError>) -> Outcome {
    let mut outcome = Ok(Value::Null);
    host.agent.blocklist().send_modify(|list| outcome = change(list));
    host.save_blocklist()?;
    outcome.map_err(Fault::refused)
}
