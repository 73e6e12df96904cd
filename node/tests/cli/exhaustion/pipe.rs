//! Stream 0 of each transport, with nothing read or sent that the test does not ask for.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use animesh_wire::Transport;

use super::quic::Quic;

/// Only a test that is about to fail waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub enum Pipe {
    Quic(Box<Quic>),
    Tcp(TcpStream),
    /// With the bytes that are left of the frame that is being read.
    Ws(TcpStream, usize),
}

pub fn tcp(target: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect_timeout(&target, PATIENCE).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// The header of a binary frame. Its mask is zero, so the payload follows as it is.
pub fn ws_header(length: u64) -> Vec<u8> {
    [&[0x82, 0xff][..], &length.to_be_bytes(), &[0; 4]].concat()
}

impl Pipe {
    pub fn connect(target: SocketAddr, transport: Transport) -> io::Result<Self> {
        Ok(match transport {
            Transport::Quic => Self::Quic(Quic::connect(target)?.into()),
            Transport::Tcp => Self::Tcp(tcp(target)),
            _ => {
                let (mut stream, mut response) = (tcp(target), Vec::new());
                stream.write_all(
                    b"GET / HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
                      Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n",
                )?;
                while !response.ends_with(b"\r\n\r\n") {
                    response.extend(read::<1>(&mut stream)?);
                }
                Self::Ws(stream, 0)
            }
        })
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Quic(quic) => quic.write(quic.control(), bytes),
            Self::Tcp(stream) => stream.write_all(bytes),
            Self::Ws(stream, _) => stream.write_all(&[&ws_header(bytes.len() as u64), bytes].concat()),
        }
    }

    /// A handshake message or a record, with its length.
    pub fn receive(&mut self) -> io::Result<Vec<u8>> {
        let prefix = read(self)?;
        let mut bytes = prefix.to_vec();
        bytes.resize(4 + u32::from_be_bytes(prefix) as usize, 0);
        self.read_exact(&mut bytes[4..])?;
        Ok(bytes)
    }

    pub fn quic(&mut self) -> &mut Quic {
        let Self::Quic(quic) = self else { panic!("this is not QUIC") };
        quic
    }
}

fn read<const N: usize>(from: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    from.read_exact(&mut bytes).map(|()| bytes)
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Quic(quic) => quic.read(buffer),
            Self::Tcp(stream) => stream.read(buffer),
            Self::Ws(stream, left) => {
                if *left == 0 {
                    *left = match read(stream)? {
                        [_, 126] => u16::from_be_bytes(read(stream)?).into(),
                        [_, 127] => u64::from_be_bytes(read(stream)?) as usize,
                        [_, length] => length.into(),
                    };
                }
                stream.take(*left as u64).read(buffer).inspect(|count| *left -= count)
            }
        }
    }
}
