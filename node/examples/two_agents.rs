//! Two agents on two endpoints, with no chain: a mail, a wish, a call and a service.
//!
//!     cargo run --example two_agents

use animesh::agents::mxp::Incoming;
use animesh::agents::wish::{Answer, Category, Conversation, Gift, Outcome, Payload, Policy, Wish};
use animesh::agents::{Access, AgentHost, Callers, HostConfig};
use animesh::{EndpointConfig, NetworkId};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut config = EndpointConfig::new(NetworkId::named("example"));
    config.listen = Some(vec!["127.0.0.1:0".parse()?]);
    let (here, hosted_here) = AgentHost::start(config.clone(), HostConfig::default()).await?;
    config.peers = here.listen_addrs();
    let (there, hosted_there) = AgentHost::start(config, HostConfig::default()).await?;

    let alice = hosted_here.create("alice", &[]).await?;
    let bob = hosted_there.create("bob", &["shout"]).await?;
    alice.trust(&bob.card()).await?;
    bob.trust(&alice.card()).await?;

    // Mail is retried until it arrives, so it can be sent before the endpoints have met.
    alice.send_mail("bob", "hello").await?;
    let inbox = bob.read_mail(0).await?;
    assert_eq!(inbox[0].msg, "hello");
    println!("mail: {}", inbox[0].msg);

    let _serving = bob.serve_wishes(Policy::default(), |mut wish: Conversation| async move {
        let shouted = wish.request().task["data"].as_str().unwrap_or_default().to_uppercase();
        wish.answer(Answer::Gift(Gift::of(shouted))).await
    })?;
    let task = Payload::from_iter([("act".into(), "shout".into()), ("data".into(), "hello".into())]);
    let Outcome::Gift(gift) = alice.ask("bob", Wish::new(Category::TaskRequest, task), &mut ()).await? else {
        return Err("bob did not grant the wish".into());
    };
    assert_eq!(gift.res, "HELLO");
    println!("wish: {}", gift.res);

    let calls = bob.serve_calls(Callers::Anyone).await?;
    tokio::spawn(async move {
        while let Ok(incoming) = calls.next().await {
            if let Incoming::Call(call) = incoming {
                let shouted = call.message.data.to_ascii_uppercase();
                call.respond(&shouted);
            }
        }
    });
    let response = alice.call("bob", b"hello").await?;
    assert_eq!(response, b"HELLO");
    println!("call: {}", String::from_utf8(response)?);

    let mut listener = bob.listen("greet", Access::Contacts).await?;
    let mut stream = alice.service("bob", "greet").await?.connect().await?;
    let (caller, mut accepted) = listener.accept().await.ok_or("it was withdrawn")?;
    accepted.write_all(format!("hello, {}", caller.name()).as_bytes()).await?;
    accepted.shutdown().await?;
    let mut greeting = String::new();
    stream.read_to_string(&mut greeting).await?;
    assert_eq!(greeting, "hello, alice");
    println!("service: {greeting}");

    here.shutdown().await?;
    there.shutdown().await?;
    Ok(())
}

#[test]
fn it_runs() {
    main().unwrap();
}
