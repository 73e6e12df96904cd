//! Transactions without their public keys, in the answers to sync's requests.
//!
//! A sender's key is sent once on each lane of a connection. When we lack one all the same, we ask for the transaction
//! again, whole. A key is taken on trust here, since the transaction's hash covers it.

use std::collections::HashMap;
use std::sync::Arc;

use animesh_guard::Generations;
use animesh_wire::{Address, Hash, Item, KeylessTx, Object, Tx};
use parking_lot::Mutex;

use crate::limits::{KEYS_RECEIVED, KEYS_SENT, MAX_SHARED_KEY};

fn whole_tx(item: &Item) -> Option<&Tx> {
    if let Item::Object(Object::Tx(tx)) = item { Some(tx) } else { None }
}

/// The senders whose keys one peer has been sent on one lane.
#[derive(Default)]
pub(crate) struct SentKeys(Generations<Address, (), KEYS_SENT>);

impl SentKeys {
    /// Leaves out the key of a transaction, unless it is the first of its sender.
    pub(crate) fn shorten(&mut self, item: Item) -> Item {
        let Some(tx) = whole_tx(&item) else { return item };
        if self.0.get_mut(tx.from).is_some() {
            return Item::KeylessTx(Box::new(KeylessTx::of(tx)));
        }
        self.0.insert(tx.from, ());
        item
    }
}

/// The keys that came in answers, from any peer.
#[derive(Default)]
pub(crate) struct ReceivedKeys(Mutex<Generations<Address, Arc<[u8]>, KEYS_RECEIVED>>);

impl ReceivedKeys {
    /// Puts the keys back into the items of one DATA, has `take` take those that were asked for, and remembers their
    /// keys. Returns the items that it left, and the transactions to ask for again.
    pub(crate) fn restore(
        &self,
        items: Vec<Item>,
        take: impl FnOnce(Vec<Item>) -> Vec<Item>,
    ) -> (Vec<Item>, Vec<Hash>) {
        let has_usable_key = |tx: &&Tx| tx.public_key().len() <= MAX_SHARED_KEY;
        let whole = Vec::from_iter(items.iter().filter_map(whole_tx).filter(has_usable_key).cloned());
        let in_frame = HashMap::<_, _>::from_iter(whole.iter().map(|tx| (tx.from, tx.public_key())));
        let (mut complete, mut keyless, mut missing) = (Vec::new(), Vec::new(), Vec::new());
        for item in items {
            let Item::KeylessTx(tx) = item else {
                complete.push(item);
                continue;
            };
            let key = in_frame.get(&tx.fields.from).map(|&key| key.into());
            match key.or_else(|| self.0.lock().get_mut(tx.fields.from).cloned()) {
                Some(key) => keyless.push((tx, key)),
                None => missing.push(tx.hash),
            }
        }
        for ((stated, _), tx) in
            keyless.iter().zip(KeylessTx::with_keys(keyless.iter().map(|(tx, key)| (&**tx, &**key))))
        {
            missing.extend(tx.is_none().then_some(stated.hash));
            complete.extend(tx.map(|tx| Item::Object(Object::Tx(tx))));
        }
        let left = take(complete);
        // What nobody asked for could otherwise flush the keys that are needed.
        for tx in whole.iter().filter(|&tx| !left.iter().any(|item| whole_tx(item) == Some(tx))) {
            self.0.lock().insert(tx.from, tx.public_key().into());
        }
        (left, missing)
    }
}

#[cfg(test)]
mod tests {
    use animesh_wire::{Amount, SigAlg, TxFields};

    use super::*;

    fn tx(sender: u8, key: u8, nonce: u64) -> Item {
        let (from, fee, value, payload) = (Address([sender; 34]), Amount::ANM, Amount::ANM, Vec::new().into());
        let fields = TxFields { chain_id: 1, from, to: Some(from), nonce, gas: 21_000, fee, value, payload };
        Item::Object(Object::Tx(Tx::new(fields, SigAlg::ML_DSA_65, &[key; 1952], &[0; 3309])))
    }

    /// What sync is handed, all of which it takes, and what is asked for again.
    fn receive(keys: &ReceivedKeys, items: Vec<Item>) -> (Vec<Item>, Vec<Hash>) {
        let mut taken = Vec::new();
        let (_, missing) = keys.restore(items, |items| std::mem::replace(&mut taken, items));
        (taken, missing)
    }

    #[test]
    fn a_key_is_sent_once_and_serves_its_own_frame_and_later_ones() {
        let (mut sent, received) = (SentKeys::default(), ReceivedKeys::default());
        for (frame, keys) in
            [([tx(1, 1, 0), tx(2, 2, 0), tx(1, 1, 1)], 2), ([tx(3, 3, 0), tx(2, 2, 1), tx(1, 1, 2)], 1)]
        {
            let shortened = Vec::from_iter(frame.clone().map(|item| sent.shorten(item)));
            assert_eq!(shortened.iter().filter_map(whole_tx).count(), keys);
            assert_eq!(receive(&received, shortened), (frame.to_vec(), Vec::new()));
        }
    }

    #[test]
    fn a_key_that_no_algorithm_has_is_never_copied() {
        let Item::Object(Object::Tx(usual)) = tx(1, 1, 0) else { unreachable!() };
        let huge = Tx::new(TxFields::clone(&usual), SigAlg::ML_DSA_65, &[1; MAX_SHARED_KEY + 1], &[]);
        let items = vec![Item::Object(Object::Tx(huge.clone())), Item::KeylessTx(Box::new(KeylessTx::of(&huge)))];
        assert_eq!(receive(&ReceivedKeys::default(), items).1, [huge.hash()]);
    }

    #[test]
    fn a_transaction_is_asked_for_again_if_its_key_is_unknown_false_or_came_unasked() {
        let (mut sent, received) = (SentKeys::default(), ReceivedKeys::default());
        receive(&received, vec![tx(1, 9, 0)]);
        received.restore(vec![tx(2, 2, 0)], |items| items);
        for sender in 1..=3 {
            sent.shorten(tx(sender, sender, 0));
            let item = tx(sender, sender, 1);
            assert_eq!(receive(&received, vec![sent.shorten(item.clone())]), (Vec::new(), vec![item.id()]));
        }
    }
}
