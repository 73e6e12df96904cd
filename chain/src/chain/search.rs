//! Finding blocks by the start of their hash, which no index covers.

use std::ops::RangeInclusive;

use animesh_wire::{Hash, Header};

use super::Chain;
use crate::StoreError;

impl Chain {
    /// The headers of up to `max` blocks whose hashes are among `hashes`, on any branch that is not known to be
    /// invalid, the last stored first. It may read every header.
    pub fn headers_among(&self, hashes: RangeInclusive<Hash>, max: usize) -> Result<Vec<Header>, StoreError> {
        self.read(|snapshot| {
            let mut found = Vec::new();
            for number in (0..snapshot.tables.state.blocks).rev() {
                let block = snapshot.tables.numbered(number)?;
                found.extend((!block.invalid && hashes.contains(&block.info.hash())).then_some(block.info.header));
                if found.len() == max {
                    break;
                }
            }
            Ok(found)
        })
    }
}
