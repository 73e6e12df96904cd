//! Getting through NAT: message ids 88 to 95, under the `DISCOVERY` feature.
//!
//! A request for a dial back has no room for an IP address, so it cannot aim its receiver at a third party.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};

use crate::cbor::{ByteString, Decode, Encode, Value, Writer};
use crate::{DecodeError, MessageId, NodeId, Transport};

const OBSERVED: MessageId = MessageId(88);
const DIALBACK: MessageId = MessageId(89);
const DIALED: MessageId = MessageId(90);
const INTRODUCE: MessageId = MessageId(91);
const INTRODUCED: MessageId = MessageId(92);
const PUNCH: MessageId = MessageId(93);

/// The transports that a dial back can name, each by its index here.
const TRANSPORTS: [Transport; 4] = [Transport::Quic, Transport::Tcp, Transport::Ws, Transport::Wss];

/// A message about who can reach whom.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nat {
    /// This is where your packets come from.
    Observed(SocketAddr),
    /// Dial this port of the IP address that my packets come from, from a fresh socket.
    DialBack {
        /// Ties the answer to the question.
        nonce: u64,
        /// How to dial.
        transport: Transport,
        /// The port.
        port: u16,
    },
    /// The answer to a dial back.
    Dialed {
        /// The question's.
        nonce: u64,
        /// Whether you answered there; `None` if I did not try.
        reached: Option<bool>,
    },
    /// Introduce me to this peer of yours.
    Introduce(NodeId),
    /// The answer to that.
    Introduced {
        /// The node that you asked for.
        node: NodeId,
        /// Where to dial it over QUIC; `None` if I cannot introduce you.
        addr: Option<SocketAddr>,
    },
    /// A peer of mine is about to dial you over QUIC: open your NAT to it.
    Punch {
        /// Who it is.
        node: NodeId,
        /// Where its packets come from.
        addr: SocketAddr,
    },
}

impl Nat {
    pub(super) fn write(&self, out: &mut Writer) -> MessageId {
        match self {
            Self::Observed(addr) => OBSERVED.write(out, [("addr", &Socket(*addr))]),
            Self::DialBack { nonce, transport, port } => {
                let transport = (0u8..).zip(TRANSPORTS).find_map(|(n, known)| (known == *transport).then_some(n));
                DIALBACK.write(out, [("nonce", nonce), ("transport", &transport), ("port", port)])
            }
            Self::Dialed { nonce, reached } => DIALED.write(out, [("nonce", nonce), ("reached", reached)]),
            Self::Introduce(node) => INTRODUCE.write(out, [("node", node)]),
            Self::Introduced { node, addr } => INTRODUCED.write(out, [("node", node), ("addr", &addr.map(Socket))]),
            Self::Punch { node, addr } => PUNCH.write(out, [("node", node), ("addr", &Socket(*addr))]),
        }
    }

    pub(super) fn read(id: MessageId, payload: &[u8]) -> Result<Option<Self>, DecodeError> {
        if id > PUNCH {
            return Ok(None);
        }
        let [addr, node, nonce, transport, port, reached] =
            Value::parse(payload)?.fields(["addr", "node", "nonce", "transport", "port", "reached"])?;
        Ok(match id {
            OBSERVED => Some(Self::Observed(addr.get::<Socket>()?.0)),
            DIALBACK => {
                let (nonce, port) = (nonce.get()?, port.get()?);
                let transport = TRANSPORTS.get(usize::from(transport.get::<u8>()?));
                transport.map(|&transport| Self::DialBack { nonce, transport, port })
            }
            DIALED => Some(Self::Dialed { nonce: nonce.get()?, reached: reached.optional()? }),
            INTRODUCE => Some(Self::Introduce(node.get()?)),
            INTRODUCED => Some(Self::Introduced { node: node.get()?, addr: addr.optional()?.map(|Socket(addr)| addr) }),
            PUNCH => Some(Self::Punch { node: node.get()?, addr: addr.get::<Socket>()?.0 }),
            _ => None,
        })
    }
}

/// A byte string of an IP address and a port: 6 bytes, or 18.
struct Socket(SocketAddr);

impl Encode for Socket {
    fn encode(&self, out: &mut Writer) {
        let mut bytes = match self.0.ip().to_canonical() {
            IpAddr::V4(ip) => ip.octets().to_vec(),
            IpAddr::V6(ip) => ip.octets().to_vec(),
        };
        bytes.extend(self.0.port().to_be_bytes());
        ByteString(&bytes).encode(out);
    }
}

impl Decode<'_> for Socket {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let bytes = Cow::<[u8]>::decode(value)?;
        let socket = bytes.split_last_chunk().and_then(|(ip, port)| {
            let ip = <[u8; 4]>::try_from(ip).map(IpAddr::from).or_else(|_| <[u8; 16]>::try_from(ip).map(IpAddr::from));
            Some(SocketAddr::new(ip.ok()?.to_canonical(), u16::from_be_bytes(*port)))
        });
        socket.map(Self).ok_or(DecodeError::Expected("an IP address and a port, in 6 or 18 bytes"))
    }
}
