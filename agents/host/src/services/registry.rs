//! The services that a node exposes, kept in step with its files, its agents and the directory.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use animesh_wire::Hash;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::info::FILES;
use super::service::{Access, Service, invalid};
use super::store;
use crate::card::Card;
use crate::context::HostContext;
use crate::error::HostError;
use crate::limits::{MAX_ALLOWED, MAX_SERVICES};

/// How often a public HTTP server is asked for its agent card: seldom, but at first soon while it gives no answer.
const CARD_INTERVAL: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(60)];
/// How long a name that is taken is waited for. A command that has just ended may not have been missed yet.
const HANDOVER_WAIT: Duration = Duration::from_millis(500);

pub(super) struct Registry {
    pub cx: Arc<HostContext>,
    /// By their agents' identities and their names.
    services: Mutex<BTreeMap<(Hash, String), Arc<Service>>>,
    /// Held through a change to the files, so that others never wait for the disk.
    storing: Mutex<()>,
}

fn key(service: &Service) -> (Hash, String) {
    (service.agent.identity(), service.name.clone())
}

impl Registry {
    pub(super) fn start(cx: &Arc<HostContext>) -> Result<Arc<Self>, HostError> {
        let registry = Arc::new(Self { cx: cx.clone(), services: Mutex::default(), storing: Mutex::default() });
        for service in store::read(&cx.roster)? {
            registry.insert(service.into(), &mut registry.services.lock());
        }
        let (this, mut changes) = (registry.clone(), cx.roster.changes());
        cx.endpoint.spawn(async move {
            while changes.changed().await.is_ok() {
                let orphans =
                    this.all().into_iter().filter(|it| this.cx.roster.by_identity(it.agent.identity()).is_none());
                orphans.for_each(|service| this.withdraw(&service));
            }
        });
        Ok(registry)
    }

    pub(super) fn all(&self) -> Vec<Arc<Service>> {
        self.services.lock().values().cloned().collect()
    }

    pub(super) fn get(&self, agent: Hash, name: &str) -> Option<Arc<Service>> {
        self.services.lock().get(&(agent, name.to_owned())).cloned()
    }

    /// Whether `service` may be added. A kept service takes the place of a kept one.
    fn check(&self, service: &Service, services: &BTreeMap<(Hash, String), Arc<Service>>) -> Result<(), HostError> {
        let (agent, name) = (service.agent.name(), &service.name);
        if !self.cx.roster.get(agent)?.is_listed {
            return Err(invalid(format!("{agent} is unlisted, so it can only call out; use an agent that is listed")));
        }
        if matches!(&service.access, Access::Only(keys) if keys.len() > MAX_ALLOWED) {
            return Err(invalid(format!("a service allows up to {MAX_ALLOWED} keys")));
        }
        let (kind, why) = match services.get(&key(service)) {
            None if services.len() < MAX_SERVICES => return Ok(()),
            Some(other) if other.is_kept && service.is_kept => return Ok(()),
            None => (ErrorKind::QuotaExceeded, format!("a node exposes up to {MAX_SERVICES} services")),
            Some(_) if name == FILES => (ErrorKind::AddrInUse, format!("{agent} is already receiving files")),
            Some(_) => (ErrorKind::AddrInUse, format!("{agent} already exposes a service named {name}")),
        };
        Err(HostError::Service(io::Error::new(kind, why)))
    }

    /// Exposes `service`. A public one has been asked for its skills when this returns, and a kept one is on disk.
    pub(super) async fn add(self: &Arc<Self>, service: Service) -> Result<Arc<Service>, HostError> {
        let (this, service) = (self.clone(), Arc::new(service));
        if let Some(other) = self.get(service.agent.identity(), &service.name).filter(|other| !other.is_kept) {
            _ = timeout(HANDOVER_WAIT, other.withdrawn()).await;
        }
        self.check(&service, &self.services.lock())?;
        if service.access == Access::Public {
            service.read_skills().await;
        }
        if !service.is_kept {
            let mut services = self.services.lock();
            self.check(&service, &services)?;
            self.insert(service.clone(), &mut services);
            return Ok(service);
        }
        let keep = move |_: &_| {
            let _exclusive = this.storing.lock();
            this.check(&service, &this.services.lock())?;
            this.store(&service.agent, &service.name, Some(service.clone()))?;
            this.insert(service.clone(), &mut this.services.lock());
            Ok(service)
        };
        self.cx.with_roster(keep).await
    }

    /// Withdraws the service `name`, and deletes it from the disk.
    pub(super) async fn remove(self: &Arc<Self>, agent: Card, name: String) -> Result<(), HostError> {
        let this = self.clone();
        let remove = move |_: &_| {
            let _exclusive = this.storing.lock();
            let unknown =
                || io::Error::new(ErrorKind::NotFound, format!("{} exposes no service named {name}", agent.name()));
            let service = this.get(agent.identity(), &name).ok_or_else(|| HostError::Service(unknown()))?;
            if service.is_kept {
                this.store(&agent, &name, None)?;
            }
            this.withdraw(&service);
            Ok(())
        };
        self.cx.with_roster(remove).await
    }

    /// Writes the kept services of `agent`, with `service` in place of the one called `name`.
    fn store(&self, agent: &Card, name: &str, service: Option<Arc<Service>>) -> Result<(), HostError> {
        let others = self
            .all()
            .into_iter()
            .filter(|it| it.is_kept && it.agent.identity() == agent.identity() && it.name != name);
        store::write(&self.cx.roster, agent, &Vec::from_iter(others.chain(service)))
    }

    fn insert(self: &Arc<Self>, service: Arc<Service>, services: &mut BTreeMap<(Hash, String), Arc<Service>>) {
        if let Some(replaced) = services.insert(key(&service), service.clone()) {
            self.end(&replaced);
        }
        if service.access == Access::Public {
            self.list(&service);
            if service.info().kind.is_http() {
                self.cx.endpoint.spawn(self.clone().follow_card(service));
            }
        }
    }

    /// Ends the service and its connections, if it is still exposed.
    pub(super) fn withdraw(&self, service: &Service) {
        let mut services = self.services.lock();
        if !*service.is_withdrawn.borrow() {
            services.remove(&key(service));
            self.end(service);
        }
    }

    fn end(&self, service: &Service) {
        service.is_withdrawn.send_replace(true);
        self.cx.overlay.unlist_service(service.agent.identity(), &service.name);
    }

    fn list(&self, service: &Service) {
        if let Err(why) = self.cx.overlay.list_service(service.agent.identity(), service.info()) {
            warn!("the service {}/{} is not listed: {why}", service.agent.name(), service.name);
        }
    }

    async fn follow_card(self: Arc<Self>, service: Arc<Service>) {
        let follow = async {
            let [soon, seldom] = CARD_INTERVAL;
            let mut pause = if service.info().skills.is_empty() { soon } else { seldom };
            loop {
                sleep(pause).await;
                let before = service.info();
                pause = if service.read_skills().await { seldom } else { (pause * 5 / 4).min(seldom) };
                let _exclusive = self.services.lock();
                if service.info() != before && !*service.is_withdrawn.borrow() {
                    self.list(&service);
                }
            }
        };
        tokio::select! {
            () = service.withdrawn() => {}
            () = follow => {}
        }
    }
}
