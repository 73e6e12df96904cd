//! Merkle roots in RFC 6962's tree shape, over SHA3-256.

use crate::Hash;

/// The leaf hash of one item.
pub fn merkle_leaf(item: &[u8]) -> Hash {
    Hash::of_parts(&[&[0], item])
}

/// The root over `items`; all zeros if there are none.
pub fn merkle_root<T: AsRef<[u8]>>(items: &[T]) -> Hash {
    tree(items, &|item| merkle_leaf(item.as_ref()))
}

/// The root over items whose leaf hashes are known.
pub fn merkle_root_of_leaves(leaves: &[Hash]) -> Hash {
    tree(leaves, &|leaf| *leaf)
}

fn tree<T>(items: &[T], leaf: &impl Fn(&T) -> Hash) -> Hash {
    match items {
        [] => Hash::ZERO,
        [only] => leaf(only),
        _ => {
            let (left, right) = items.split_at(items.len().next_power_of_two() / 2);
            Hash::of_parts(&[&[1], &tree(left, leaf).0, &tree(right, leaf).0])
        }
    }
}
