//! Export files, with true checksums over any records, and then perhaps cut short or damaged.
//!
//! One is refused in one line or imported, and either way the store passes its own check afterwards.

use std::io::Write;

use animesh_chain::{Chain, ChainOptions, network_of_export};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::check::{holds_at_most, is_one_line};
use crate::document;
use crate::input::{Input, record};

const EXPORT: &[u8] = include_bytes!("../../chain/tests/fixtures/export-v1.animesh");
/// The magic and the version.
const PREAMBLE: usize = 20;

pub fn run(input: &mut Input) {
    let (damage, place, byte) = (input.byte(), input.below(1 << 16), input.byte());
    let (mut bytes, mut content) = (EXPORT[..PREAMBLE].to_vec(), input.record().to_vec());
    for number in 0.. {
        bytes.extend(
            [&(content.len() as u32).to_be_bytes()[..], &content, &xxh3_64_with_seed(&content, number).to_be_bytes()]
                .concat(),
        );
        if input.is_empty() {
            break;
        }
        content = document::cbor(input);
    }
    let place = place % bytes.len();
    match damage {
        1 => bytes.truncate(place),
        2 => bytes[place] ^= byte,
        _ => {}
    }
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(&bytes).unwrap();

    let read = holds_at_most((512 << 10) + 1024 * bytes.len(), || network_of_export(&file));
    let Ok(network) = read.map_err(is_one_line) else { return };
    assert!(damage != 1 && (damage != 2 || byte == 0), "the damage went unseen");
    let chain = Chain::in_memory(network, ChainOptions::default()).unwrap();
    _ = chain.import_file(&file, animesh_chain::testing::NOW_MS, |_| {}).map_err(is_one_line);
    chain.verify(|_| {}).unwrap();
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (mut rest, mut seed) = (&EXPORT[PREAMBLE..], Vec::new());
    while let Some((length, after)) = rest.split_first_chunk() {
        let (content, after) = after.split_at(u32::from_be_bytes(*length) as usize);
        seed.extend(if seed.is_empty() { record(&[0; 4], content) } else { document::unedited(&[], content) });
        rest = &after[8..];
    }
    vec![seed, record(&[0; 12], "name = 'empty'\nchain_id = 1\n")]
}
