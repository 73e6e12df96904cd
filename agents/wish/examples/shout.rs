//! One agent asks another to shout, over TLS on loopback: `cargo run -p animesh-wish --example shout`.

use std::sync::Arc;

use animesh_wish::tls::{self, Certificate};
use animesh_wish::{
    Agent, Answer, Category, Conversation, Gift, Identity, Notice, Observer, Peer, Policy, Progress, Server, Wish,
};
use serde_json::json;

struct Printer;

impl Observer for Printer {
    fn notice(&mut self, notice: Notice) {
        println!("{}", json!(notice));
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (alice, bob) = (Identity::generate("alice")?, Identity::generate("bob")?);
    let peer = Peer::Known(bob.contact().clone());

    // Bob takes wishes from Alice and from nobody else.
    let policy = Policy { contacts: vec![alice.contact().clone()], ..Policy::default() };
    let shout = async |mut wish: Conversation| {
        let loud = wish.request().task["data"].as_str().unwrap_or_default().to_uppercase();
        wish.answer(Answer::Progress(Progress { prog: 50, ..Progress::default() })).await?;
        wish.answer(Answer::Gift(Gift::of(loud))).await
    };
    let bob = Agent::new(bob, move || policy.clone(), Arc::new(shout));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?.to_string();
    tokio::spawn(async { Server::new(move || vec![bob.clone()]).listen(listener, Certificate::temporary()).await });

    let wish = Wish::new(Category::TaskRequest, serde_json::from_value(json!({"act": "shout", "data": "hello"}))?);
    let stream = tls::connect(&address, peer.id()).await?;
    println!("{:?}", animesh_wish::ask(stream, &alice, &peer, wish, &mut Printer).await?);
    Ok(())
}
