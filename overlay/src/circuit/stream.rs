//! The part of a circuit that survives a change of path: numbered frames, kept until the other end has consumed them.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};

use crate::limits::{CELL_OVERHEAD, WINDOW};

/// Bytes of the stream in one frame.
pub(super) const CHUNK: usize = 32 * 1024;

/// What one sealed record holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Frame {
    /// The first on each path, from each end: which circuit this is, and how many data frames have arrived.
    Begin { id: u64, received: u64, is_new: bool },
    /// Bytes of the stream. An empty one is its end.
    Data(Bytes),
    /// This many data frames have been consumed. It also shows that the path works.
    Ack(u64),
    /// Show that the path works.
    Probe,
    /// The circuit is over.
    Reset,
}

impl Frame {
    /// A kind, and numbers or data, as two parts for the sealer.
    pub(super) fn parts(&self) -> (Vec<u8>, &[u8]) {
        match self {
            Self::Begin { id, received, is_new } => {
                ([&[0, u8::from(*is_new)][..], &id.to_be_bytes(), &received.to_be_bytes()].concat(), &[])
            }
            Self::Data(data) => (vec![1], data),
            Self::Ack(consumed) => ([&[2][..], &consumed.to_be_bytes()].concat(), &[]),
            Self::Probe => (vec![3], &[]),
            Self::Reset => (vec![4], &[]),
        }
    }

    /// A kind that we do not know reads as a probe, which does no harm.
    pub(super) fn read(mut bytes: Bytes) -> Option<Self> {
        Some(match bytes.try_get_u8().ok()? {
            0 => Self::Begin {
                is_new: bytes.try_get_u8().ok()? != 0,
                id: bytes.try_get_u64().ok()?,
                received: bytes.try_get_u64().ok()?,
            },
            1 => Self::Data(bytes),
            2 => Self::Ack(bytes.try_get_u64().ok()?),
            4 => Self::Reset,
            _ => Self::Probe,
        })
    }
}

/// The other end has claimed or sent something impossible.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Broken;

fn weight(data: &Bytes) -> usize {
    data.len() + CELL_OVERHEAD
}

/// One end's account of both directions.
#[derive(Default)]
pub(super) struct Stream {
    /// What the other end has not consumed, from frame number `acked` on.
    unacked: VecDeque<Bytes>,
    unacked_bytes: usize,
    acked: u64,
    has_finished: bool,

    /// What has arrived and our user has not taken, from frame number `consumed` on.
    unread: VecDeque<Bytes>,
    unread_bytes: usize,
    consumed: u64,
    /// What has been consumed since the other end was last told.
    untold_bytes: usize,
    /// Bytes of the first unread frame that our user has taken.
    taken: usize,
    has_heard_end: bool,
}

impl Stream {
    /// Whether the window has room for a whole frame.
    pub(super) fn can_send(&self) -> bool {
        !self.has_finished && self.unacked_bytes + CHUNK + CELL_OVERHEAD <= WINDOW
    }

    /// Keeps `data` until it is acknowledged. Empty data ends our direction.
    pub(super) fn send(&mut self, data: Bytes) -> Frame {
        self.has_finished = data.is_empty();
        self.unacked_bytes += weight(&data);
        self.unacked.push_back(data.clone());
        Frame::Data(data)
    }

    pub(super) fn awaits_ack(&self) -> bool {
        !self.unacked.is_empty()
    }

    /// Says whether it is news.
    pub(super) fn on_ack(&mut self, consumed: u64) -> Result<bool, Broken> {
        let count = self.unacked_up_to(consumed)?;
        self.unacked_bytes -= self.unacked.drain(..count).map(|data| weight(&data)).sum::<usize>();
        self.acked = consumed;
        Ok(count > 0)
    }

    /// What to send on a new path to an end that has `received` so many frames.
    pub(super) fn replay(&self, received: u64) -> Result<impl Iterator<Item = Frame>, Broken> {
        Ok(self.unacked.iter().skip(self.unacked_up_to(received)?).cloned().map(Frame::Data))
    }

    fn unacked_up_to(&self, number: u64) -> Result<usize, Broken> {
        number
            .checked_sub(self.acked)
            .filter(|&count| count <= self.unacked.len() as u64)
            .map(|count| count as usize)
            .ok_or(Broken)
    }

    pub(super) fn on_data(&mut self, data: Bytes) -> Result<(), Broken> {
        if self.has_heard_end || self.unread_bytes + weight(&data) > WINDOW {
            return Err(Broken);
        }
        self.has_heard_end = data.is_empty();
        self.unread_bytes += weight(&data);
        self.unread.push_back(data);
        Ok(())
    }

    pub(super) fn received(&self) -> u64 {
        self.consumed + self.unread.len() as u64
    }

    /// The next bytes for our user. Empty ones are the stream's end.
    pub(super) fn unread(&self) -> Option<&[u8]> {
        self.unread.front().map(|data| &data[self.taken..])
    }

    pub(super) fn consume(&mut self, bytes: usize) {
        self.taken += bytes;
        if let Some(data) = self.unread.pop_front_if(|data| self.taken >= data.len()) {
            self.unread_bytes -= weight(&data);
            self.untold_bytes += weight(&data);
            (self.consumed, self.taken) = (self.consumed + 1, 0);
        }
    }

    pub(super) fn has_untold(&self) -> bool {
        self.untold_bytes > 0
    }

    /// Whether the other end should hear now of what has been consumed.
    pub(super) fn owes_ack(&self) -> bool {
        self.untold_bytes >= WINDOW / 4 || (self.has_untold() && self.has_read_all())
    }

    pub(super) fn ack(&mut self) -> Frame {
        self.untold_bytes = 0;
        Frame::Ack(self.consumed)
    }

    /// Whether our direction has ended, and the other end has consumed all of it.
    pub(super) fn is_delivered(&self) -> bool {
        self.has_finished && self.unacked.is_empty()
    }

    pub(super) fn has_read_all(&self) -> bool {
        self.has_heard_end && self.unread.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_path_carries_exactly_what_did_not_arrive() {
        let (mut sender, mut receiver) = (Stream::default(), Stream::default());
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
        let (mut sender, mut receiver) = (Stream::default(), Stream::default());
        while sender.can_send() {
            sender.send("x".into());
            receiver.on_data("x".into()).unwrap();
        }
        let refused = (0..).find(|_| receiver.on_data("x".into()).is_err()).unwrap();
        assert!(sender.unacked.len() < 4096 && refused < 256);
    }

    #[test]
    fn frames_read_back() {
        let begin = Frame::Begin { id: 7, received: 9, is_new: true };
        for frame in
            [begin, Frame::Data("hi".into()), Frame::Data(Bytes::new()), Frame::Ack(3), Frame::Probe, Frame::Reset]
        {
            let (head, data) = frame.parts();
            assert_eq!(Frame::read([&head, data].concat().into()), Some(frame));
        }
        assert_eq!(Frame::read(Bytes::from_static(&[2, 0])), None);
    }
}
