//! A circuit's frames and its sliding window, which survives a change of path: each data frame is kept until the other
//! end has consumed it.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};

use crate::limits::{CELL_OVERHEAD, WINDOW};

/// Bytes of the stream in one frame.
pub const CHUNK: usize = 32 * 1024;

/// What one cell holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    /// The first on each path, from each end: which circuit this is, and how many data frames have arrived. The
    /// initiator's very first also has the name of a custom protocol.
    Begin { id: u64, received: u64, is_new: bool, name: Bytes },
    /// Bytes of the stream. An empty one is its end.
    Data(Bytes),
    /// This many data frames have been consumed. It also shows that the path works.
    Ack(u64),
    /// Show that the path works.
    Probe,
    /// The circuit is over.
    Reset,
    /// The protocol has no listener. A node without named streams reads it as a reset.
    Unsupported,
}

impl Frame {
    pub fn resume(id: u64, received: u64) -> Self {
        Self::Begin { id, received, is_new: false, name: Bytes::new() }
    }

    /// A kind, and numbers or data, as two parts for the sealer.
    pub fn parts(&self) -> (Vec<u8>, &[u8]) {
        match self {
            Self::Begin { id, received, is_new, name } => {
                ([&[0, u8::from(*is_new)][..], &id.to_be_bytes(), &received.to_be_bytes()].concat(), name)
            }
            Self::Data(data) => (vec![1], data),
            Self::Ack(consumed) => ([&[2][..], &consumed.to_be_bytes()].concat(), &[]),
            Self::Probe => (vec![3], &[]),
            Self::Reset => (vec![4], &[]),
            Self::Unsupported => (vec![4, 1], &[]),
        }
    }

    /// A kind that we do not know reads as a probe, which does no harm.
    pub fn read(mut bytes: Bytes) -> Option<Self> {
        Some(match bytes.try_get_u8().ok()? {
            0 => Self::Begin {
                is_new: bytes.try_get_u8().ok()? != 0,
                id: bytes.try_get_u64().ok()?,
                received: bytes.try_get_u64().ok()?,
                name: bytes,
            },
            1 => Self::Data(bytes),
            2 => Self::Ack(bytes.try_get_u64().ok()?),
            4 if bytes.first() == Some(&1) => Self::Unsupported,
            4 => Self::Reset,
            _ => Self::Probe,
        })
    }
}

/// The other end has claimed or sent something impossible.
#[derive(Debug, PartialEq, Eq)]
pub struct Violation;

fn weight(data: &Bytes) -> usize {
    data.len() + CELL_OVERHEAD
}

/// One end's state of both directions.
#[derive(Default)]
pub struct Window {
    /// What the other end has not consumed, from frame number `acked` on.
    unacked: VecDeque<Bytes>,
    unacked_bytes: usize,
    acked: u64,
    has_finished: bool,

    /// What has arrived and our user has not taken, from frame number `consumed` on.
    unread: VecDeque<Bytes>,
    unread_bytes: usize,
    consumed: u64,
    /// What has been consumed since our last acknowledgement.
    unreported_bytes: usize,
    /// Bytes of the first unread frame that our user has taken.
    taken: usize,
    has_received_end: bool,
}

impl Window {
    /// Whether the window has room for a whole frame.
    pub fn can_send(&self) -> bool {
        !self.has_finished && self.unacked_bytes + CHUNK + CELL_OVERHEAD <= WINDOW
    }

    /// Keeps `data` until it is acknowledged. Empty data ends our direction.
    pub fn send(&mut self, data: Bytes) -> Frame {
        self.has_finished = data.is_empty();
        self.unacked_bytes += weight(&data);
        self.unacked.push_back(data.clone());
        Frame::Data(data)
    }

    pub fn awaits_ack(&self) -> bool {
        !self.unacked.is_empty()
    }

    /// Says whether it acknowledges anything new.
    pub fn on_ack(&mut self, consumed: u64) -> Result<bool, Violation> {
        let count = self.unacked_up_to(consumed)?;
        self.unacked_bytes -= self.unacked.drain(..count).map(|data| weight(&data)).sum::<usize>();
        self.acked = consumed;
        Ok(count > 0)
    }

