//! The broker on a port. It keeps nothing on disk, and logs nothing of who looks for whom.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use animesh_guard::{Listener, PendingLimiter, Permit};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{sleep, sleep_until};

use super::broker::{Broker, Caller};
use super::message::{Framed, Signal};
use crate::channel::{Stream, graceful_close};
use crate::codes::Refusal;
use crate::limits::{
    MAX_CONNECTIONS_PER_ADDRESS, MAX_PENDING, MAX_PUNCHES, MAX_REFUSALS, MAX_REGISTERED, MAX_TTL, RENDEZVOUS_TIME,
};
use crate::port::accept_all;
use crate::tls::Certificate;

type Outgoing = mpsc::Sender<Signal>;

struct Shared {
    broker: Mutex<Broker<Outgoing>>,
    certificate: Certificate,
    /// Apart from the pending connections, so that a flood of those evicts nobody who is registered.
    registered: PendingLimiter,
}

/// Runs a rendezvous server, for ever.
pub async fn serve(listener: TcpListener, certificate: Certificate) {
    let [pending, registered] =
        [MAX_PENDING, MAX_REGISTERED].map(|it| PendingLimiter::new(it, MAX_CONNECTIONS_PER_ADDRESS));
    let listener = Listener::new(listener, "rendezvous", &pending).with_stage(&registered);
    let shared = Arc::new(Shared { broker: Broker::new(certificate.fingerprint()).into(), certificate, registered });
    let sweep = async {
        loop {
            sleep(MAX_TTL / 10).await;
            shared.broker.lock().handle_timeout(Instant::now());
        }
    };
    let serve_one =
        |stream, address: SocketAddr| shared.clone().serve_one(stream, address, pending.acquire(address.ip()));
    tokio::select! {
        () = accept_all(listener, serve_one) => {}
        () = sweep => {}
    }
}

impl Shared {
    async fn serve_one(self: Arc<Self>, stream: TcpStream, address: SocketAddr, permit: Permit) {
        let Some(Ok(stream)) = permit.hold(self.certificate.accept(stream)).await else { return };
        let (sender, incoming) = mpsc::channel(MAX_PUNCHES);
        let (mut framed, mut caller) = (Framed::new(stream), Caller::new(sender, address));
        permit.hold(self.converse(&mut framed, &mut caller, incoming, &permit)).await;
        self.broker.lock().handle_closed(&caller);
        permit.hold(graceful_close(&mut framed.stream)).await;
    }

    async fn converse(
        &self,
        framed: &mut Framed<impl Stream>,
        caller: &mut Caller<Outgoing>,
        mut incoming: mpsc::Receiver<Signal>,
        permit: &Permit,
    ) {
        let (mut last_received, mut refusals) = (Instant::now(), 0);
        while refusals < MAX_REFUSALS {
            let idle = caller.registered_until.unwrap_or(last_received).max(last_received) + RENDEZVOUS_TIME;
            let signal = tokio::select! {
                Some(signal) = incoming.recv() => signal,
                () = sleep_until(idle.into()) => return,
                received = framed.next() => {
                    last_received = Instant::now();
                    match received {
                        Ok(Ok(request)) => self.answer(caller, request),
                        Ok(Err(why)) => unreadable(why),
                        Err(why) if why.kind() == ErrorKind::InvalidData => {
                            refusals = MAX_REFUSALS;
                            unreadable(why)
                        }
                        Err(_) => return,
                    }
                }
            };
            match signal {
                Signal::Error { .. } => refusals += 1,
                Signal::Ack { expires: Some(_), .. } => permit.move_to(&self.registered),
                _ => {}
            }
            if framed.send(&signal).await.is_err() {
                return;
            }
        }
    }

    fn answer(&self, caller: &mut Caller<Outgoing>, request: Signal) -> Signal {
        let (reply, other) = self.broker.lock().handle(caller, request, Instant::now(), crate::unix_now());
        match other.is_none_or(|(sender, signal)| sender.try_send(signal).is_ok()) {
            true => reply,
            false => Signal::refusal(Refusal::InternalError, "that agent does not read what it is sent"),
        }
    }
}

fn unreadable(why: impl std::fmt::Display) -> Signal {
    Signal::refusal(Refusal::InvalidRequest, format!("the request cannot be read: {why}"))
}

#[test]
fn an_agent_that_reads_nothing_is_an_internal_error() {
    use super::message::{Register, proof};
    let (certificate, bob) = (Certificate::temporary(), crate::Identity::new("bob", &[1; 32]).unwrap());
    let (named, (sender, _unread)) = (certificate.fingerprint(), mpsc::channel(1));
    let server = Shared { broker: Broker::new(named).into(), certificate, registered: PendingLimiter::new(1, 1) };
    let mut caller = Caller::new(sender, ([192, 0, 2, 1], 1).into());
    let mut say = |request| server.answer(&mut caller, request);
    let key = Some(bob.contact().key());
    let first = Register { id: bob.id().into(), pub_ep: None, priv_ep: None, ttl: None, key, proof: None };
    let Signal::Ack { challenge: Some(challenge), .. } = say(Signal::Register(first.clone())) else { panic!() };
    let proof = bob.secret.agree(&challenge.0).map(|shared| proof(&shared, named, bob.id()));
    say(Signal::Register(Register { proof, ..first }));
    let answers = [(); 2].map(|()| say(Signal::Connect { from: "a".into(), to: bob.id().into(), key }));
    assert!(matches!(answers, [Signal::Target { .. }, Signal::Error { code: Refusal::InternalError, .. }]));
}
