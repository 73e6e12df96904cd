//! Why a listener, a dial or a connection failed, each in a sentence that can be shown as it is.

use std::{fmt, io};

use animesh_handshake::HandshakeError;
use animesh_wire::{Bye, ByeCode, PeerAddr};

/// An address cannot be listened on.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {addr}: {}", advice(.cause))]
pub struct ListenError {
    /// The address, as it was configured.
    pub addr: PeerAddr,
    /// What the system said.
    pub cause: io::Error,
}

fn advice(cause: &io::Error) -> String {
    match cause.kind() {
        io::ErrorKind::AddrInUse => "the port is in use; stop the program that has it, or choose another port".into(),
        io::ErrorKind::AddrNotAvailable => "this machine has no such address; 0.0.0.0 stands for all it has".into(),
        io::ErrorKind::PermissionDenied => "permission denied; choose a port above 1023".into(),
        _ => cause.to_string(),
    }
}

/// Why a connection ended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CloseReason {
    /// We said this BYE.
    #[error("we closed the connection: {0}")]
    Local(Bye),
    /// The peer said this BYE.
    #[error("the peer closed the connection: {0}")]
    Remote(Bye),
    /// The transport ended without a BYE.
    #[error("the connection was lost: {0}")]
    Lost(String),
}

impl CloseReason {
    /// The BYE, whoever said it.
    pub fn bye(&self) -> Option<&Bye> {
        match self {
            Self::Local(bye) | Self::Remote(bye) => Some(bye),
            Self::Lost(_) => None,
        }
    }
}

/// What one address answered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DialFailure {
    /// The name did not resolve, nothing answered, or the connection broke.
    #[error("{0}")]
    Unreachable(String),
    /// The caller's filter refused the IP address, so nothing was sent.
    #[error("not dialled, because that IP address is not allowed")]
    Filtered,
    /// Our own listener answered.
    #[error("that is this node itself")]
    Ourselves,
    /// Another process answered, and proved that it has our key.
    #[error("another node runs there with a copy of this node's key (node.key)")]
    SameKey,
    /// A silent connection to that node came back to life meanwhile, so no second one was made.
    #[error("the connection that had fallen silent works again")]
    Recovered,
    /// Something answered, and did not prove the node id that was wanted, or any.
    #[error(transparent)]
    Handshake(HandshakeError),
    /// The node there has another version, chain or policy, as this BYE says.
    #[error("{0}")]
    OtherNetwork(Bye),
    /// The node there refused us with this BYE.
    #[error("it refused us: {0}")]
    Refused(Bye),
    /// We refused the node there with this BYE.
    #[error("we refused it: {0}")]
    Declined(Bye),
}

impl From<HandshakeError> for DialFailure {
    fn from(error: HandshakeError) -> Self {
        if error == HandshakeError::Ourselves { Self::Ourselves } else { Self::Handshake(error) }
    }
}

impl From<io::Error> for DialFailure {
    fn from(error: io::Error) -> Self {
        Self::Unreachable(match error.kind() {
            io::ErrorKind::ConnectionRefused => "connection refused".into(),
            _ => error.to_string(),
        })
    }
}

impl From<CloseReason> for DialFailure {
    fn from(reason: CloseReason) -> Self {
        match reason {
            CloseReason::Local(bye) | CloseReason::Remote(bye)
                if matches!(bye.code, ByeCode::VERSION | ByeCode::CHAIN | ByeCode::POLICY) =>
            {
                Self::OtherNetwork(bye)
            }
            CloseReason::Local(bye) => Self::Declined(bye),
            CloseReason::Remote(bye) => Self::Refused(bye),
            CloseReason::Lost(why) => Self::Unreachable(why),
        }
    }
}

/// No address of a dial led to a connection.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct DialError {
    /// Each address, as it was given, with its answer. A name appears once for each different answer.
    pub attempts: Vec<(PeerAddr, DialFailure)>,
}

impl DialError {
    /// Whether an address led to a node of another version, chain or policy.
    pub fn is_other_network(&self) -> bool {
        self.attempts.iter().any(|(_, failure)| matches!(failure, DialFailure::OtherNetwork(_)))
    }
}

impl fmt::Display for DialError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.attempts.is_empty() {
            return f.write_str("there is no address to dial");
        }
        for (i, (addr, failure)) in self.attempts.iter().enumerate() {
            write!(f, "{}{}: {failure}", if i == 0 { "" } else { "; " }, addr.clone().pinned(None))?;
        }
        Ok(())
    }
}
