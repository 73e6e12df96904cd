//! A protocol of your own between two endpoints: `cargo run --example echo`.

use animesh::{Endpoint, EndpointConfig, NetworkId};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

#[tokio::main]
pub(crate) async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut config = EndpointConfig::new(NetworkId::named("example"));
    config.listen = Some(vec!["127.0.0.1:0".parse()?]);
    let server = Endpoint::start(config.clone()).await?;
    let mut listener = server.listen("echo/1")?;
    tokio::spawn(async move {
        while let Some(stream) = listener.accept().await {
            let (mut reader, mut writer) = tokio::io::split(stream);
            tokio::spawn(async move { tokio::io::copy(&mut reader, &mut writer).await });
        }
    });

    config.peers = server.listen_addrs();
    let client = Endpoint::start(config).await?;
    let mut stream = client.connect(server.id(), "echo/1").await?;
    stream.write_all(b"hello").await?;
    stream.shutdown().await?;
    let mut echo = String::new();
    stream.read_to_string(&mut echo).await?;
    assert_eq!(echo, "hello");
    println!("{} says {echo}", stream.remote_id());
    Ok(())
}
