//! SHA3-256 of several inputs at once, in as many lanes as the processor has: four with AVX2, two on ARMv8.2.

use keccak::{Backend, BackendClosure, Keccak, ParState1600, State1600};

use crate::Hash;

/// The bytes that one permutation absorbs.
const RATE: usize = 136;

impl Hash {
    /// The hash of each input, after a `prefix` of less than a block.
    pub(crate) fn of_each<T: AsRef<[u8]>>(prefix: &[u8], inputs: &[T]) -> Vec<Self> {
        let mut hashes = Vec::with_capacity(inputs.len());
        Keccak::new().with_backend(Inputs { prefix, inputs, hashes: &mut hashes });
        hashes
    }
}

struct Inputs<'a, T> {
    prefix: &'a [u8],
    inputs: &'a [T],
    hashes: &'a mut Vec<Hash>,
}

impl<T: AsRef<[u8]>> BackendClosure for Inputs<'_, T> {
    fn call_once<B: Backend>(self) {
        let Self { prefix, inputs, hashes } = self;
        let blocks = |input: &T| (prefix.len() + input.as_ref().len()) / RATE + 1;
        for group in inputs.chunks(ParState1600::<B>::default().len()) {
            let longest = group.iter().map(blocks).max().unwrap_or(0);
            // Every lane runs until the longest input ends, which pays only if two of them have work.
            if group.iter().map(blocks).sum::<usize>() < 2 * longest {
                hashes.extend(group.iter().map(|input| Hash::of_parts(&[prefix, input.as_ref()])));
                continue;
            }
            let (mut states, first) = (ParState1600::<B>::default(), hashes.len());
            hashes.resize(first + group.len(), Hash::ZERO);
            for block in 0..longest {
                for (state, input) in states.iter_mut().zip(group).filter(|(_, input)| block < blocks(input)) {
                    absorb(state, prefix, input.as_ref(), block);
                }
                B::get_par_f1600()(&mut states);
                for lane in (0..group.len()).filter(|&lane| block + 1 == blocks(&group[lane])) {
                    let (words, _) = hashes[first + lane].0.as_chunks_mut();
                    words.iter_mut().zip(&states[lane]).for_each(|(bytes, word)| *bytes = word.to_le_bytes());
                }
            }
        }
    }
}

/// Adds one block of `prefix ‖ input ‖ padding` to a state.
fn absorb(state: &mut State1600, prefix: &[u8], input: &[u8], block: usize) {
    let (head, rest) = if block == 0 { (prefix, input) } else { (&[][..], &input[block * RATE - prefix.len()..]) };
    let (mut bytes, end) = ([0; RATE], RATE.min(head.len() + rest.len()));
    bytes[..head.len()].copy_from_slice(head);
    bytes[head.len()..end].copy_from_slice(&rest[..end - head.len()]);
    if end < RATE {
        bytes[end] ^= 0x06;
        bytes[RATE - 1] ^= 0x80;
    }
    state.iter_mut().zip(bytes.as_chunks().0).for_each(|(word, bytes)| *word ^= u64::from_le_bytes(*bytes));
}

#[test]
fn every_length_in_every_lane_hashes_as_it_does_alone() {
    let bytes = Vec::from_iter((0..=u8::MAX).cycle().take(8 * RATE));
    for (prefix, length) in [&[][..], &[1]].into_iter().flat_map(|prefix| (0..3 * RATE).map(move |it| (prefix, it))) {
        for lengths in [&[length; 5][..], &[RATE, length, 2 * RATE - 1, 0], &[8 * RATE - 3, length, 1], &[]] {
            let inputs = Vec::from_iter(lengths.iter().enumerate().map(|(lane, length)| &bytes[lane..][..*length]));
            let alone = Vec::from_iter(inputs.iter().map(|input| Hash::of_parts(&[prefix, input])));
            assert_eq!(Hash::of_each(prefix, &inputs), alone, "{lengths:?}");
        }
    }
}
