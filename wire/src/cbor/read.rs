//! Reading CBOR in place. No length that a peer states is trusted before the bytes are seen to be there.

use std::borrow::Cow;

use bytes::Bytes;
use ciborium_ll::{Decoder, Header, simple};

use crate::DecodeError;
use crate::limits::{MAX_NESTING, MAX_TEXT};

type Result<T> = std::result::Result<T, DecodeError>;

/// A type that is read from one CBOR item.
pub trait Decode<'a>: Sized {
    /// Reads the item.
    fn decode(value: Value<'a>) -> Result<Self>;
}

/// Reads a `T` that fills `bytes`.
pub fn decode<'a, T: Decode<'a>>(bytes: &'a [u8]) -> Result<T> {
    T::decode(Value::parse(bytes)?)
}

/// The bytes of exactly one well-formed item.
#[derive(Clone, Copy, Debug)]
pub struct Value<'a>(&'a [u8]);

impl<'a> Value<'a> {
    /// Checks that `bytes` are one item and no more.
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let mut cursor = Cursor(bytes);
        let value = cursor.value()?;
        if cursor.0.is_empty() { Ok(value) } else { Err(DecodeError::Malformed("bytes follow the item")) }
    }

    /// The item as it arrived.
    pub fn raw(self) -> &'a [u8] {
        self.0
    }

    /// Picks the given text keys out of a map, and passes over the others.
    pub fn fields<const N: usize>(self, keys: [&'static str; N]) -> Result<[Field<'a>; N]> {
        self.pick(keys, |key| {
            let key = key.string(true).ok()?;
            keys.iter().position(|wanted| wanted.as_bytes() == &*key)
        })
    }

    /// Picks the integer keys from 1 to `N` out of a map. The names are for error messages.
    pub fn numbered_fields<const N: usize>(self, names: [&'static str; N]) -> Result<[Field<'a>; N]> {
        self.pick(names, |key| usize::from(u8::decode(key).ok()?).checked_sub(1))
    }

    fn pick<const N: usize>(
        self,
        names: [&'static str; N],
        index_of: impl Fn(Value<'a>) -> Option<usize>,
    ) -> Result<[Field<'a>; N]> {
        let mut cursor = Cursor(self.0);
        let Header::Map(mut left) = cursor.head()? else { return Err(DecodeError::Expected("a map")) };
        let mut fields = names.map(|key| Field { key, value: None });
        while cursor.more(&mut left)? {
            let (key, value) = (cursor.value()?, cursor.value()?);
            if let Some(field) = index_of(key).and_then(|index| fields.get_mut(index))
                && field.value.replace(value).is_some()
            {
                return Err(DecodeError::Malformed("a key occurs twice"));
            }
        }
        Ok(fields)
    }

    /// Reads an array of at most `limit` items.
    pub fn list<T>(self, limit: usize, mut read: impl FnMut(Value<'a>) -> Result<T>) -> Result<Vec<T>> {
        let mut cursor = Cursor(self.0);
        let Header::Array(mut left) = cursor.head()? else { return Err(DecodeError::Expected("an array")) };
        if left.is_some_and(|stated| stated > limit) {
            return Err(DecodeError::TooMany(limit));
        }
        let mut items = Vec::with_capacity(left.unwrap_or(0));
        while cursor.more(&mut left)? {
            if items.len() == limit {
                return Err(DecodeError::TooMany(limit));
            }
            items.push(read(cursor.value()?)?);
        }
        Ok(items)
    }

    /// A string's content, which is copied only if it came in pieces.
    fn string(self, text: bool) -> Result<Cow<'a, [u8]>> {
        let mut cursor = Cursor(self.0);
        let length_of = |header| match (header, text) {
            (Header::Text(length), true) | (Header::Bytes(length), false) => Ok(length),
            _ => Err(DecodeError::Expected(if text { "text" } else { "a byte string" })),
        };
        if let Some(length) = length_of(cursor.head()?)? {
            return cursor.take(length).map(Cow::Borrowed);
        }
        let mut whole = Vec::new();
        while cursor.more(&mut None)? {
            let length = length_of(cursor.head()?)?.ok_or(DecodeError::Malformed("nested string pieces"))?;
            whole.extend_from_slice(cursor.take(length)?);
        }
        Ok(Cow::Owned(whole))
    }
}

/// What a map holds under one wanted key. Its errors name the key.
#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    key: &'static str,
    value: Option<Value<'a>>,
}

impl<'a> Field<'a> {
    /// Whether the key is there and not null.
    pub fn is_present(self) -> bool {
        const NULL: &[u8] = &[0xf6];
        self.value.is_some_and(|value| value.0 != NULL)
    }

    /// The value, which must be there.
    pub fn get<T: Decode<'a>>(self) -> Result<T> {
        self.with(T::decode)
    }

    /// The value, unless it is missing or null.
    pub fn optional<T: Decode<'a>>(self) -> Result<Option<T>> {
        self.is_present().then(|| self.get()).transpose()
    }

    /// An array of at most `limit` values.
    pub fn list<T: Decode<'a>>(self, limit: usize) -> Result<Vec<T>> {
        self.with(|value| value.list(limit, T::decode))
    }

    /// Text from a peer, cut to [`MAX_TEXT`] characters and with control characters replaced, so that it is safe to show.
    pub fn printable(self) -> Result<String> {
        let text: String = self.get()?;
        // Line separators and changes of direction are not control characters, but they too can forge a line of a log.
        let is_unsafe = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        Ok(text.chars().take(MAX_TEXT).map(|c| if is_unsafe(c) { char::REPLACEMENT_CHARACTER } else { c }).collect())
    }

    /// The value, as `read` decodes it.
    pub fn with<T>(self, read: impl FnOnce(Value<'a>) -> Result<T>) -> Result<T> {
        read(self.value.ok_or(DecodeError::Missing(self.key))?)
            .map_err(|cause| DecodeError::Field { key: self.key, cause: Box::new(cause) })
    }
}

