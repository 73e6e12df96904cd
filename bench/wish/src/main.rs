//! KNOCK to WELCOME on a new connection, beside a bare TLS 1.3 connection with one exchange.
//!
//! Both are timed from before the TCP connection to the first answer, with the same TLS settings, on loopback. They take
//! turns, so that both see the same machine.

use std::sync::Arc;
use std::time::Instant;

use animesh_wish::tls::{self, Certificate};
use animesh_wish::{
    Agent, Answer, Category, Conversation, Gift, Identity, Notice, Observer, Outcome, Payload, Peer, Policy, Server,
    Wish,
};
use anyhow::{Context, Result, ensure};
use bench_common::{Spread, Table, machine, quantile};
use clap::Parser;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

/// About the size of a KNOCK.
const EXCHANGE: usize = 160;

#[derive(Parser)]
struct Args {
    /// Few connections, to see that it works
    #[arg(long)]
    quick: bool,
}

/// Notes when the WELCOME came.
struct Stopwatch(Option<Instant>);

impl Observer for Stopwatch {
    fn notice(&mut self, _: Notice) {
        self.0.get_or_insert_with(Instant::now);
    }
}

fn micros(start: Instant, end: Instant) -> f64 {
    (end - start).as_secs_f64() * 1e6
}

async fn port() -> Result<(TcpListener, String)> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?.to_string();
    Ok((listener, address))
}

async fn echo(listener: TcpListener, certificate: Certificate) {
    while let Ok((stream, _)) = listener.accept().await {
        let certificate = certificate.clone();
        tokio::spawn(async move {
            let (mut stream, mut bytes) = (certificate.accept(stream).await?, [0; EXCHANGE]);
            stream.read_exact(&mut bytes).await?;
            stream.write_all(&bytes).await?;
            stream.flush().await?;
            stream.read_u8().await
        });
    }
}

async fn bare(address: &str, name: &str) -> Result<f64> {
    let (start, mut bytes) = (Instant::now(), [0; EXCHANGE]);
    let mut stream = tls::connect(address, name).await?;
    stream.write_all(&bytes).await?;
    stream.flush().await?;
    stream.read_exact(&mut bytes).await?;
    Ok(micros(start, Instant::now()))
}

/// Each asker is new to the agent, so that no rate limit is met and nothing is remembered.
async fn knock(address: &str, peer: &Peer) -> Result<f64> {
    let (asker, wish) = (Identity::generate("asker")?, Wish::new(Category::TaskRequest, Payload::new()));
    let (start, mut welcomed) = (Instant::now(), Stopwatch(None));
    let stream = tls::connect(address, peer.id()).await?;
    let outcome = animesh_wish::ask(stream, &asker, peer, wish, &mut welcomed).await?;
    ensure!(matches!(outcome, Outcome::Gift(_)), "the wish was not granted: {outcome:?}");
    Ok(micros(start, welcomed.0.context("there was no WELCOME")?))
}

async fn measure(rounds: usize, connections: usize) -> Result<()> {
    let policy = || Policy { strangers: true, wishp: true, ..Policy::default() };
    let grant = async |mut wish: Conversation| wish.answer(Answer::Gift(Gift::of(1))).await;
    let agent = Agent::new(Identity::generate("agent")?, policy, Arc::new(grant));
    let contact = agent.identity().contact().clone();
    let peers = [Peer::Known(contact.clone()), Peer::Wishp(contact.id().into())];
    let ((wish_port, wish_at), (bare_port, bare_at)) = (port().await?, port().await?);
    tokio::spawn(async { Server::new(move || vec![agent.clone()]).listen(wish_port, Certificate::temporary()).await });
    tokio::spawn(echo(bare_port, Certificate::temporary()));

    let mut results = Vec::new();
    for _ in 0..rounds {
        let mut times: [Vec<f64>; 3] = Default::default();
        for _ in 0..connections {
            times[0].push(bare(&bare_at, contact.id()).await?);
            times[1].push(knock(&wish_at, &peers[0]).await?);
            times[2].push(knock(&wish_at, &peers[1]).await?);
        }
        times.iter_mut().for_each(|times| times.sort_by(f64::total_cmp));
        results.push(times);
    }
    let mut table = Table::new(["new connection", "median, µs", "p99, µs", "median ÷ bare"]);
    for (side, name) in
        ["bare TLS 1.3, one exchange", "KNOCK to WELCOME", "the same, wishp's dialect"].iter().enumerate()
    {
        let at = |q| Spread::of(results.iter().map(|times| quantile(&times[side], q))).to_string();
        let ratio = Spread::of(results.iter().map(|times| quantile(&times[side], 0.5) / quantile(&times[0], 0.5)));
        table.row([name.to_string(), at(0.5), at(0.99), ratio.to_string()]);
    }
    println!("{}\n\n{table}", machine());
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let (rounds, connections) = if Args::parse().quick { (1, 50) } else { (5, 500) };
    tokio::spawn(measure(rounds, connections)).await?
}
