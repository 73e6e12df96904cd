use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use animesh_mxp::*;

/// Only a test that is about to fail waits this long.
pub async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(25), work).await.expect("it took too long")
}

/// A hub with a port on loopback.
pub struct Site {
    pub hub: Hub,
    pub address: SocketAddr,
    pub trust: Trust,
}

impl Site {
    pub fn new() -> Self {
        let (socket, certificate) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Certificate::generate());
        let ((hub, running), address) = (Hub::new(Standalone), socket.local_addr().unwrap());
        tokio::spawn(running);
        tokio::spawn(Port::new(hub.clone(), socket, &certificate).unwrap().run());
        Self { hub, address, trust: Trust::Pinned(certificate.fingerprint()) }
    }

    pub async fn client(&self) -> Client {
        Client::connect(&self.address.into(), &self.trust).await.unwrap()
    }

    pub async fn agent(&self) -> (Client, Uuid) {
        let (client, id) = (self.client().await, random_id());
        client.register(Registration::new(id, "agent", &["echo"])).await.unwrap();
        (client, id)
    }
}

pub async fn next_call(agent: &Client) -> Call {
    let Ok(Incoming::Call(call)) = soon(agent.next()).await else { panic!("no call came") };
    call
}

pub fn frame(kind: Kind, flags: Flags, id: u64, parts: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    Header { kind, flags, id, trace: TraceId(!id) }.encode(parts, &mut bytes).unwrap();
    bytes
}

pub fn with(flags: Flags) -> Options {
    Options { flags, ..Options::default() }
}
