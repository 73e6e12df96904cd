//! The checks of this machine: ports, UDP buffers, open files and the disk.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::Path;

use animesh::{Config, PeerAddr, RpcListen, Transport};
use animesh_net::{UDP_BUFFER, udp_buffer};
use indicatif::HumanBytes;

use super::finding::{Check, Finding};

/// Takes each port that the node would, and lets go of it at once.
pub fn ports(config: &Config) -> Vec<Finding> {
    let check = Check("ports");
    let default =
        |transport: Transport| PeerAddr::new((Ipv4Addr::UNSPECIFIED, transport.default_port()).into(), transport);
    let listen =
        config.listen.clone().unwrap_or_else(|| [Transport::Quic, Transport::Tcp, Transport::Ws].map(default).into());
    let peers =
        listen.iter().filter_map(|address| Some((address.socket()?, address.transport == Transport::Quic, "--listen")));
    let rpc = if let RpcListen::At(socket) = config.rpc { Some((socket, false, "--rpc-listen")) } else { None };

    let try_one = |(socket, is_udp, flag): (SocketAddr, bool, &str)| {
        let name = format!("{} {socket}", if is_udp { "UDP" } else { "TCP" });
        match if is_udp { UdpSocket::bind(socket).map(drop) } else { TcpListener::bind(socket).map(drop) } {
            Ok(()) => check.ok(format_args!("{name} is free")),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => check.fail(
                format_args!("{name} is in use"),
                format_args!("Stop the program that has it, or choose another port with {flag}."),
            ),
            Err(error) => check.fail(
                format_args!("{name} cannot be had: {error}"),
                format_args!("Give {flag} an address of this machine, with a port above 1023."),
            ),
        }
    };
    peers.chain(rpc).map(try_one).collect()
}

pub fn udp_buffers() -> Finding {
    let check = Check("udp-buffers");
    let command = match cfg!(target_os = "linux") {
        true => format!("sysctl -w net.core.rmem_max={UDP_BUFFER} net.core.wmem_max={UDP_BUFFER}"),
        false => format!("sysctl -w kern.ipc.maxsockbuf={}", 2 * UDP_BUFFER),
    };
    match udp_buffer() {
        Ok(size) if size >= UDP_BUFFER => check.ok(HumanBytes(size as u64)),
        Ok(size) => check.warn(
            format_args!(
                "{} of the {} wanted, so bursts are dropped",
                HumanBytes(size as u64),
                HumanBytes(UDP_BUFFER as u64)
            ),
            format_args!("As root: {command}"),
        ),
        Err(error) => check.fail(format_args!("no UDP socket: {error}"), "Use TCP: --listen /ip4/0.0.0.0/tcp/30333"),
    }
}

#[cfg(unix)]
pub fn open_files(config: &Config) -> Finding {
    use rustix::process::{Resource, getrlimit};
    /// The database, the listeners, dials under way and RPC clients.
    const BESIDE_PEERS: usize = 128;
    // Inbound peers get half of the files, so that pending connections and the other ports have some.
    let needed = config.max_inbound.saturating_mul(2).saturating_add(config.max_outbound).saturating_add(BESIDE_PEERS);
    let check = Check("open-files");
    match getrlimit(Resource::Nofile).current {
        None => check.ok("no limit"),
        Some(limit) if limit >= needed as u64 => {
            check.ok(format_args!("the limit is {limit}, and {needed} may be needed"))
        }
        Some(limit) => check.warn(
            format_args!("the limit is {limit}, and peers on TCP may need {needed}"),
            format_args!("Raise it with `ulimit -n {needed}` or systemd's LimitNOFILE, or lower --max-inbound."),
        ),
    }
}

#[cfg(unix)]
pub fn disk(data_dir: &Path) -> Finding {
    use rustix::fs::{Access, access, statvfs};
    /// Less than this does not hold a few full blocks.
    const TOO_LITTLE: u64 = 128 << 20;
    const LITTLE: u64 = 2 << 30;
    const FREE_SPACE: &str = "Make room, choose another --data-dir, or keep only recent blocks with --prune.";

    let check = Check("disk");
    let path = std::path::absolute(data_dir).unwrap_or_else(|_| data_dir.into());
    let nearest = path.ancestors().find(|path| path.exists()).unwrap_or(&path);
    let writable = access(nearest.join("."), Access::WRITE_OK | Access::EXEC_OK);
    match writable.and_then(|()| statvfs(nearest)).map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize)) {
        Err(error) => check.fail(
            format_args!("cannot write in {}: {error}", nearest.display()),
            "Correct its owner and mode, or choose another --data-dir.",
        ),
        Ok(free) => {
            let found = format!("{} free for {}", HumanBytes(free), data_dir.display());
            match free {
                ..TOO_LITTLE => check.fail(found, FREE_SPACE),
                TOO_LITTLE..LITTLE => check.warn(found, FREE_SPACE),
                LITTLE.. => check.ok(found),
            }
        }
    }
}

#[cfg(not(unix))]
pub fn open_files(_: &Config) -> Finding {
    Check("open-files").skipped("this system has no such limit")
}

#[cfg(not(unix))]
pub fn disk(_: &Path) -> Finding {
    Check("disk").skipped("free space is not measured on this system")
}

pub fn files(config: &Config) -> Finding {
    const FILES: Check = Check("files");
    match animesh::Node::check_files(config) {
        Ok(()) => FILES.ok("nothing in the data directory stands in the way of a start"),
        Err(error) => FILES.fail(error, "Until that is fixed, the node does not start."),
    }
}
