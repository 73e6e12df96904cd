//! What stands for the rivals without the feature `libraries`: the same methods, on a type that cannot be started.

use std::convert::Infallible;

use anyhow::{Result, bail};
use bytes::Bytes;

use crate::Validator;

/// A gossipsub node, of which this build has none.
pub struct Gossipsub(Infallible);

/// An iroh-gossip node, of which this build has none.
pub struct Iroh(Infallible);

#[expect(missing_docs, reason = "the real type documents them")]
impl Gossipsub {
    pub async fn start(_degree: Option<usize>, _validator: Validator) -> Result<Self> {
        bail!("gossipsub needs a build with the feature `rivals`")
    }

    pub async fn start_signing(validator: Validator) -> Result<Self> {
        Self::start(None, validator).await
    }

    pub fn address(&self) -> String {
        match self.0 {}
    }

    pub fn dial(&self, _address: &str) -> Result<()> {
        match self.0 {}
    }

    pub fn subscribe(&self, _topic: &str) -> Result<()> {
        match self.0 {}
    }

    pub fn publish(&self, _topic: &str, _message: Vec<u8>) -> Result<()> {
        match self.0 {}
    }

    pub async fn peers(&self) -> Result<Vec<usize>> {
        match self.0 {}
    }
}

#[expect(missing_docs, reason = "the real type documents them")]
impl Iroh {
    pub async fn start(_validator: Validator) -> Result<Self> {
        bail!("iroh-gossip needs a build with the feature `rivals`")
    }

    pub fn address(&self) -> String {
        match self.0 {}
    }

    pub async fn dial(&self, _address: &str) -> Result<()> {
        match self.0 {}
    }

    pub async fn publish(&self, _message: Bytes) -> Result<()> {
        match self.0 {}
    }

    pub fn peers(&self) -> usize {
        match self.0 {}
    }
}