    /// What to send on a new path to an end that has `received` so many frames.
    pub fn replay(&self, received: u64) -> Result<impl Iterator<Item = Frame>, Violation> {
        Ok(self.unacked.iter().skip(self.unacked_up_to(received)?).cloned().map(Frame::Data))
    }

    fn unacked_up_to(&self, number: u64) -> Result<usize, Violation> {
        number
            .checked_sub(self.acked)
            .filter(|&count| count <= self.unacked.len() as u64)
            .map(|count| count as usize)
            .ok_or(Violation)
    }

    pub fn on_data(&mut self, data: Bytes) -> Result<(), Violation> {
        if self.has_received_end || self.unread_bytes + weight(&data) > WINDOW {
            return Err(Violation);
        }
        self.has_received_end = data.is_empty();
        self.unread_bytes += weight(&data);
        self.unread.push_back(data);
        Ok(())
    }

    pub fn received(&self) -> u64 {
        self.consumed + self.unread.len() as u64
    }

    /// The next bytes for our user. Empty ones are the stream's end.
    pub fn unread(&self) -> Option<&[u8]> {
        self.unread.front().map(|data| &data[self.taken..])
    }

    pub fn consume(&mut self, bytes: usize) {
        self.taken += bytes;
        if let Some(data) = self.unread.pop_front_if(|data| self.taken >= data.len()) {
            self.unread_bytes -= weight(&data);
            self.unreported_bytes += weight(&data);
            (self.consumed, self.taken) = (self.consumed + 1, 0);
        }
    }

    pub fn has_unreported(&self) -> bool {
        self.unreported_bytes > 0
    }

    /// Whether the other end is due an acknowledgement.
    pub fn owes_ack(&self) -> bool {
        self.unreported_bytes >= WINDOW / 4 || (self.has_unreported() && self.has_read_all())
    }

    pub fn ack(&mut self) -> Frame {
        self.unreported_bytes = 0;
        Frame::Ack(self.consumed)
    }

    /// Whether our direction has ended, and the other end has consumed all of it.
    pub fn is_delivered(&self) -> bool {
        self.has_finished && self.unacked.is_empty()
    }

    pub fn has_read_all(&self) -> bool {
        self.has_received_end && self.unread.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_path_carries_exactly_what_did_not_arrive() {
        let (mut sender, mut receiver) = (Window::default(), Window::default());
        let frames = ["a", "b", "c"].map(|text| sender.send(text.into()));
        receiver.on_data("a".into()).unwrap();
        receiver.on_data("b".into()).unwrap();
        receiver.consume(1);
        assert_eq!(receiver.ack(), Frame::Ack(1));
        sender.on_ack(1).unwrap();
        assert!(sender.replay(receiver.received()).unwrap().eq([frames[2].clone()]));
        assert!(sender.replay(0).is_err() && sender.replay(4).is_err() && sender.on_ack(4).is_err());
    }

    #[test]
    fn the_window_bounds_both_ends_however_small_the_frames() {
        let (mut sender, mut receiver) = (Window::default(), Window::default());
        while sender.can_send() {
            sender.send("x".into());
            receiver.on_data("x".into()).unwrap();
        }
        let refused = (0..).find(|_| receiver.on_data("x".into()).is_err()).unwrap();
        assert!(sender.unacked.len() < 4096 && refused < 256);
    }

    #[test]
    fn frames_read_back() {
        let begin = Frame::Begin { id: 7, received: 9, is_new: true, name: "echo/1".into() };
        for frame in [
            begin,
            Frame::Data("hi".into()),
            Frame::Data(Bytes::new()),
            Frame::Ack(3),
            Frame::Probe,
            Frame::Reset,
            Frame::Unsupported,
        ] {
            let (head, data) = frame.parts();
            assert_eq!(Frame::read([&head, data].concat().into()), Some(frame));
        }
        assert_eq!(Frame::read(Bytes::from_static(&[2, 0])), None);
    }
}
