//! A mailbox server, and two sides that swap greetings through it: `cargo run -p animesh-mailbox --example pair`.

use std::time::Duration;

use animesh_mailbox::{Mailbox, Options, Pairing};
use tokio::net::TcpListener;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = listener.local_addr()?.to_string().parse()?;
    let server = Mailbox::open(None, Options::default())?;
    tokio::spawn(async move { server.serve(listener).await });

    let mut alice = Pairing::start(&url, None).await?;
    println!("Alice reads out {}.", alice.code());
    let mut bob = Pairing::start(&url, Some(alice.code().clone())).await?;

    let (patience, read) = (Duration::from_secs(60), |bytes: &[u8]| Ok(bytes.escape_ascii().to_string()));
    let received =
        tokio::try_join!(alice.swap(b"Hello, Bob", patience, read), bob.swap(b"Hello, Alice", patience, read))?;
    println!("Alice hears {:?}, and Bob hears {:?}.", received.0, received.1);
    Ok(())
}
