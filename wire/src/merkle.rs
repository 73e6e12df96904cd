//! Merkle roots in RFC 6962's tree shape, over SHA3-256.

use crate::Hash;

const LEAF: &[u8] = &[0];
const NODE: &[u8] = &[1];

/// The leaf hash of one item.
pub fn merkle_leaf(item: &[u8]) -> Hash {
    Hash::of_parts(&[LEAF, item])
}

/// The leaf hash of each item.
pub fn merkle_leaves<T: AsRef<[u8]>>(items: &[T]) -> Vec<Hash> {
    Hash::of_each(LEAF, items)
}

/// The root over `items`; all zeros if there are none.
pub fn merkle_root<T: AsRef<[u8]>>(items: &[T]) -> Hash {
    merkle_root_of_leaves(&merkle_leaves(items))
}

/// The root over items whose leaf hashes are known.
pub fn merkle_root_of_leaves(leaves: &[Hash]) -> Hash {
    if leaves.len() < 2 {
        return leaves.first().copied().unwrap_or(Hash::ZERO);
    }
    // Moving a level's odd last node up unchanged gives the same shape as splitting at a power of two.
    let bytes = Vec::from_iter(leaves.iter().map(|leaf| leaf.0));
    let mut level = Hash::of_each(NODE, bytes.as_flattened().as_chunks::<64>().0);
    level.extend(leaves.as_chunks::<2>().1);
    merkle_root_of_leaves(&level)
}
