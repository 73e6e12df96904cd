//! Frames: a big-endian `u32` length, and that much JSON. Memory is taken only as the bytes come.

use std::io::{self, ErrorKind};

use tokio::io::{AsyncRead, AsyncReadExt};

use crate::limits::{MAX_FRAME, STALL};

/// What is set aside on the strength of a length alone.
const FIRST_BUFFER: usize = 4096;

/// The next frame's JSON. One that is too long is [`ErrorKind::InvalidData`], and the stream cannot go on after it.
pub(crate) async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let length = stream.read_u32().await? as usize;
    if length > MAX_FRAME {
        return Err(io::Error::new(ErrorKind::InvalidData, format!("a frame has at most {MAX_FRAME} bytes")));
    }
    let mut json = Vec::with_capacity(length.min(FIRST_BUFFER));
    tokio::time::timeout(STALL, stream.take(length as u64).read_to_end(&mut json)).await??;
    if json.len() == length { Ok(json) } else { Err(ErrorKind::UnexpectedEof.into()) }
}

pub(crate) fn append(json: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(&(json.len() as u32).to_be_bytes());
    out.extend_from_slice(json);
}
