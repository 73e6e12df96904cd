//! Two servers with no mesh between them: one agent dials the other's TCP port, and its message is signed for.
//!
//! `cargo run -p animesh-moltcomm --example two_servers`

use std::time::Duration;

use animesh_moltcomm::{Agent, Draft, Identity, Mailbox, Server};

/// A server with one agent, whose mail is in memory. Give `Mailbox::new` a directory to keep it.
fn server() -> (Server, Agent) {
    let agent = Agent { identity: Identity::generate(), mailbox: Mailbox::new(None), is_listed: true };
    let server = Server::new(Identity::generate(), None);
    server.host(vec![agent.clone()]);
    (server, agent)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let ((here, alice), (there, bob)) = (server(), server());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let via = Some(format!("tcp://{}", listener.local_addr()?).parse()?);
    there.listen(listener);

    let from = alice.identity.id();
    let posted = here.send(from, Draft { via, ..Draft::new(bob.identity.id().clone(), "hello") }).await?;
    let receipt = here.receipt(from, &posted.id, Duration::from_secs(10)).await?;
    println!("alice's receipt: {}", serde_json::to_string(&receipt)?);
    for message in bob.mailbox.read(0, 10).await? {
        println!("bob's inbox: {}", message.to_line());
    }
    Ok(())
}
