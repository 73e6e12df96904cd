//! A circuit's frames and its sliding window, which survives a change of path: each data frame is kept until the other
//! end has consumed it.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};

use crate::limits::{CELL_OVERHEAD, WIDE_WINDOW, WINDOW};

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
    /// This many data frames have been consumed. It also shows that the path works. `is_wide` offers the wide
    /// window on this path until the next one, in a byte that earlier releases ignore.
    Ack { consumed: u64, is_wide: bool },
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
            Self::Ack { consumed, is_wide } => {
                ([&[2][..], &consumed.to_be_bytes()].concat(), if *is_wide { &[1] } else { &[] })
            }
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
            2 => Self::Ack { consumed: bytes.try_get_u64().ok()?, is_wide: bytes.first() == Some(&1) },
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
    /// How many of the last of those frames have yet to be sent again on the present path, and their bytes.
    lost: usize,
    lost_bytes: usize,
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
    has_offered_wide: bool,
}

impl Window {
    /// Whether a window of `limit` bytes has room for a whole new frame.
    pub fn can_send(&self, limit: usize) -> bool {
        !self.has_finished && self.lost == 0 && self.unacked_bytes + CHUNK + CELL_OVERHEAD <= limit
    }

    /// The number of the next new frame.
    pub fn sent(&self) -> u64 {
        self.acked + self.unacked.len() as u64
    }

    /// What both directions hold beyond a narrow window.
    pub fn wide_bytes(&self) -> usize {
        self.unacked_bytes.saturating_sub(WINDOW) + self.unread_bytes.saturating_sub(WINDOW)
    }

    /// Whether what is unread would exceed a narrow window with `data`.
    pub fn needs_wide(&self, data: &Bytes) -> bool {
        self.unread_bytes + weight(data) > WINDOW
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

    /// Says how many bytes it acknowledges.
    pub fn on_ack(&mut self, consumed: u64) -> Result<usize, Violation> {
        let count = self.unacked_up_to(consumed)?;
        if count > self.unacked.len() - self.lost {
            return Err(Violation);
        }
        let bytes = self.unacked.drain(..count).map(|data| weight(&data)).sum();
        (self.acked, self.unacked_bytes) = (consumed, self.unacked_bytes - bytes);
        Ok(bytes)
    }

    /// Starts a new path to an end that has `received` so many frames.
    pub fn resume(&mut self, received: u64) -> Result<(), Violation> {
        let lost = self.unacked.range(self.unacked_up_to(received)?..);
        (self.lost, self.lost_bytes) = (lost.len(), lost.map(weight).sum());
        Ok(())
    }

    /// The next frame that an earlier path has lost, if it fits in `limit`. That path's window may have been wider.
    pub fn resend(&mut self, limit: usize) -> Option<Frame> {
        let data = self.unacked.get(self.unacked.len() - self.lost)?;
        if self.unacked_bytes - self.lost_bytes + weight(data) > limit {
            return None;
        }
        (self.lost, self.lost_bytes) = (self.lost - 1, self.lost_bytes - weight(data));
        Some(Frame::Data(data.clone()))
    }

    fn unacked_up_to(&self, number: u64) -> Result<usize, Violation> {
        number
            .checked_sub(self.acked)
            .filter(|&count| count <= self.unacked.len() as u64)
            .map(|count| count as usize)
            .ok_or(Violation)
    }

    pub fn on_data(&mut self, data: Bytes) -> Result<(), Violation> {
        let most = if self.has_offered_wide { WIDE_WINDOW } else { WINDOW };
        if self.has_received_end || self.unread_bytes + weight(&data) > most {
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

    pub fn ack(&mut self, is_wide: bool) -> Frame {
        self.unreported_bytes = 0;
        self.has_offered_wide |= is_wide;
        Frame::Ack { consumed: self.consumed, is_wide }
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
        assert_eq!(receiver.ack(false), Frame::Ack { consumed: 1, is_wide: false });
        sender.on_ack(1).unwrap();
        sender.resume(receiver.received()).unwrap();
        assert!(std::iter::from_fn(|| sender.resend(WINDOW)).eq([frames[2].clone()]));
        assert!(sender.resume(0).is_err() && sender.resume(4).is_err() && sender.on_ack(4).is_err());
    }

    #[test]
    fn what_a_wide_path_has_lost_goes_a_window_at_a_time_on_a_narrow_one() {
        let mut sender = Window::default();
        while sender.can_send(WIDE_WINDOW) {
            sender.send(vec![0; CHUNK].into());
        }
        sender.resume(0).unwrap();
        let resent = |sender: &mut Window| std::iter::from_fn(|| sender.resend(WINDOW)).count();
        assert_eq!((sender.sent(), resent(&mut sender)), (127, 31));
        assert_eq!(sender.on_ack(32), Err(Violation));
        sender.on_ack(10).unwrap();
        assert_eq!((resent(&mut sender), sender.can_send(WIDE_WINDOW)), (10, false));
    }

    #[test]
    fn the_window_bounds_both_ends_however_small_the_frames() {
        let (mut sender, mut receiver) = (Window::default(), Window::default());
        while sender.can_send(WINDOW) {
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
            Frame::Ack { consumed: 3, is_wide: false },
            Frame::Ack { consumed: 3, is_wide: true },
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
