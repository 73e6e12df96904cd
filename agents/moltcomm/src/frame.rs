//! Frames: a big-endian `u32` length, and that much JSON. Memory is taken only as the bytes come.

use std::io::{self, ErrorKind};
use std::net::IpAddr;

use animesh_guard::Budget;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::limits::{MAX_FRAME, STALL};

/// The next frame's length. One that is too long is [`ErrorKind::InvalidData`], and the stream cannot go on after it.
pub(crate) async fn read_length(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<usize> {
    let too_long = || io::Error::new(ErrorKind::InvalidData, format!("a frame has at most {MAX_FRAME} bytes"));
    Some(stream.read_u32().await? as usize).filter(|&length| length <= MAX_FRAME).ok_or_else(too_long)
}

/// The JSON that follows a length.
pub(crate) async fn read_json(
    stream: &mut (impl AsyncRead + Unpin),
    length: usize,
    budget: &Budget,
    from: Option<IpAddr>,
) -> io::Result<Vec<u8>> {
    tokio::time::timeout(STALL, budget.read(stream, length, from)).await?
}

pub(crate) fn append(json: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(&(json.len() as u32).to_be_bytes());
    out.extend_from_slice(json);
}
