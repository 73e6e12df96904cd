//! From one TCP socket to another through a pipe, so that the bytes are never copied out of the kernel.

use std::io;
use std::os::fd::OwnedFd;

use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};
use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::limits::RELAY_BUFFER;

const FLAGS: SpliceFlags = SpliceFlags::MOVE.union(SpliceFlags::NONBLOCK);

pub(super) struct Pipe {
    outlet: OwnedFd,
    inlet: OwnedFd,
}

impl Pipe {
    /// Fails where the user is out of file descriptors or of memory for pipes.
    pub(super) fn new() -> io::Result<Self> {
        let (outlet, inlet) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
        fcntl_setpipe_size(&inlet, RELAY_BUFFER)?;
        Ok(Self { outlet, inlet })
    }

    /// Relays until `from` ends. The pipe is emptied before it is filled again, so only a socket can make it wait.
    pub(super) async fn relay(self, from: &TcpStream, to: &TcpStream, count: impl Fn(usize)) -> io::Result<()> {
        loop {
            let fill = || Ok(splice(from, None, &self.inlet, None, RELAY_BUFFER, FLAGS)?);
            let mut held @ 1.. = from.async_io(Interest::READABLE, fill).await? else { return Ok(()) };
            count(held);
            while held > 0 {
                held -=
                    to.async_io(Interest::WRITABLE, || Ok(splice(&self.outlet, None, to, None, held, FLAGS)?)).await?;
            }
        }
    }
}
