//! A chat: `cargo run --example chat` on one machine, and `cargo run --example chat HOST:PORT` on the others.

use animesh::{Endpoint, EndpointConfig, NetworkId};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut config = EndpointConfig::new(NetworkId::named("chat"));
    config.peers = std::env::args().skip(1).map(|addr| addr.parse()).collect::<Result<_, _>>()?;
    let endpoint = Endpoint::start(config).await?;
    println!("Others can join at this machine's port {}", endpoint.listen_addrs()[0].port);
    let mut lobby = endpoint.topics().subscribe("lobby")?;
    tokio::spawn(async move {
        while let Some(next) = lobby.recv().await {
            match next {
                Ok(it) => println!("{}: {:?}", it.from.unwrap().short(), String::from_utf8_lossy(&it.data)),
                Err(gap) => eprintln!("{gap}"),
            }
        }
    });
    for line in std::io::stdin().lines() {
        endpoint.topics().publish("lobby", line?).await?;
    }
    Ok(endpoint.shutdown().await?)
}
