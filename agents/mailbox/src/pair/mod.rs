//! Pairing: two sides that share a short code swap one message each, through a server that they need not trust.
//!
//! SPAKE2 turns the code into a key, so that whoever lacks the code has one guess, and a wrong one is seen by both
//! sides. Nothing is sent under the key until the other side has shown that it has the same one.

mod client;
mod code;
mod error;
mod url;

use std::time::Duration;

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Prk, Salt};
use spake2::{Ed25519Group, Identity, Password, Spake2};
use zeroize::Zeroizing;

use self::client::{APP_ID, Client};
pub use self::code::Code;
pub use self::error::PairError;
pub use self::url::MailboxUrl;

/// Once the other side is there, the rest takes a few round trips, or a server's restart.
const FINISH_TIME: Duration = Duration::from_secs(120);

/// One side of a pairing, with its code claimed at a mailbox server.
pub struct Pairing {
    client: Client,
    code: Code,
}

impl Pairing {
    /// Joins the side that has read out `code`, or without one makes a code to read out.
    pub async fn start(url: &MailboxUrl, code: Option<Code>) -> Result<Self, PairError> {
        let client = Client::open(url, code.as_ref().map(Code::nameplate)).await?;
        let code = code.map_or_else(|| Code::generate(client.nameplate.as_deref().unwrap_or_default()), Ok)?;
        Ok(Self { client, code })
    }

    /// The code that the other side needs.
    pub fn code(&self) -> &Code {
        &self.code
    }

    /// The server's message of the day, safe to print.
    pub fn motd(&self) -> Option<&str> {
        self.client.motd.as_deref()
    }

    /// Waits up to `patience` for the other side, sends `ours`, and gives what `read` makes of theirs.
    ///
    /// It succeeds only if both sides' `read` did. Call it once: a code is good for one try.
    pub async fn swap<T>(
        &mut self,
        ours: &[u8],
        patience: Duration,
        read: impl FnOnce(&[u8]) -> Result<T, String>,
    ) -> Result<T, PairError> {
        let outcome = async {
            let key = tokio::time::timeout(patience, self.agree()).await.or(Err(PairError::NobodyCame))??;
            tokio::time::timeout(FINISH_TIME, self.exchange(&key, ours, read)).await.or(Err(PairError::Abandoned))?
        }
        .await;
        let mood = match &outcome {
            Ok(_) => "happy",
            Err(PairError::NobodyCame) => "lonely",
            Err(PairError::WrongCode) => "scary",
            Err(_) => "errory",
        };
        self.client.close(mood).await;
        outcome
    }

    /// Gives up, and frees the code's number.
    pub async fn cancel(mut self) {
        self.client.close("lonely").await;
    }

    async fn agree(&mut self) -> Result<Prk, PairError> {
        let password = Password::new(Zeroizing::new(self.code.to_string()).as_bytes());
        let (spake, ours) =
            Spake2::<Ed25519Group>::start_symmetric_with_rng(&password, &Identity::new(APP_ID.as_bytes()), rand::rng());
        self.client.add("pake", &ours).await;
        let (_, theirs) = self.client.receive("pake").await?;
        self.client.release().await;
        let secret = Zeroizing::new(spake.finish(&theirs).or(Err(PairError::WrongCode))?);
        Ok(Salt::new(HKDF_SHA256, APP_ID.as_bytes()).extract(&secret))
    }

    async fn exchange<T>(
        &mut self,
        key: &Prk,
        ours: &[u8],
        read: impl FnOnce(&[u8]) -> Result<T, String>,
    ) -> Result<T, PairError> {
        self.round(key, "confirm", &[]).await?;
        let theirs = read(&self.round(key, "offer", ours).await?);
        let verdict = self.round(key, "verdict", &[theirs.is_ok().into()]).await?;
        self.client.flush().await?;
        let theirs = theirs.map_err(PairError::Unusable)?;
        if verdict == [1] { Ok(theirs) } else { Err(PairError::Rejected) }
    }

    /// Sends `ours` sealed, and opens the other side's message of the same phase.
    async fn round(&mut self, key: &Prk, phase: &str, ours: &[u8]) -> Result<Vec<u8>, PairError> {
        // Each key seals one message, so the nonce can be fixed, and our own messages cannot be played back to us.
        let nonce = || Nonce::assume_unique_for_key([0; 12]);
        let key_of = |side: &str| {
            let info = [phase.as_bytes(), b" ", side.as_bytes()];
            LessSafeKey::new(UnboundKey::from(key.expand(&info, &CHACHA20_POLY1305).expect("a key is short enough")))
        };
        let mut sealed = ours.to_vec();
        key_of(&self.client.side)
            .seal_in_place_append_tag(nonce(), Aad::empty(), &mut sealed)
            .expect("it fits in memory");
        self.client.add(phase, &sealed).await;
        let (side, mut theirs) = self.client.receive(phase).await?;
        let opened = key_of(&side).open_in_place(nonce(), Aad::empty(), &mut theirs);
        Ok(opened.or(Err(PairError::WrongCode))?.to_vec())
    }
}
