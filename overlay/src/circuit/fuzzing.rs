//! One end of a circuit without its path and its sealing, for the targets in `fuzz/`.

use super::stream::{Frame, Stream};

#[derive(Default)]
pub struct End(Stream);

fn cell(frame: Frame) -> Vec<u8> {
    let (head, data) = frame.parts();
    [&head, data].concat()
}

impl End {
    /// The cell that carries `data`, if the window has room.
    pub fn write(&mut self, data: Vec<u8>) -> Option<Vec<u8>> {
        self.0.can_send().then(|| cell(self.0.send(data.into())))
    }

    /// Moves up to `most` bytes to `out`, and gives the acknowledgement that is due.
    pub fn read(&mut self, most: usize, out: &mut Vec<u8>) -> Option<Vec<u8>> {
        let unread = self.0.unread()?;
        let count = unread.len().min(most);
        out.extend(&unread[..count]);
        self.0.consume(count);
        self.0.owes_ack().then(|| cell(self.0.ack()))
    }

    /// The first cells on a new path.
    pub fn begin(&mut self) -> [Vec<u8>; 2] {
        [Frame::Begin { id: 0, received: self.0.received(), is_new: false }, self.0.ack()].map(cell)
    }

    /// The cells to send in answer, or `None` if the circuit ends.
    pub fn hear(&mut self, bytes: Vec<u8>) -> Option<Vec<Vec<u8>>> {
        match Frame::read(bytes.into())? {
            Frame::Begin { received, .. } => return Some(self.0.replay(received).ok()?.map(cell).collect()),
            Frame::Data(data) => self.0.on_data(data).ok()?,
            Frame::Ack(consumed) => _ = self.0.on_ack(consumed).ok()?,
            Frame::Probe => {}
            Frame::Reset => return None,
        }
        Some(Vec::new())
    }
}