/// The bytes that are still to be read.
pub(super) struct Cursor<'a>(pub(super) &'a [u8]);

impl<'a> Cursor<'a> {
    /// The heads that messages are made of are read here, since a transaction has some two hundred looks at one.
    #[inline(always)]
    pub(super) fn head(&mut self) -> Result<Header> {
        let (first, argument, rest) = match *self.0 {
            [first, ref rest @ ..] if first & 31 < 24 => (first, u16::from(first & 31), rest),
            [first, byte, ref rest @ ..] if first & 31 == 24 => (first, u16::from(byte), rest),
            [first, high, low, ref rest @ ..] if first & 31 == 25 => (first, u16::from_be_bytes([high, low]), rest),
            _ => return self.any_head(),
        };
        let header = match first >> 5 {
            0 => Header::Positive(argument.into()),
            2 => Header::Bytes(Some(argument.into())),
            3 => Header::Text(Some(argument.into())),
            4 => Header::Array(Some(argument.into())),
            5 => Header::Map(Some(argument.into())),
            _ => return self.any_head(),
        };
        self.0 = rest;
        Ok(header)
    }

    #[inline(never)]
    fn any_head(&mut self) -> Result<Header> {
        Decoder::from(&mut self.0).pull().map_err(|error| match error {
            ciborium_ll::Error::Io(_) => DecodeError::Truncated,
            ciborium_ll::Error::Syntax(_) => DecodeError::Malformed("a reserved initial byte"),
        })
    }

    #[inline]
    pub(super) fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        let Some(taken) = self.0.split_off(..length) else { return Err(DecodeError::Truncated) };
        Ok(taken)
    }

    /// Steps through a container that has `left` entries, or that ends with a break.
    fn more(&mut self, left: &mut Option<usize>) -> Result<bool> {
        const BREAK: u8 = 0xff;
        match left {
            Some(0) => Ok(false),
            Some(count) => {
                *count -= 1;
                Ok(true)
            }
            None if self.0.first() == Some(&BREAK) => self.take(1).map(|_| false),
            None => Ok(true),
        }
    }

    fn value(&mut self) -> Result<Value<'a>> {
        let start = self.0;
        self.skip(MAX_NESTING)?;
        Ok(Value(&start[..start.len() - self.0.len()]))
    }

    fn skip(&mut self, depth: usize) -> Result<()> {
        let Some(depth) = depth.checked_sub(1) else { return Err(DecodeError::Malformed("nested too deeply")) };
        let (mut left, items_per_entry) = match self.head()? {
            Header::Bytes(Some(length)) | Header::Text(Some(length)) => return self.take(length).map(drop),
            Header::Break => return Err(DecodeError::Malformed("a break outside a container")),
            Header::Positive(_) | Header::Negative(_) | Header::Float(_) | Header::Simple(_) => return Ok(()),
            Header::Tag(_) => (Some(1), 1),
            Header::Bytes(None) | Header::Text(None) => (None, 1),
            Header::Array(left) => (left, 1),
            Header::Map(left) => (left, 2),
        };
        while self.more(&mut left)? {
            (0..items_per_entry).try_for_each(|_| self.skip(depth))?;
        }
        Ok(())
    }
}

macro_rules! integer {
    ($($int:ty),*) => {$(
        impl Decode<'_> for $int {
            fn decode(value: Value<'_>) -> Result<Self> {
                let number = match Cursor(value.0).head()? {
                    Header::Positive(n) => Some(i128::from(n)),
                    Header::Negative(n) => Some(-1 - i128::from(n)),
                    _ => None,
                };
                number
                    .and_then(|n| n.try_into().ok())
                    .ok_or(DecodeError::Expected(concat!("an integer that fits ", stringify!($int))))
            }
        }
    )*};
}
integer!(u8, u16, u32, u64, i32);

impl Decode<'_> for bool {
    fn decode(value: Value<'_>) -> Result<Self> {
        match Cursor(value.0).head()? {
            Header::Simple(simple::TRUE) => Ok(true),
            Header::Simple(simple::FALSE) => Ok(false),
            _ => Err(DecodeError::Expected("true or false")),
        }
    }
}

impl<'a> Decode<'a> for Value<'a> {
    fn decode(value: Value<'a>) -> Result<Self> {
        Ok(value)
    }
}

impl<'a> Decode<'a> for Cow<'a, [u8]> {
    fn decode(value: Value<'a>) -> Result<Self> {
        value.string(false)
    }
}

impl Decode<'_> for Bytes {
    fn decode(value: Value<'_>) -> Result<Self> {
        Ok(value.string(false)?.into_owned().into())
    }
}

impl Decode<'_> for String {
    fn decode(value: Value<'_>) -> Result<Self> {
        String::from_utf8(value.string(true)?.into_owned()).map_err(|_| DecodeError::Expected("UTF-8 text"))
    }
}

impl<const N: usize> Decode<'_> for [u8; N] {
    fn decode(value: Value<'_>) -> Result<Self> {
        let bytes = value.string(false)?;
        (*bytes).try_into().map_err(|_| DecodeError::Length { expected: N, found: bytes.len() })
    }
}
