//! Memory that is overwritten before it is given back, for what a conversation says and for its keys.
//!
//! Copies that the compiler leaves on the stack are beyond it, and so is whatever a handler or an asker keeps.

use std::io;
use std::ops::{Deref, DerefMut};

use serde_json::Value;
use zeroize::{Zeroize, optimization_barrier};

/// Zeroes at the speed of `memset`, which matters for a gift.
pub(crate) fn wipe_bytes(bytes: &mut [u8]) {
    bytes.fill(0);
    optimization_barrier(bytes);
}

/// Overwrites the text in `value` as it frees it.
pub(crate) fn wipe(value: Value) {
    match value {
        Value::String(text) => wipe_bytes(&mut text.into_bytes()),
        Value::Array(items) => items.into_iter().for_each(wipe),
        Value::Object(map) => map.into_iter().for_each(|(key, value)| [key.into(), value].into_iter().for_each(wipe)),
        _ => {}
    }
}

/// A buffer of plaintext. Unlike a `Zeroizing<Vec<u8>>`, it leaves no copy behind when it grows.
#[derive(Debug, Default)]
pub(crate) struct Plain(Vec<u8>);

impl Plain {
    /// Adds what `fill` puts at the start of `most` new bytes, and gives how many that is.
    pub fn add<E>(&mut self, most: usize, fill: impl FnOnce(&mut [u8]) -> Result<usize, E>) -> Result<usize, E> {
        let start = self.0.len();
        self.reserve(most);
        self.0.resize(start + most, 0);
        let added = fill(&mut self.0[start..]);
        let end = start + added.as_ref().map_or(0, |&added| added);
        wipe_bytes(&mut self.0[end..]);
        self.0.truncate(end);
        added
    }

    fn reserve(&mut self, more: usize) {
        if self.0.capacity() - self.0.len() < more {
            let mut larger = Vec::with_capacity((self.0.len() + more).max(2 * self.0.len()).max(256));
            larger.extend_from_slice(&self.0);
            *self = Self(larger);
        }
    }
}

impl io::Write for Plain {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.reserve(bytes.len());
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Deref for Plain {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Plain {
    fn drop(&mut self) {
        wipe_bytes(&mut self.0);
    }
}

/// A box whose memory is zeroed once its value has left it, for a library's type that does not do so itself.
pub(crate) struct Wiped<T>(Vec<T>);

impl<T> Wiped<T> {
    pub fn new(value: T) -> Self {
        Self(vec![value])
    }

    pub fn into_inner(mut self) -> T {
        self.0.remove(0)
    }
}

impl<T> Deref for Wiped<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0[0]
    }
}

impl<T> DerefMut for Wiped<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0[0]
    }
}

impl<T> Drop for Wiped<T> {
    fn drop(&mut self) {
        self.0.clear();
        self.0.spare_capacity_mut().zeroize();
    }
}
