//! The default dialect: `[2, bytes]` envelopes around Noise IK. Both keys are proven, and there is forward secrecy.
//!
//! A long message is cut into Noise messages, an envelope each, and ends where its MessagePack value ends. An envelope
//! of more than 65,535 bytes is read as several Noise messages of that length, the last one shorter.

use bytes::{Buf, BytesMut};
use snow::{HandshakeState, TransportState};

use crate::codes::ErrorCode;
use crate::crypto::Resolver;
use crate::identity::Identity;
use crate::key::PublicKey;
use crate::limits::{MAX_FIRST_MESSAGE, MIN_PIECE};
use crate::message::{Allowed, Fault, Message, TAG, VERSION, check_size};
use crate::pack::{Bytes, Extent};
use crate::wipe::{Plain, Wiped};

const PATTERN: &str = "Noise_IK_25519_AESGCM_SHA256";
const PROLOGUE: &[u8] = b"WishProtocol-v2.0-SessionKey";
const MAX_NOISE: usize = 65_535;
/// The most that Noise adds to a payload: an ephemeral key, a sealed static key and a tag.
const MAX_OVERHEAD: usize = 96;

enum State {
    /// It holds the chaining key, from which the session's keys follow, and which `snow` does not zero.
    Handshake(Wiped<HandshakeState>),
    Transport(Box<TransportState>),
    Broken,
}

pub(crate) struct Noise {
    state: State,
    /// Bytes of the current envelope that are still to be read.
    unread: usize,
    /// The pieces of the current message so far.
    partial: Plain,
    extent: Extent,
}

/// The first message of a handshake, opened.
pub(crate) struct FirstMessage {
    pub noise: Noise,
    pub key: PublicKey,
    pub plain: Plain,
}

fn builder(me: &Identity) -> Result<snow::Builder<'static>, snow::Error> {
    let builder = snow::Builder::with_resolver(PATTERN.parse()?, Box::new(Resolver(me.secret.clone())));
    builder.prologue(PROLOGUE)?.local_private_key(&[0; 32])
}

fn failed(error: snow::Error) -> Fault {
    Fault::new(ErrorCode::EncryptionFailed, format!("the key exchange failed: {error}"))
}

/// The lengths of an envelope's header and of its content.
fn header(input: &[u8]) -> Result<Option<(usize, usize)>, Fault> {
    let width = match input {
        [] | [Noise::FIRST_BYTE] | [Noise::FIRST_BYTE, VERSION] => return Ok(None),
        [Noise::FIRST_BYTE, VERSION, bin @ 0xc4..=0xc6, ..] => 1 << (bin - 0xc4),
        _ => return Err(Fault::unreadable("its envelope is not [2, bytes]")),
    };
    Ok(input.get(3..3 + width).map(|field| (3 + width, field.iter().fold(0, |sum, &byte| sum << 8 | byte as usize))))
}

impl Noise {
    pub const FIRST_BYTE: u8 = 0x92;

    fn new(handshake: HandshakeState) -> Self {
        Self {
            state: State::Handshake(Wiped::new(handshake)),
            unread: 0,
            partial: Plain::default(),
            extent: Extent::default(),
        }
    }

    pub fn initiate(me: &Identity, peer: PublicKey) -> Result<Self, Fault> {
        builder(me).and_then(|it| it.remote_public_key(&peer.0)?.build_initiator()).map(Self::new).map_err(failed)
    }

    /// Takes the content of a connection's first envelope from `input`, once it is all there.
    pub fn first_envelope(input: &mut BytesMut) -> Result<Option<BytesMut>, Fault> {
        let Some((header, length)) = header(input)? else { return Ok(None) };
        check_size(None, length, MAX_FIRST_MESSAGE + TAG)?;
        Ok((input.len() >= header + length).then(|| input.split_to(header + length).split_off(header)))
    }

    /// Opens a first envelope, if it is meant for `me`.
    pub fn respond(me: &Identity, sealed: &[u8]) -> Option<FirstMessage> {
        let (mut handshake, mut plain) = (builder(me).ok()?.build_responder().ok()?, Plain::default());
        plain.add(sealed.len(), |out| handshake.read_message(sealed, out)).ok()?;
        let key = PublicKey(handshake.get_remote_static()?.try_into().ok()?);
        Some(FirstMessage { noise: Self::new(handshake), key, plain })
    }

    pub(super) fn seal(&mut self, message: Message, allowed: impl Allowed) -> Result<Vec<u8>, Fault> {
        self.encrypt(&message.encode(Bytes::Bin, allowed)?)
    }

    pub fn encrypt(&mut self, plain: &[u8]) -> Result<Vec<u8>, Fault> {
        let mut sealed = vec![0; (plain.len() + MAX_OVERHEAD).min(MAX_NOISE)];
        let mut out = Vec::with_capacity(plain.len() + (plain.len() / MAX_NOISE + 1) * 2 * MAX_OVERHEAD);
        for piece in plain.chunks(MAX_NOISE - TAG) {
            let length = match &mut self.state {
                State::Handshake(handshake) => handshake.write_message(piece, &mut sealed),
                State::Transport(transport) => transport.write_message(piece, &mut sealed),
                State::Broken => Err(snow::Error::Input),
            };
            out.extend([Self::FIRST_BYTE, VERSION]);
            _ = rmp::encode::write_bin(&mut out, &sealed[..length.map_err(failed)?]);
        }
        self.leave_handshake();
        Ok(out)
    }

    pub(super) fn open(&mut self, input: &mut BytesMut, cap: usize) -> Result<Option<(Message, usize)>, Fault> {
        loop {
            if self.unread == 0 {
                let Some((header, length)) = header(input)? else { return Ok(None) };
                if length > MAX_NOISE {
                    check_size(None, length - length.div_ceil(MAX_NOISE) * TAG, cap)?;
                }
                input.advance(header);
                self.unread = length;
            }
            let length = self.unread.min(MAX_NOISE);
            if input.len() < length {
                return Ok(None);
            }
            self.unread -= length;
            let added = self.decrypt(&input.split_to(length))?;
            let stage = Message::stage_of(&self.partial);
            let end = self.extent.scan(&self.partial).map_err(Fault::unreadable)?;
            if stage.is_some() {
                check_size(stage, self.partial.len().max(self.extent.at_least()), cap)?;
            }
            if end.is_some() || stage.is_none() || added < MIN_PIECE {
                let plain = std::mem::take(&mut self.partial);
                self.extent = Extent::default();
                return Ok(Some((Message::decode(&plain)?, plain.len() + TAG)));
            }
        }
    }

    /// Adds a piece to the message, and gives its length.
    fn decrypt(&mut self, sealed: &[u8]) -> Result<usize, Fault> {
        let length = self.partial.add(sealed.len().saturating_sub(TAG), |out| match &mut self.state {
            State::Handshake(handshake) => handshake.read_message(sealed, out).map_err(|_| {
                Fault::new(ErrorCode::AuthenticationFailed, "the WELCOME is not from the holder of that agent's key")
            }),
            State::Transport(transport) => transport.read_message(sealed, out).map_err(|_| Fault::undecryptable()),
            State::Broken => Err(Fault::undecryptable()),
        })?;
        self.leave_handshake();
        Ok(length)
    }

    /// Once the handshake is over, drops its ephemeral key.
    fn leave_handshake(&mut self) {
        self.state = match std::mem::replace(&mut self.state, State::Broken) {
            State::Handshake(handshake) if handshake.is_handshake_finished() => handshake
                .into_inner()
                .into_transport_mode()
                .map_or(State::Broken, |transport| State::Transport(transport.into())),
            other => other,
        };
    }
}
