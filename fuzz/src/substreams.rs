//! The two ends of a session of substreams, and any frame from the other end.
//!
//! Each substream reads a start of what was written to it, and all of it before a clean end. Neither end finds fault
//! with an honest other, and once all is released nothing is counted as unread.

use std::task::{Context, Poll, Waker};

use animesh_tunnel::mux::{HEADER, Header, Machine, Role, UnreadBytes};
use bytes::Bytes;

use crate::input::Input;
pub use crate::samples::noise as seeds;

#[derive(Default)]
struct Half {
    is_held: bool,
    written: Vec<u8>,
    read: usize,
}

struct End {
    machine: Machine,
    /// By id, from 1.
    halves: Vec<Half>,
}

impl End {
    fn receive(&mut self, mut bytes: Bytes) {
        while let Some(&header) = bytes.first_chunk::<HEADER>() {
            let header = Header::read(header);
            let payload = bytes.split_to((HEADER + header.length).min(bytes.len())).slice(HEADER..);
            if header.with(payload).and_then(|frame| self.machine.on_frame(header.id, frame)).is_some() {
                match self.halves.get_mut(header.id as usize - 1) {
                    Some(half) => half.is_held = true,
                    None => self.machine.release(header.id),
                }
            }
        }
    }
}

pub fn run(input: &mut Input) {
    let (cx, unread) = (&mut Context::from_waker(Waker::noop()), UnreadBytes::default());
    let end =
        |role| End { machine: Machine::new(role, unread.clone()), halves: (0..4).map(|_| Half::default()).collect() };
    let ([mut a, mut b], is_honest, mut opened) = ([Role::Opener, Role::Acceptor].map(end), input.flag(), 0);
    for step in 0..200 {
        if opened < 4 && input.below(8) == 0 && a.machine.open(Bytes::new()).is_ok() {
            a.halves[opened].is_held = true;
            opened += 1;
        }
        let (near, far) = if input.flag() { (&mut a, &mut b) } else { (&mut b, &mut a) };
        let index = input.below(4);
        let (id, half) = (index as u32 + 1, &mut near.halves[index]);
        match input.below(16) {
            _ if input.is_empty() => break,
            0..=3 if half.is_held => {
                let data = vec![step; input.pick(&[1, 300, 70_000])];
                if let Poll::Ready(Ok(room)) = near.machine.poll_room(id, cx) {
                    let taken = near.machine.write(id, &data);
                    assert!(taken >= room.min(data.len()));
                    half.written.extend(&data[..taken]);
                }
            }
            4..=7 if half.is_held => match (near.machine.poll_read(id, cx), &far.halves[index].written[..]) {
                (Poll::Ready(Ok(Some(data))), written) if is_honest => {
                    assert!(written[half.read..].starts_with(&data), "bytes are changed");
                    half.read += data.len();
                }
                (Poll::Ready(Ok(None)), written) if is_honest => assert_eq!(half.read, written.len(), "bytes are lost"),
                _ => {}
            },
            8 if half.is_held => near.machine.finish(id),
            9 if std::mem::take(&mut half.is_held) => near.machine.release(id),
            10 if !is_honest => {
                let (head, payload) =
                    ([input.below(7) as u8, 0, 0, 0, input.below(6) as u8, 0, 0, 255, 0], input.bytes(9));
                near.receive([&head, payload].concat().into());
            }
            _ => {
                if let Poll::Ready(Some(bytes)) = near.machine.poll_transmit(cx) {
                    far.receive(bytes.into());
                }
            }
        }
        assert!(!is_honest || near.machine.closed().or(far.machine.closed()).is_none(), "an honest end is cut off");
    }
    for end in [&mut a, &mut b] {
        end.halves.iter().zip(1..).filter(|(half, _)| half.is_held).for_each(|(_, id)| end.machine.release(id));
    }
    assert_eq!(unread.get(), 0);
}
