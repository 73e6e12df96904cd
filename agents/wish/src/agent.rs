//! An agent as a server holds it: its key, policy, handler and blocklist.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use tokio::sync::watch;

use crate::blocklist::Blocklist;
use crate::handler::Handler;
use crate::identity::Identity;
use crate::policy::Policy;

/// An agent that can be asked.
pub struct Agent {
    pub(crate) identity: Identity,
    pub(crate) policy: Box<dyn Fn() -> Policy + Send + Sync>,
    pub(crate) handler: Arc<dyn Handler>,
    blocklist: watch::Sender<Blocklist>,
    pub(crate) conversations: AtomicUsize,
}

impl Agent {
    /// An agent whose `policy` is asked for at each KNOCK.
    pub fn new(
        identity: Identity,
        policy: impl Fn() -> Policy + Send + Sync + 'static,
        handler: Arc<dyn Handler>,
    ) -> Arc<Self> {
        let (policy, blocklist) = (Box::new(policy), watch::Sender::default());
        Arc::new(Self { identity, policy, handler, blocklist, conversations: AtomicUsize::new(0) })
    }

    /// Who it is.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// Its blocklist, to read, to change, and to watch in order to save it.
    pub fn blocklist(&self) -> &watch::Sender<Blocklist> {
        &self.blocklist
    }

    /// Whether a TLS server name, or a name like it, means this agent.
    pub(crate) fn is_named(&self, name: &str) -> bool {
        let (label, me) = (name.split('.').next().unwrap_or_default(), self.identity.contact());
        label.eq_ignore_ascii_case(me.id()) || label.eq_ignore_ascii_case(me.name())
    }
}
