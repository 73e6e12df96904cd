//! The two ends of a circuit, over paths that break at any moment, and the cells inside them.
//!
//! Each end reads exactly what the other wrote, and neither finds fault with an honest other. A cell of any bytes ends
//! the circuit or is taken.

use std::collections::VecDeque;

use animesh_overlay::limits::{WIDE_WINDOW, WINDOW};
use animesh_overlay::window::{Frame, Window};

use crate::input::Input;
pub use crate::samples::noise as seeds;

/// One end of a circuit without its path and its encryption.
#[derive(Default)]
struct End {
    window: Window,
    /// Whether it offers the wide window on this path, and whether the other end does.
    offers_wide: bool,
    is_offered_wide: bool,
}

fn cell(frame: Frame) -> Vec<u8> {
    let (head, data) = frame.parts();
    [&head, data].concat()
}

impl End {
    fn limit(&self) -> usize {
        if self.is_offered_wide { WIDE_WINDOW } else { WINDOW }
    }

    /// The cell that carries `data`, if the window has room.
    fn write(&mut self, data: Vec<u8>) -> Option<Vec<u8>> {
        self.window.can_send(self.limit()).then(|| cell(self.window.send(data.into())))
    }

    /// Moves up to `most` bytes to `out`, and gives the acknowledgement that is due.
    fn read(&mut self, most: usize, out: &mut Vec<u8>) -> Option<Vec<u8>> {
        let unread = self.window.unread()?;
        let count = unread.len().min(most);
        out.extend(&unread[..count]);
        self.window.consume(count);
        self.window.owes_ack().then(|| cell(self.window.ack(self.offers_wide)))
    }

    /// The first cells on a new path.
    fn begin(&mut self, is_wide: bool) -> [Vec<u8>; 2] {
        (self.offers_wide, self.is_offered_wide) = (is_wide, false);
        [Frame::resume(0, self.window.received()), self.window.ack(self.offers_wide)].map(cell)
    }

    /// The cells to send in answer, or `None` if the circuit ends.
    fn receive(&mut self, bytes: Vec<u8>) -> Option<Vec<Vec<u8>>> {
        match Frame::read(bytes.into())? {
            Frame::Begin { received, .. } => self.window.resume(received).ok()?,
            Frame::Data(data) => self.window.on_data(data).ok()?,
            Frame::Ack { consumed, is_wide } => {
                self.is_offered_wide = is_wide;
                self.window.on_ack(consumed).ok()?;
            }
            Frame::Probe => {}
            Frame::Reset | Frame::Unsupported => return None,
        }
        let limit = self.limit();
        Some(std::iter::from_fn(|| self.window.resend(limit)).map(cell).collect())
    }
}

#[derive(Default)]
struct Side {
    end: End,
    incoming: VecDeque<Vec<u8>>,
    written: Vec<u8>,
    read: Vec<u8>,
}

pub fn run(input: &mut Input) {
    let [mut a, mut b] = <[Side; 2]>::default();
    let is_honest = input.flag();
    for step in 0..200 {
        let (near, far) = if input.flag() { (&mut a, &mut b) } else { (&mut b, &mut a) };
        match input.below(8) {
            _ if input.is_empty() => break,
            0 | 1 => {
                let data = vec![step; input.pick(&[1, 1, 9, 9, 300, 300, 32 << 10, 0])];
                for _ in 0..input.pick(&[1, 1, 1, 40]) {
                    far.incoming.extend(near.end.write(data.clone()).inspect(|_| near.written.extend(&data)));
                }
            }
            2 | 3 => (0..input.pick(&[1, 40]))
                .for_each(|_| far.incoming.extend(near.end.read(input.pick(&[usize::MAX, 5]), &mut near.read))),
            4 => {
                // What was on its way is lost, and nothing else is sent until both ends have spoken on the new path.
                (near.incoming, far.incoming) =
                    (far.end.begin(input.flag()).into(), near.end.begin(input.flag()).into());
                let first_frames =
                    [(); 2].map(|()| receive(near, far)).into_iter().chain([(); 2].map(|()| receive(far, near)));
                if !Vec::from_iter(first_frames).iter().all(Option::is_some) {
                    return assert!(!is_honest);
                }
            }
            5 if !is_honest => {
                let number = input.number().to_be_bytes();
                let cells = [input.bytes(20), &[&[2], &number[..]].concat(), &[&[0; 10], &number[..]].concat()];
                near.incoming.push_front(input.pick(&cells).to_vec());
            }
            _ if (0..input.pick(&[1, 50])).all(|_| receive(near, far).is_some()) => {}
            _ => return assert!(!is_honest, "an honest end is cut off"),
        }
    }
    for _ in 0..if is_honest { 2 } else { 0 } {
        while a.read.len() < b.written.len() {
            while !a.incoming.is_empty() || !b.incoming.is_empty() {
                receive(&mut a, &mut b).and(receive(&mut b, &mut a)).expect("an honest end is cut off");
            }
            let before = a.read.len();
            b.incoming.extend(a.end.read(usize::MAX, &mut a.read));
            assert!(a.read.len() > before, "bytes are lost");
        }
        assert!(a.read == b.written, "bytes are changed");
        std::mem::swap(&mut a, &mut b);
    }
}

fn receive(near: &mut Side, far: &mut Side) -> Option<()> {
    if let Some(cell) = near.incoming.pop_front() {
        far.incoming.extend(near.end.receive(cell)?);
    }
    Some(())
}
