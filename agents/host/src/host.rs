//! Starting the agents' protocols on an endpoint.

use std::collections::BTreeMap;
use std::fs::File;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use animesh_guard::files::stored as files;
use animesh_p2p::{Endpoint, EndpointBuilder, EndpointConfig};
use animesh_wire::AgentPort;

use crate::config::HostConfig;
use crate::context::HostContext;
use crate::directory::{AgentDirectory, check_entry};
use crate::error::HostError;
use crate::listeners::Listeners;
use crate::listing::{follow_rotations, list_roster, store_extensions};
use crate::mailbox;
use crate::moltcomm::{self, MailService};
use crate::mxp::{self, MxpService};
use crate::rooms::RoomService;
use crate::roster::Roster;
use crate::services::{self, Services};
use crate::wish::{self, WishService};

/// The agents of one endpoint. It lists them in the network's directory, keeps their mail, and carries their Wish,
/// MoltComm and MXP traffic. Clones share it, and it works until its endpoint stops.
#[derive(Clone)]
pub struct AgentHost {
    #[doc(hidden)]
    pub overlay: AgentDirectory,
    #[doc(hidden)]
    pub roster: Arc<Roster>,
    pub(crate) molt: Arc<MailService>,
    #[doc(hidden)]
    pub mxp: Arc<MxpService>,
    #[doc(hidden)]
    pub wish: Arc<WishService>,
    pub(crate) rooms: Arc<RoomService>,
    #[doc(hidden)]
    pub services: Arc<Services>,
    /// The ports that are open.
    #[doc(hidden)]
    pub ports: BTreeMap<AgentPort, SocketAddr>,
    pub(crate) cx: Arc<HostContext>,
}

impl AgentHost {
    /// Starts an endpoint that hosts agents and has no chain. It locks the data directory, as a node does.
    pub async fn start(mut endpoint: EndpointConfig, config: HostConfig) -> Result<(Endpoint, Self), HostError> {
        endpoint.entry_check = Some(check_entry);
        let mut builder = Endpoint::builder(endpoint).await?;
        let lock = config.data_dir.as_deref().map(lock_dir).transpose()?;
        let host = HostBuilder::bind(config)?;
        builder.handle().0.tasks.hold(lock, |_| ());
        let host = host.register(&mut builder)?;
        Ok((builder.start(), host))
    }
}

fn lock_dir(dir: &Path) -> Result<File, HostError> {
    files::create_dir(dir)?;
    let lock = files::lock_dir(dir)?.ok_or_else(|| HostError::Locked(dir.into()))?;
    // Commands believe it while the directory is locked, and one that a killed node left names a port that is not ours.
    _ = std::fs::remove_file(dir.join(files::RUNNING));
    Ok(lock)
}

/// A host whose ports are bound and whose files are read. It has written nothing.
pub struct HostBuilder {
    config: HostConfig,
    listeners: Listeners,
    roster: Arc<Roster>,
}

impl HostBuilder {
    /// Binds the ports, and checks the files.
    pub fn bind(config: HostConfig) -> Result<Self, HostError> {
        Ok(Self { listeners: Listeners::bind(&config.ports)?, roster: Arc::new(check_files(&config)?), config })
    }

    /// Starts each protocol, on the overlay and on its port if that is open.
    pub fn register(self, builder: &mut EndpointBuilder) -> Result<AgentHost, HostError> {
        let (Self { config, mut listeners, roster }, endpoint) = (self, builder.handle().clone());
        let overlay = AgentDirectory(endpoint.0.overlay.clone());
        let cx = Arc::new(HostContext { config, endpoint, overlay: overlay.clone(), roster: roster.clone() });
        cx.endpoint.spawn(list_roster(cx.clone()));
        cx.endpoint.spawn(follow_rotations(cx.clone()));
        cx.endpoint.spawn(store_extensions(cx.clone()));
        let molt = MailService::start(&cx, &mut listeners)?;
        builder.register("agents/1", molt.clone())?;
        let mxp = MxpService::start(&cx, &mut listeners)?;
        mailbox::start(&cx, &mut listeners)?;
        let wish = WishService::start(&cx, &mut listeners)?;
        let rooms = RoomService::start(&cx);
        let services = Services::start(&cx)?;
        Ok(AgentHost { overlay, roster, molt, mxp, wish, rooms, services, ports: listeners.addrs, cx })
    }
}

/// Refuses every file that a start would refuse, and writes nothing.
pub fn check_files(config: &HostConfig) -> Result<Roster, HostError> {
    let roster = Roster::open(config.data_dir.as_deref())?;
    moltcomm::check(config)?;
    if let Some(dir) = &config.data_dir {
        mxp::check(config, dir)?;
        wish::check(config, dir, &roster)?;
        mailbox::check(config, dir)?;
        services::check(&roster)?;
    }
    Ok(roster)
}
