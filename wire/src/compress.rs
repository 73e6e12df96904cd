//! zstd and snappy, within the protocol's size rules.

use std::cell::RefCell;

use zstd::zstd_safe::{self, CCtx, DCtx};

use crate::limits::{MAX_EXPANSION, MAX_PAYLOAD};
use crate::{DecodeError, Features};

/// The fastest level that still finds the repeated keys and roots in a list of headers.
const ZSTD_LEVEL: i32 = 1;

thread_local! {
    // Making a context costs more than compressing a frame with it.
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// The compression that a connection has agreed on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    /// One zstd frame.
    Zstd,
    /// Raw snappy, without framing.
    Snappy,
}

impl Codec {
    /// The best codec among a connection's features.
    pub fn agreed(features: Features) -> Option<Self> {
        [(Features::ZSTD, Self::Zstd), (Features::SNAPPY, Self::Snappy)]
            .into_iter()
            .find_map(|(bit, codec)| features.has(bit).then_some(codec))
    }

    /// The compressed form of `plain`, if it saves an eighth or more.
    pub fn compress(self, plain: &[u8]) -> Option<Vec<u8>> {
        let packed = match self {
            Self::Zstd => {
                let mut packed = Vec::with_capacity(zstd_safe::compress_bound(plain.len()));
                COMPRESSOR.with_borrow_mut(|context| context.compress(&mut packed, plain, ZSTD_LEVEL)).ok()?;
                packed
            }
            Self::Snappy => snap::raw::Encoder::new().compress_vec(plain).ok()?,
        };
        (packed.len() < plain.len() - plain.len() / 8).then(|| packed.to_vec())
    }

    /// The most bytes that [`Codec::decompress`] can make of `packed`, judged from its headers alone.
    pub fn most_unpacked(self, packed: &[u8]) -> usize {
        let stated = match self {
            Self::Snappy => snap::raw::decompress_len(packed).ok(),
            // Only the first of several frames has its size in front.
            Self::Zstd if zstd_safe::find_frame_compressed_size(packed) != Ok(packed.len()) => None,
            Self::Zstd => {
                zstd_safe::get_frame_content_size(packed).ok().flatten().and_then(|size| size.try_into().ok())
            }
        };
        stated.map_or(MAX_PAYLOAD, |stated| stated.min(MAX_PAYLOAD))
    }

    /// Unpacks a payload. No more than [`MAX_PAYLOAD`] bytes are ever allocated.
    pub fn decompress(self, packed: &[u8]) -> Result<Vec<u8>, DecodeError> {
        let plain = match self {
            Self::Zstd => unzstd(packed)?,
            Self::Snappy => {
                if snap::raw::decompress_len(packed).map_err(|_| DecodeError::Compression)? > MAX_PAYLOAD {
                    return Err(DecodeError::Expansion);
                }
                snap::raw::Decoder::new().decompress_vec(packed).map_err(|_| DecodeError::Compression)?
            }
        };
        if packed.len() > plain.len() + MAX_EXPANSION { Err(DecodeError::Expansion) } else { Ok(plain) }
    }
}

fn unzstd(packed: &[u8]) -> Result<Vec<u8>, DecodeError> {
    const OUTPUT_FULL: usize =
        (zstd_safe::zstd_sys::ZSTD_ErrorCode::ZSTD_error_dstSize_tooSmall as usize).wrapping_neg();
    let mut plain = Vec::with_capacity(Codec::Zstd.most_unpacked(packed));
    match DECOMPRESSOR.with_borrow_mut(|context| context.decompress(&mut plain, packed)) {
        Ok(_) => Ok(plain),
        Err(OUTPUT_FULL) => Err(DecodeError::Expansion),
        Err(_) => Err(DecodeError::Compression),
    }
}
