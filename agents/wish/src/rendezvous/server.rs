//! The broker on a port. It keeps nothing on disk, and logs nothing of who looks for whom.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{sleep, sleep_until, timeout};

use super::broker::{Broker, Caller};
use super::message::{Line, Signal};
use crate::codes::Refusal;
use crate::limits::{LINGER, MAX_PUNCHES, MAX_TTL, RENDEZVOUS_TIME};
use crate::tls::{Certificate, accept_all};

/// Refusals after which a connection is closed, so that requests which count against no rate are not free.
const MAX_REFUSALS: usize = 100;

type Shared = Arc<Mutex<Broker<mpsc::Sender<Signal>>>>;

/// Runs a rendezvous server, for ever.
pub async fn serve(listener: TcpListener, certificate: Certificate) {
    let broker = Arc::new(Mutex::new(Broker::new(certificate.fingerprint())));
    let sweep = async {
        loop {
            sleep(MAX_TTL / 10).await;
            broker.lock().handle_timeout(Instant::now());
        }
    };
    tokio::select! {
        () = accept_all(listener, |stream, address| attend(broker.clone(), certificate.clone(), stream, address)) => {}
        () = sweep => {}
    }
}

async fn attend(broker: Shared, certificate: Certificate, stream: TcpStream, address: SocketAddr) {
    let Ok(stream) = certificate.accept(stream).await else { return };
    let (link, mut incoming) = mpsc::channel(MAX_PUNCHES);
    let (mut line, mut caller) = (Line::new(stream), Caller::new(link, address));
    let (mut last_heard, mut refusals) = (Instant::now(), 0);
    while refusals < MAX_REFUSALS {
        let idle = caller.registered_until.unwrap_or(last_heard).max(last_heard) + RENDEZVOUS_TIME;
        let signal = tokio::select! {
            Some(signal) = incoming.recv() => signal,
            () = sleep_until(idle.into()) => break,
            heard = line.next() => {
                last_heard = Instant::now();
                match heard {
                    Ok(Ok(request)) => answer(&broker, &mut caller, request),
                    Ok(Err(why)) => unreadable(why),
                    Err(why) if why.kind() == ErrorKind::InvalidData => {
                        refusals = MAX_REFUSALS;
                        unreadable(why)
                    }
                    Err(_) => break,
                }
            }
        };
        refusals += usize::from(matches!(signal, Signal::Error { .. }));
        if line.send(&signal).await.is_err() {
            break;
        }
    }
    broker.lock().handle_closed(&caller);
    _ = timeout(LINGER, async {
        line.stream.shutdown().await?;
        tokio::io::copy(&mut line.stream, &mut tokio::io::sink()).await
    })
    .await;
}

fn answer(broker: &Shared, caller: &mut Caller<mpsc::Sender<Signal>>, request: Signal) -> Signal {
    let (reply, other) = broker.lock().handle(caller, request, Instant::now(), crate::unix_now());
    match other.is_none_or(|(link, signal)| link.try_send(signal).is_ok()) {
        true => reply,
        false => Signal::refusal(Refusal::InternalError, "that agent does not read what it is sent"),
    }
}

fn unreadable(why: impl std::fmt::Display) -> Signal {
    Signal::refusal(Refusal::InvalidRequest, format!("the request cannot be read: {why}"))
}
