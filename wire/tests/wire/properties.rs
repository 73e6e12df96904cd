//! What holds for every message.

use animesh_wire::cbor::{self, is_canonical};
use animesh_wire::{DecodeError, Features, Flags, FrameHeader, Item, Message, MessageId, Object};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::arbitrary::{self, message};
use crate::support::{Cbor, EXTENDED, carry, frame_header, parse, receive, seeded, write};

const STRICT: Features = Features(EXTENDED.0 | Features::STRICT_CBOR.0);

/// Writes CBOR with every liberty that a sender may take. `choices` decides each, and is used round and round.
struct Sloppy<I> {
    out: Vec<u8>,
    choices: I,
}

impl<I: Iterator<Item = u8>> Sloppy<I> {
    const BREAK: u8 = 0xff;

    fn choose(&mut self, among: usize) -> usize {
        usize::from(self.choices.next().unwrap()) % among
    }

    /// A head that may be longer than it has to be.
    fn head(&mut self, major: u8, argument: u64) {
        let shortest = [1 << 8, 1 << 16, 1 << 32].iter().filter(|&&bound| argument >= bound).count();
        let width = shortest.max(self.choose(4));
        self.out.push(major << 5 | (24 + width as u8));
        self.out.extend(&argument.to_be_bytes()[8 - (1 << width)..]);
    }

    fn string(&mut self, major: u8, content: &[u8], may_split: bool) {
        if may_split && self.choose(3) == 0 {
            let (front, back) = content.split_at(self.choose(content.len() + 1));
            self.out.push(major << 5 | 31);
            self.string(major, front, false);
            self.string(major, back, false);
            self.out.push(Self::BREAK);
        } else {
            self.head(major, content.len() as u64);
            self.out.extend(content);
        }
    }

    fn container(&mut self, major: u8, length: usize, items: Vec<&Cbor>) {
        let indefinite = self.choose(2) == 0;
        if indefinite {
            self.out.push(major << 5 | 31)
        } else {
            self.head(major, length as u64)
        }
        items.into_iter().for_each(|item| self.item(item));
        self.out.extend(indefinite.then_some(Self::BREAK));
    }

    fn item(&mut self, value: &Cbor) {
        match value {
            &Cbor::Integer(n @ 0..) => self.head(0, n as u64),
            &Cbor::Integer(n) => self.head(1, (-1 - n) as u64),
            Cbor::Bytes(content) => self.string(2, content, true),
            Cbor::Text(text) => self.string(3, text.as_bytes(), text.is_ascii()),
            Cbor::Array(items) => self.container(4, items.len(), items.iter().collect()),
            Cbor::Map(map) => {
                let unknown = [
                    (Cbor::Text("future".to_owned()), Cbor::Array(vec![Cbor::Float(1.5), Cbor::Null])),
                    (Cbor::Integer(1000), Cbor::Bool(true)),
                    (Cbor::Array(Vec::new()), Cbor::Bytes(vec![1])),
                ];
                let unknown = unknown.iter().take(self.choose(4)).map(|(key, value)| (key, value));
                let mut entries: Vec<_> = map.iter().chain(unknown).collect();
                (1..entries.len()).for_each(|i| entries.swap(i, self.choose(i + 1)));
                self.container(5, entries.len(), entries.into_iter().flat_map(|(key, value)| [key, value]).collect());
            }
            other => self.out.extend(write(other)),
        }
    }
}

/// Decodes bytes that may be anything. What is accepted must be fit to send on.
fn survives(header: &FrameHeader, carried: &[u8], features: Features) -> Result<(), TestCaseError> {
    Message::charged_topic_of(header, carried, features);
    if let Ok(Some(message)) = Message::from_frame(header, carried, features) {
        prop_assert_eq!(carry(&message, features), Ok(Some(message)));
    }
    Ok(())
}

