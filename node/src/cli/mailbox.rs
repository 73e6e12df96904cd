//! `animesh mailbox`: the wormhole mailbox server and transit relay, with no chain.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};

use animesh::data_dir::{DataDir, MAILBOX};
use animesh::{AgentPort, Error};
use animesh_guard::Listener;
use animesh_mailbox::{Mailbox, Relay};
use serde_json::json;
use tokio::net::TcpListener;

use super::context::Context;
use super::failure::{Failure, Result};
use super::flags::WormholeFlags;
use super::output::Table;
use super::{process, values};

const DEFAULT_PORTS: [u16; 2] = [4000, 4001];

#[derive(clap::Args)]
#[command(after_help = "With neither address, both servers run, on 127.0.0.1:4000 and 127.0.0.1:4001.")]
pub struct Args {
    /// Where the mailbox server listens; alone, 127.0.0.1:4000
    #[arg(long, value_name = "HOST:PORT", value_parser = values::socket, num_args = 0..=1, default_missing_value = "4000")]
    mailbox_listen: Option<SocketAddr>,

    /// Where the transit relay listens, for TCP and WebSocket; alone, 127.0.0.1:4001
    #[arg(long, value_name = "HOST:PORT", value_parser = values::socket, num_args = 0..=1, default_missing_value = "4001")]
    transit_listen: Option<SocketAddr>,

    #[command(flatten)]
    wormhole: WormholeFlags,
}

pub async fn run(args: Args, context: &Context) -> Result {
    let stop = process::serve_until_stopped()?;
    let [mailbox_at, transit_at] = match [args.mailbox_listen, args.transit_listen] {
        [None, None] => DEFAULT_PORTS.map(|port| Some((Ipv4Addr::LOCALHOST, port).into())),
        given => given,
    };
    let mut services = BTreeMap::new();
    let mailbox_listener = bind(AgentPort::Mailbox, mailbox_at, &mut services)?;
    let transit_listener = bind(AgentPort::Transit, transit_at, &mut services)?;

    // This refuses a directory that a newer animesh has laid out.
    DataDir::network_of(&context.dir())?;
    let (options, path) = (args.wormhole.options(), context.dir().join(MAILBOX));
    let relay = Relay::new(&options);
    let mailbox = mailbox_listener.is_some().then(|| Mailbox::open(Some(&path), options)).transpose()?;

    let mut table = Table::labelled();
    if let Some(address) = services.get(&AgentPort::Mailbox) {
        table.field("Data", path.display()).field("Mailbox", format_args!("--relay-url ws://{address}/v1"));
    }
    table.fields("Relay", services.get(&AgentPort::Transit).map(|address| format!("--transit-helper tcp:{address}")));
    context.out.result(&json!({"services": services}), table)?;

    tokio::select! {
        () = stop => Ok(()),
        Some(error) = async { Some(mailbox.as_ref()?.serve(mailbox_listener?).await) } => Err(error.into()),
        Some(never) = async { Some(relay.serve(transit_listener?).await) } => match never {},
    }
}

fn bind(
    service: AgentPort,
    address: Option<SocketAddr>,
    bound: &mut BTreeMap<AgentPort, SocketAddr>,
) -> Result<Option<TcpListener>> {
    let Some(address) = address else { return Ok(None) };
    let refused = |source| Failure::of_start(Error::ServiceListen { service, address, source }, None);
    let listener = Listener::bind(address).map_err(refused)?;
    bound.insert(service, listener.local_addr()?);
    Ok(Some(listener))
}
