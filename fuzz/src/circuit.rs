//! The two ends of a circuit, over paths that break at any moment, and the cells inside them.
//!
//! Each end reads exactly what the other wrote, and neither finds fault with an honest other. A cell of any bytes ends
//! the circuit or is taken.

use std::collections::VecDeque;

use animesh_overlay::fuzzing::End;

use crate::input::Input;
pub use crate::samples::noise as seeds;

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
    for turn in 0..200 {
        let (near, far) = if input.flag() { (&mut a, &mut b) } else { (&mut b, &mut a) };
        match input.below(8) {
            _ if input.is_empty() => break,
            0 | 1 => {
                let data = vec![turn; input.pick(&[1, 1, 9, 9, 300, 300, 32 << 10, 0])];
                for _ in 0..input.pick(&[1, 1, 1, 40]) {
                    far.incoming.extend(near.end.write(data.clone()).inspect(|_| near.written.extend(&data)));
                }
            }
            2 | 3 => (0..input.pick(&[1, 40]))
                .for_each(|_| far.incoming.extend(near.end.read(input.pick(&[usize::MAX, 5]), &mut near.read))),
            4 => {
                // What was on its way is lost, and nothing else is sent until both ends have spoken on the new path.
                (near.incoming, far.incoming) = (far.end.begin().into(), near.end.begin().into());
                let first_words =
                    [(); 2].map(|()| hear(near, far)).into_iter().chain([(); 2].map(|()| hear(far, near)));
                if !Vec::from_iter(first_words).iter().all(Option::is_some) {
                    return assert!(!is_honest);
                }
            }
            5 if !is_honest => {
                let number = input.number().to_be_bytes();
                let cells = [input.bytes(20), &[&[2], &number[..]].concat(), &[&[0; 10], &number[..]].concat()];
                near.incoming.push_front(input.pick(&cells).to_vec());
            }
            _ if (0..input.pick(&[1, 50])).all(|_| hear(near, far).is_some()) => {}
            _ => return assert!(!is_honest, "an honest end is cut off"),
        }
    }
    for _ in 0..if is_honest { 2 } else { 0 } {
        while !a.incoming.is_empty() || !b.incoming.is_empty() {
            hear(&mut a, &mut b).and(hear(&mut b, &mut a)).expect("an honest end is cut off");
        }
        while a.read.len() < b.written.len() {
            let before = a.read.len();
            b.incoming.extend(a.end.read(usize::MAX, &mut a.read));
            assert!(a.read.len() > before, "bytes are lost");
        }
        assert!(a.read == b.written, "bytes are changed");
        std::mem::swap(&mut a, &mut b);
    }
}

fn hear(near: &mut Side, far: &mut Side) -> Option<()> {
    if let Some(cell) = near.incoming.pop_front() {
        far.incoming.extend(near.end.hear(cell)?);
    }
    Some(())
}