fn connection() -> impl Strategy<Value = Features> {
    (select(&[Features::NONE, Features::ZSTD, Features::SNAPPY]), select(&[EXTENDED, STRICT]))
        .prop_map(|(codec, rest)| codec | rest)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4 * seeded().cases, ..seeded() })]

    #[test]
    fn a_message_arrives_as_it_was_sent(message in message(), features in connection()) {
        prop_assert_eq!(carry(&message, features), Ok(Some(message)));
    }

    #[test]
    fn serde_cbor_reads_a_message_and_writes_the_same_canonical_bytes(message in message()) {
        let encoded = message.encode();
        let payload = encoded.payload.bytes();
        prop_assert_eq!(&write(&parse(payload)), payload);
        prop_assert!(is_canonical(payload));
    }

    #[test]
    fn key_order_unknown_keys_and_lengths_change_nothing(message in message(), choices in vec(any::<u8>(), 1..64)) {
        let encoded = message.encode();
        let mut sloppy = Sloppy { out: Vec::new(), choices: choices.into_iter().cycle() };
        sloppy.item(&parse(encoded.payload.bytes()));

        let received = receive(encoded.id, &sloppy.out, EXTENDED)?.unwrap().encode();
        prop_assert_eq!(received.frame(1, Features::NONE), encoded.frame(1, Features::NONE));
        prop_assert_eq!(receive(encoded.id, &sloppy.out, STRICT), Err(DecodeError::NotCanonical));
    }

    #[test]
    fn a_payload_that_is_cut_short_or_runs_on_is_refused(message in message(), cut: Index, extra: u8) {
        let encoded = message.encode();
        let payload = &encoded.payload.bytes()[..];
        prop_assert!(receive(encoded.id, &payload[..cut.index(payload.len())], EXTENDED).is_err());
        prop_assert!(receive(encoded.id, &[payload, &[extra]].concat(), EXTENDED).is_err());
    }

    #[test]
    fn a_frame_spends_the_credits_of_its_message(message in message(), features in connection()) {
        let encoded = message.encode();
        let (header, carried) = encoded.frame(1, features);
        prop_assert_eq!(Message::charged_topic_of(&header, carried, features), message.charged_topic());
    }

    #[test]
    fn size_is_never_below_the_encoding_and_never_far_above(item in arbitrary::item()) {
        let length = cbor::encode(&item).len();
        prop_assert!((length..length + 400).contains(&item.size()), "{} for {length}", item.size());
        if let Item::Object(Object::Tx(_) | Object::Share(_)) = item {
            prop_assert_eq!(item.size(), length);
        }
    }

    #[test]
    fn arbitrary_bytes_reach_no_panic(
        id in 0..100_u16,
        flags: u16,
        carried in vec(any::<u8>(), 0..64),
        features in connection(),
    ) {
        survives(&frame_header(MessageId(id), Flags(flags), &carried), &carried, features)?;
        if let Ok((header, rest)) = FrameHeader::split(&carried) {
            survives(&header, rest, features)?;
        }
    }

    #[test]
    fn damaged_messages_reach_no_panic(
        message in message(),
        damage in vec(any::<(Index, u8)>(), 1..24),
        features in connection(),
    ) {
        let encoded = message.encode();
        let (header, intact) = encoded.frame(1, features);
        for blows in damage.chunks(1).chain(damage.chunks(3)) {
            let mut carried = intact.to_vec();
            blows.iter().for_each(|(index, byte)| *index.get_mut(&mut carried) = *byte);
            survives(&frame_header(header.id, header.flags, &carried), &carried, features)?;
        }
    }

    #[test]
    fn a_payload_under_another_id_reaches_no_panic(message in message()) {
        let encoded = message.encode();
        let payload = encoded.payload.bytes();
        let header = frame_header(encoded.id, Flags::default(), payload);
        for id in 0..100 {
            survives(&FrameHeader { id: MessageId(id), ..header }, payload, EXTENDED)?;
        }
    }
}
