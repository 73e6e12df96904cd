//! A hub, an agent that shouts, and a caller that finds it by capability: `cargo run -p animesh-mxp --example call`.

use std::error::Error;
use std::net::UdpSocket;

use animesh_mxp::{Certificate, Client, Hub, Incoming, Port, Registration, Standalone, Trust, Url, random_id};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    // `animesh run --mxp-listen` is such a hub, with the whole mesh behind it.
    let (socket, certificate) = (UdpSocket::bind("127.0.0.1:0")?, Certificate::generate());
    let (url, trust) = (Url::from(socket.local_addr()?), Trust::Pinned(certificate.fingerprint()));
    let (hub, running) = Hub::new(Standalone);
    tokio::spawn(running);
    tokio::spawn(Port::new(hub, socket, &certificate)?.run());

    let agent = Client::connect(&url, &trust).await?;
    agent.register(Registration::new(random_id(), "crier", &["shout"])).await?;
    tokio::spawn(async move {
        while let Ok(incoming) = agent.next().await {
            if let Incoming::Call(call) = incoming {
                let louder = call.message.data.to_ascii_uppercase();
                call.respond(&louder);
            }
        }
    });

    let caller = Client::connect(&url, &trust).await?;
    for found in caller.discover("shout").await?.agents {
        let answer = caller.call(found.id, b"hello, mesh").await?;
        println!("{} at {url}/{} says {}", found.name, found.id, String::from_utf8_lossy(&answer));
    }
    Ok(())
}
