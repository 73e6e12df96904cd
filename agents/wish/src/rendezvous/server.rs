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
use super::message::{Line, Signal};
use crate::channel::{Stream, hang_up};
use crate::codes::Refusal;
use crate::limits::{
    MAX_CONNECTIONS_PER_ADDRESS, MAX_NEWCOMERS, MAX_PUNCHES, MAX_REFUSALS, MAX_REGISTERED, MAX_TTL, RENDEZVOUS_TIME,
};
use crate::port::accept_all;
use crate::tls::Certificate;

type Link = mpsc::Sender<Signal>;

struct Shared {
    broker: Mutex<Broker<Link>>,
    certificate: Certificate,
    /// Apart from the newcomers, so that a crowd of those pushes out nobody who is registered.
    registered: PendingLimiter,
}

/// Runs a rendezvous server, for ever.
pub async fn serve(listener: TcpListener, certificate: Certificate) {
    let [newcomers, registered] =
        [MAX_NEWCOMERS, MAX_REGISTERED].map(|it| PendingLimiter::new(it, MAX_CONNECTIONS_PER_ADDRESS));
    let listener = Listener::new(listener, "rendezvous", &newcomers).or_else(&registered);
    let shared = Arc::new(Shared { broker: Broker::new(certificate.fingerprint()).into(), certificate, registered });
    let sweep = async {
        loop {
            sleep(MAX_TTL / 10).await;
            shared.broker.lock().handle_timeout(Instant::now());
        }
    };
    let attend = |stream, address: SocketAddr| shared.clone().attend(stream, address, newcomers.enter(address.ip()));
    tokio::select! {
        () = accept_all(listener, attend) => {}
        () = sweep => {}
    }
}

impl Shared {
    async fn attend(self: Arc<Self>, stream: TcpStream, address: SocketAddr, seat: Permit) {
        let Some(Ok(stream)) = seat.hold(self.certificate.accept(stream)).await else { return };
        let (link, incoming) = mpsc::channel(MAX_PUNCHES);
        let (mut line, mut caller) = (Line::new(stream), Caller::new(link, address));
        seat.hold(self.converse(&mut line, &mut caller, incoming, &seat)).await;
        self.broker.lock().handle_closed(&caller);
        seat.hold(hang_up(&mut line.stream)).await;
    }

    async fn converse(
        &self,
        line: &mut Line<impl Stream>,
        caller: &mut Caller<Link>,
        mut incoming: mpsc::Receiver<Signal>,
        seat: &Permit,
    ) {
        let (mut last_heard, mut refusals) = (Instant::now(), 0);
        while refusals < MAX_REFUSALS {
            let idle = caller.registered_until.unwrap_or(last_heard).max(last_heard) + RENDEZVOUS_TIME;
            let signal = tokio::select! {
                Some(signal) = incoming.recv() => signal,
                () = sleep_until(idle.into()) => return,
                heard = line.next() => {
                    last_heard = Instant::now();
                    match heard {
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
                Signal::Ack { expires: Some(_), .. } => seat.move_to(&self.registered),
                _ => {}
            }
            if line.send(&signal).await.is_err() {
                return;
            }
        }
    }

    fn answer(&self, caller: &mut Caller<Link>, request: Signal) -> Signal {
        let (reply, other) = self.broker.lock().handle(caller, request, Instant::now(), crate::unix_now());
        match other.is_none_or(|(link, signal)| link.try_send(signal).is_ok()) {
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
    let (named, (link, _unread)) = (certificate.fingerprint(), mpsc::channel(1));
    let server = Shared { broker: Broker::new(named).into(), certificate, registered: PendingLimiter::new(1, 1) };
    let mut caller = Caller::new(link, ([192, 0, 2, 1], 1).into());
    let mut say = |request| server.answer(&mut caller, request);
    let key = Some(bob.contact().key());
    let first = Register { id: bob.id().into(), pub_ep: None, priv_ep: None, ttl: None, key, proof: None };
    let Signal::Ack { challenge: Some(challenge), .. } = say(Signal::Register(first.clone())) else { panic!() };
    let proof = bob.secret.agree(&challenge.0).map(|shared| proof(&shared, named, bob.id()));
    say(Signal::Register(Register { proof, ..first }));
    let answers = [(); 2].map(|()| say(Signal::Connect { from: "a".into(), to: bob.id().into(), key }));
    assert!(matches!(answers, [Signal::Target { .. }, Signal::Error { code: Refusal::InternalError, .. }]));
}
