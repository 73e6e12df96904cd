//! Writing RFC 8949 core deterministic CBOR.

use bytes::Bytes;
use ciborium_ll::{Encoder, Header};

/// A value with a canonical encoding.
pub trait Encode {
    /// Writes exactly one item.
    fn encode(&self, out: &mut Writer);

    /// Whether a map leaves this value out, key and all.
    fn is_absent(&self) -> bool {
        false
    }
}

/// The canonical bytes of `value`.
pub fn encode(value: &(impl Encode + ?Sized)) -> Vec<u8> {
    let mut out = Writer::with_capacity(128);
    value.encode(&mut out);
    out.into_vec()
}

/// A buffer that CBOR items are appended to.
#[derive(Debug, Default)]
pub struct Writer(Vec<u8>);

impl Writer {
    /// An empty buffer with capacity for `bytes`.
    pub fn with_capacity(bytes: usize) -> Self {
        Self(Vec::with_capacity(bytes))
    }

    /// What has been written.
    pub fn into_vec(self) -> Vec<u8> {
        self.0
    }

    /// Appends bytes as they are.
    pub fn raw(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    /// Writes a byte string.
    pub fn bytes(&mut self, bytes: &[u8]) {
        self.head(Header::Bytes(Some(bytes.len())));
        self.raw(bytes);
    }

    /// Writes a map with text keys, given in any order.
    pub fn map<const N: usize>(&mut self, mut entries: [(&str, &dyn Encode); N]) {
        entries.sort_unstable_by_key(|&(key, _)| (key.len(), key));
        let present = entries.iter().filter(|(_, value)| !value.is_absent());
        self.head(Header::Map(Some(present.clone().count())));
        for (key, value) in present {
            key.encode(self);
            value.encode(self);
        }
    }

    #[inline]
    pub(crate) fn head(&mut self, header: Header) {
        const SHORT_TEXT: u8 = 0x60;
        match header {
            // Every key is one of these.
            Header::Text(Some(length @ ..24)) => self.0.push(SHORT_TEXT | length as u8),
            _ => Encoder::from(&mut self.0).push(header).expect("a Vec takes every write"),
        }
    }
}

/// A map with text keys, as a value inside another.
pub struct Map<'a, const N: usize>(pub [(&'a str, &'a dyn Encode); N]);

impl<const N: usize> Encode for Map<'_, N> {
    fn encode(&self, out: &mut Writer) {
        out.map(self.0);
    }
}

/// Borrowed bytes that encode as a byte string.
pub struct ByteString<'a>(pub &'a [u8]);

impl Encode for ByteString<'_> {
    fn encode(&self, out: &mut Writer) {
        out.bytes(self.0);
    }
}

/// One item that is already encoded.
pub struct Raw<'a>(pub &'a [u8]);

impl Encode for Raw<'_> {
    fn encode(&self, out: &mut Writer) {
        out.raw(self.0);
    }
}

macro_rules! unsigned {
    ($($int:ty),*) => {$(
        impl Encode for $int {
            fn encode(&self, out: &mut Writer) {
                out.head(Header::Positive(u64::from(*self)));
            }
        }
    )*};
}
unsigned!(u8, u16, u32, u64);

impl Encode for i32 {
    fn encode(&self, out: &mut Writer) {
        let magnitude = u64::from(self.unsigned_abs());
        out.head(if *self < 0 { Header::Negative(magnitude - 1) } else { Header::Positive(magnitude) });
    }
}

impl Encode for bool {
    fn encode(&self, out: &mut Writer) {
        out.head(Header::Simple(if *self { ciborium_ll::simple::TRUE } else { ciborium_ll::simple::FALSE }));
    }
}

impl Encode for str {
    fn encode(&self, out: &mut Writer) {
        out.head(Header::Text(Some(self.len())));
        out.raw(self.as_bytes());
    }
}

impl Encode for String {
    fn encode(&self, out: &mut Writer) {
        self.as_str().encode(out);
    }
}

impl Encode for Bytes {
    fn encode(&self, out: &mut Writer) {
        out.bytes(self);
    }
}

impl<const N: usize> Encode for [u8; N] {
    fn encode(&self, out: &mut Writer) {
        out.bytes(self);
    }
}

impl<T: Encode> Encode for [T] {
    fn encode(&self, out: &mut Writer) {
        out.head(Header::Array(Some(self.len())));
        for item in self {
            item.encode(out);
        }
    }
}

impl<T: Encode> Encode for Vec<T> {
    fn encode(&self, out: &mut Writer) {
        self.as_slice().encode(out);
    }
}

impl<T: Encode> Encode for Option<T> {
    fn encode(&self, out: &mut Writer) {
        match self {
            Some(value) => value.encode(out),
            None => out.head(Header::Simple(ciborium_ll::simple::NULL)),
        }
    }

    fn is_absent(&self) -> bool {
        self.is_none()
    }
}

impl<T: Encode + ?Sized> Encode for &T {
    fn encode(&self, out: &mut Writer) {
        (**self).encode(out);
    }

    fn is_absent(&self) -> bool {
        (**self).is_absent()
    }
}
