//! The broker without its sockets, for the targets in `fuzz/`.

use std::net::SocketAddr;
use std::time::Instant;

use super::broker::{self, Broker};
use super::message::{Signal, proof};
use crate::{Fingerprint, Identity, PublicKey};

const CERTIFICATE: Fingerprint = Fingerprint([0; 32]);

pub struct Caller(broker::Caller<SocketAddr>);

impl Caller {
    pub fn new(address: SocketAddr) -> Self {
        Self(broker::Caller::new(address, address))
    }
}

pub struct Rendezvous(Broker<SocketAddr>);

impl Default for Rendezvous {
    fn default() -> Self {
        Self(Broker::new(CERTIFICATE))
    }
}

impl Rendezvous {
    pub fn proof(me: &Identity, id: &str, challenge: PublicKey) -> Option<Fingerprint> {
        me.secret.agree(&challenge.0).map(|shared| proof(&shared, CERTIFICATE, id))
    }

    /// The answer, and who else is told. Whatever is read or written must read back.
    pub fn handle(
        &mut self,
        caller: &mut Caller,
        bytes: &[u8],
        now: Instant,
    ) -> Result<(Vec<u8>, Option<SocketAddr>), String> {
        let request = Signal::decode(bytes)?;
        let (answer, other) = self.0.handle(&mut caller.0, request.clone(), now, 0);
        for signal in [&request, &answer].into_iter().chain(other.as_ref().map(|(_, signal)| signal)) {
            assert_eq!(Signal::decode(&signal.encode()).as_ref(), Ok(signal));
        }
        Ok((answer.encode(), other.map(|(address, _)| address)))
    }

    pub fn close(&mut self, caller: &Caller, now: Instant) {
        self.0.handle_closed(&caller.0);
        self.0.handle_timeout(now);
    }
}
