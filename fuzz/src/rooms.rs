//! What agents say to each other about rooms: requests, turns with epochs and messages, and cards with extensions.
//!
//! Only what an agent has signed is believed, and its messages are read in order and once.

use animesh_host::card::ExtendedCard;
use animesh_host::rooms::fuzzing;
use animesh_wire::cbor;

use crate::cards::AGENT;
use crate::check::is_one_line;
use crate::document;
use crate::input::Input;

pub fn run(input: &mut Input) {
    let (kind, bytes) = (input.below(3), document::cbor(input));
    match kind {
        0 => {
            let caller = fuzzing::request(&bytes).map_err(is_one_line).unwrap_or_default();
            assert!(caller.is_none_or(|caller| caller == fuzzing::owner()));
        }
        1 => {
            let read = fuzzing::turn(&bytes).map_err(is_one_line).unwrap_or_default();
            assert!(read.iter().all(|message| message.from == fuzzing::owner()));
            let texts = fuzzing::TEXTS.iter().skip(read.first().map_or(0, |first| first.missed as usize));
            assert!(read.iter().map(|message| &message.text).eq(texts.take(read.len())));
        }
        _ => {
            if let Ok(ExtendedCard(card)) = cbor::decode(&bytes).map_err(is_one_line) {
                assert_eq!(card.ids(), AGENT.card().ids());
            }
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let [request, turn] = fuzzing::samples().unwrap();
    assert_eq!(fuzzing::turn(&turn).unwrap().len(), fuzzing::TEXTS.len());
    let card = cbor::encode(&ExtendedCard(AGENT.card().clone()));
    vec![document::unedited(&[0], request), document::unedited(&[1], turn), document::unedited(&[2], card)]
}
