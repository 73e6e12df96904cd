//! Acknowledged, durable DIRECTs a second from many senders to one agent, beside the floor.
//!
//! Each sender has its own key and TCP connection, signs each DIRECT and verifies its ACK. The floor is those two
//! signatures and two verifications and nothing else, by the same library, on all cores.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use animesh_moltcomm::{Agent, Body, Client, Id, Identity, Mailbox, Message, Server};
use anyhow::{Result, ensure};
use bench_common::{Spread, Table, cpu_time, machine};
use clap::Parser;
use ed25519_dalek::{Signer, SigningKey};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

const TEXT_BYTES: usize = 100;

#[derive(Parser)]
struct Args {
    /// Connections, each with its own key
    #[arg(long, default_value_t = 100)]
    senders: usize,
    /// Seconds for each measurement
    #[arg(long, default_value_t = 2.0)]
    seconds: f64,
    /// Rounds, each of the floor and of every load
    #[arg(long, default_value_t = 3)]
    rounds: usize,
    /// Where the inbox goes; it must be a real disk
    #[arg(long, default_value = ".")]
    dir: PathBuf,
}

/// DIRECTs a second, and microseconds of CPU for each.
fn measure(work: impl FnOnce() -> Result<u64>) -> Result<(f64, f64)> {
    let (start, cpu) = (Instant::now(), cpu_time());
    let count = work()? as f64;
    Ok((count / start.elapsed().as_secs_f64(), (cpu_time() - cpu).as_secs_f64() * 1e6 / count))
}

fn direct() -> Body {
    Body::Direct { msg: "x".repeat(TEXT_BYTES) }
}

fn floor(time: Duration) -> Result<u64> {
    let someone = Identity::generate();
    let sent = Message::new(&someone, Some(someone.id()), direct());
    let ack = Message::new(&someone, Some(someone.id()), Body::Ack { reference: sent.id().into() });
    let (inputs, key, end) =
        ([sent, ack].map(|message| message.signature_input()), SigningKey::from_bytes(&[1; 32]), Instant::now() + time);
    let one_core = || -> Result<u64> {
        let (public, mut count) = (key.verifying_key(), 0);
        while Instant::now() < end {
            for input in &inputs {
                public.verify_strict(input.as_bytes(), &key.sign(input.as_bytes()))?;
            }
            count += 1;
        }
        Ok(count)
    };
    let cores = std::thread::available_parallelism()?.get();
    std::thread::scope(|scope| {
        let threads = Vec::from_iter((0..cores).map(|_| scope.spawn(one_core)));
        threads.into_iter().map(|thread| thread.join().expect("signing does not panic")).sum()
    })
}

async fn send(stream: TcpStream, to: Id, window: u64, end: Instant) -> Result<u64> {
    stream.set_nodelay(true)?;
    let (mut client, mut sent, mut acknowledged) = (Client::new(Identity::generate(), stream), 0, 0);
    loop {
        while sent - acknowledged < window && Instant::now() < end {
            client.send(Some(&to), direct()).await?;
            sent += 1;
        }
        if sent == acknowledged {
            return Ok(sent);
        }
        let answer = client.receive().await?;
        ensure!(matches!(answer.body(), Body::Ack { .. }) && *answer.from() == to, "not an ACK: {answer:?}");
        acknowledged += 1;
    }
}

async fn load(dir: &Path, senders: usize, window: u64, time: Duration) -> Result<u64> {
    let (dir, end) = (tempfile::tempdir_in(dir)?, Instant::now() + time);
    let mailbox = Mailbox::new(Some(dir.path().join("mail")));
    let (identity, station) = (Identity::generate(), Server::new(Identity::generate(), None));
    station.host(vec![Agent { identity: identity.clone(), mailbox: mailbox.clone(), is_listed: true }]);
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let (addr, mut tasks) = (listener.local_addr()?, JoinSet::new());
    station.listen(listener);
    for _ in 0..senders {
        tasks.spawn(send(TcpStream::connect(addr).await?, identity.id().clone(), window, end));
    }
    let count = tasks.join_all().await.into_iter().sum::<Result<u64>>()?;
    ensure!(mailbox.read(count - 1, 2).await?.len() == 1, "the inbox does not end at {count}");
    station.stop();
    Ok(count)
}

fn main() -> Result<()> {
    let args = Args::parse();
    let (time, runtime) = (Duration::from_secs_f64(args.seconds), tokio::runtime::Runtime::new()?);
    let mut rounds = Vec::new();
    for _ in 0..args.rounds {
        let with = |window| measure(|| runtime.block_on(load(&args.dir, args.senders, window, time)));
        rounds.push([measure(|| floor(time))?, with(1)?, with(8)?]);
    }
    let mut table = Table::new(["", "DIRECTs a second", "of the floor", "µs of CPU each"]);
    for (row, name) in ["floor", "1 in flight a sender", "8 in flight a sender"].into_iter().enumerate() {
        let spread = |figure: fn((f64, f64), f64) -> f64| {
            Spread::of(rounds.iter().map(|round| figure(round[row], round[0].0))).to_string()
        };
        table.row([
            name.into(),
            spread(|(rate, _), _| rate),
            spread(|(rate, _), floor| rate / floor),
            spread(|(_, cpu), _| cpu),
        ]);
    }
    println!("{}; {} senders, texts of {TEXT_BYTES} bytes\n\n{table}", machine(), args.senders);
    Ok(())
}
