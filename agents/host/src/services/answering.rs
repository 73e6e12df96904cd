//! Answering the circuits that callers open.

use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::{Arc, Once};

use animesh_overlay::Stream;
use animesh_tunnel::http::Http2Limits;
use animesh_tunnel::limits::IDLE_TIMEOUT;
use animesh_tunnel::mux::{Role, Session, UnreadBytes};
use animesh_wire::Hash;
use futures_util::future::join_all;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::info::{FILES, ServiceInfo};
use super::quota::Quota;
use super::registry::Registry;
use super::service::{Access, Service};
use super::wire::{PROTOCOL, read_request};
use crate::calls::{answer_all, read_frame, write_frame};
use crate::card::Card;
use crate::limits::*;

pub(super) struct Answering {
    registry: Arc<Registry>,
    listening: Once,
    /// Contacts are counted by key. Keys cost nothing, so others are counted by node, and apart from contacts.
    contacts: (Quota, UnreadBytes),
    others: (Quota, UnreadBytes),
}

impl Answering {
    /// Listens as soon as the node has a listed agent, so that listening does not show whether it has a service.
    pub(super) fn start(registry: Arc<Registry>, unread: UnreadBytes) -> Arc<Self> {
        let contacts = (Quota::new(MAX_CONTACT_CONNECTIONS, MAX_CONTACTS_CONNECTIONS), unread);
        let others = (Quota::new(MAX_PUBLIC_NODE_CONNECTIONS, MAX_PUBLIC_CONNECTIONS), UnreadBytes::default());
        let (cx, answering) =
            (registry.cx.clone(), Arc::new(Self { registry, listening: Once::new(), contacts, others }));
        let (this, roster, mut changes) = (answering.clone(), cx.roster.clone(), cx.roster.changes());
        cx.endpoint.spawn(async move {
            while !roster.all().iter().any(|agent| agent.is_listed) && changes.changed().await.is_ok() {}
            this.listen();
        });
        answering
    }

    pub(super) fn listen(self: &Arc<Self>) {
        let (cx, this) = (&self.registry.cx, self.clone());
        self.listening.call_once(|| answer_all(cx, PROTOCOL, move |stream| this.clone().answer(stream)));
    }

    async fn answer(self: Arc<Self>, mut stream: Stream) -> io::Result<()> {
        let cx = &self.registry.cx;
        let request = timeout(REACH_TIMEOUT, read_frame(&mut stream, MAX_SERVICE_REQUEST)).await??.unwrap_or_default();
        let (caller, to, name) =
            read_request(&request, [stream.remote_id(), cx.overlay.node_id()]).map_err(io::Error::other)?;
        let service = name.as_ref().and_then(|name| self.registry.get(to, name));
        let service = service.filter(|service| service.admits(caller.identity(), &cx.roster));
        let answer = match name {
            Some(_) => Vec::from_iter(service.as_ref().map(|service| service.info())),
            None => self.list(to, caller.identity()).await,
        };
        timeout(REACH_TIMEOUT, write_frame(&mut stream, &serde_json::to_vec(&answer)?)).await??;
        if let Some(service) = service {
            self.serve(service, caller, stream).await;
        }
        Ok(())
    }

    /// A private server is asked for its card only now, so that it gets no request that no caller has caused.
    async fn list(&self, agent: Hash, caller: Hash) -> Vec<ServiceInfo> {
        let mut services = self.registry.all();
        services.retain(|it| {
            it.agent.identity() == agent && it.name != FILES && it.admits(caller, &self.registry.cx.roster)
        });
        join_all(services.iter().filter(|it| it.access != Access::Public).map(|it| it.read_skills())).await;
        services.iter().map(|service| service.info()).collect()
    }

    /// Serves the caller's connections until it has none left, may no longer call, or the service is withdrawn.
    async fn serve(&self, service: Arc<Service>, caller: Card, stream: Stream) {
        let (roster, key) = (&self.registry.cx.roster, caller.identity());
        let mut changes = roster.changes();
        let ((quota, unread), counted_as, idle, limits) = match roster.trusts(&service.agent, key) {
            true => (&self.contacts, key.0, IDLE_TIMEOUT, Http2Limits::TRUSTED),
            false => (&self.others, stream.remote_id().0, PUBLIC_IDLE_TIMEOUT, Http2Limits::PUBLIC),
        };
        let (session, driver) = Session::new(Role::Acceptor, unread.clone());
        let connections = parking_lot::Mutex::new(JoinSet::new());
        let mut running = pin!(driver.run(stream, idle, |_, substream| match quota.acquire(counted_as) {
            Ok(permit) => {
                let (service, caller, mut connections) = (service.clone(), caller.clone(), connections.lock());
                while connections.try_join_next().is_some() {}
                substream.hold(permit);
                connections.spawn(async move { service.serve(caller, limits, substream).await });
            }
            Err(why) => substream.reset(&why),
        }));
        let mut refused = pin!(async {
            tokio::select! {
                () = service.withdrawn() => {}
                () = async { while service.admits(key, roster) && changes.changed().await.is_ok() {} } => {}
            }
            session
                .close(&io::Error::new(ErrorKind::PermissionDenied, "the service is no longer offered to this agent"));
        });
        tokio::select! {
            biased;
            () = &mut refused => {
                connections.lock().abort_all();
                running.await;
            }
            _ = &mut running => {
                // What has arrived is still delivered.
                let mut connections = std::mem::take(&mut *connections.lock());
                tokio::select! {
                    () = refused => {}
                    () = async { while connections.join_next().await.is_some() {} } => {}
                }
            }
        }
    }
}
