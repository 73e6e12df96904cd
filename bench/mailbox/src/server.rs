//! A server in a process of its own, and what the kernel says of it.

use std::fs;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use animesh_mailbox::{Mailbox, Options, Relay};
use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Mailbox,
    Relay,
}

pub struct Server {
    pub port: u16,
    child: Child,
    _dir: TempDir,
}

/// Serves as `animesh mailbox` does.
pub async fn be_ours(kind: &str, port: u16) -> Result<()> {
    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    if kind == format!("{:?}", Kind::Relay) {
        match Relay::new(&Options::default()).serve(listener).await {}
    }
    Err(Mailbox::open(Some("mailbox.redb".as_ref()), Options::default())?.serve(listener).await.into())
}

impl Server {
    /// Starts the Python server with `twist`, or else ours, with its database under `parent`.
    pub async fn start(kind: Kind, twist: Option<&Path>, parent: &str) -> Result<Self> {
        let (dir, port) = (TempDir::new_in(parent)?, TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port());
        let mut command = Command::new(twist.unwrap_or(&std::env::current_exe()?));
        let endpoint = format!("--port=tcp:{port}:interface=127.0.0.1");
        match (twist, kind) {
            (None, _) => command.args(["--serve", &format!("{kind:?}"), &port.to_string()]),
            (Some(_), Kind::Mailbox) => command.args(["--log-level=error", "wormhole-mailbox", &endpoint]),
            (Some(_), Kind::Relay) => command.args(["--log-level=error", "transitrelay", &endpoint]),
        };
        let mut server = Self { port, child: command.current_dir(&dir).stdout(Stdio::null()).spawn()?, _dir: dir };
        while TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_err() {
            ensure!(server.child.try_wait()?.is_none(), "{command:?} has ended");
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(server)
    }

    /// The time that its threads have run, in user and kernel mode.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.child.id()))?;
        threads.map(|thread| Ok(first_number(&fs::read_to_string(thread?.path().join("schedstat"))?)? / 1e9)).sum()
    }

    /// Its resident memory, in bytes.
    pub fn memory(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        Ok(first_number(status.split_once("VmRSS:").context("no VmRSS")?.1)? * 1024.0)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

fn first_number(text: &str) -> Result<f64> {
    Ok(text.split_whitespace().next().unwrap_or_default().parse()?)
}
