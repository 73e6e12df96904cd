//! Limits on what peers and miners ask of a node.

/// Hashes in one peer's unanswered requests, for new objects and again for the archive. Past it, BYE 440.
///
/// They are 1 MiB, or eight full blocks' worth.
pub(crate) const MAX_WAITING: usize = 32_768;
/// Hashes that a request counts as beside its own.
///
/// So empty requests are bounded too.
pub(crate) const REQUEST_WEIGHT: usize = 4;
/// Threads that read new objects and headers for peers at one time. Past it, peers take turns by frame.
///
/// With a thread for each peer, those who ask over and over would take the CPU from imports.
pub(crate) const FRESH_READERS: usize = 8;
/// Threads that read the archive for peers at one time. Past it, peers take turns by frame.
pub(crate) const ARCHIVE_READERS: usize = 4;
/// Templates that outside miners can still answer. Past it, or eight blocks after its own, one is forgotten.
///
/// That is a minute's worth for a miner that asks every second. They share their transactions with the mempool.
pub(crate) const MAX_TEMPLATES: usize = 64;

const _: () = {
    use animesh_gossip::limits as gossip;
    use animesh_sync::limits as sync;
    use animesh_wire::limits as wire;
    // What a node of ours asks for or announces, another takes.
    assert!(sync::MAX_REQUESTS * (wire::MAX_GETDATA + REQUEST_WEIGHT) <= MAX_WAITING);
    assert!(gossip::MAX_PENDING <= gossip::MAX_PEER_ANNOUNCEMENTS && gossip::MAX_PENDING <= gossip::LOG_ENTRIES);
    assert!(
        gossip::MAX_PEER_ANNOUNCEMENTS <= gossip::MAX_TOPIC_ANNOUNCEMENTS
            && gossip::MAX_WINDOW as usize <= gossip::MAX_REQUESTS
    );
    // The largest block fits in the sync window.
    assert!(wire::MAX_BLOCK_TX_BYTES as usize + wire::MAX_BLOCK_SHARES * sync::MAX_SHARE_BYTES <= sync::WINDOW_BYTES);
    assert!(wire::MAX_BLOCK_TXS + wire::MAX_BLOCK_SHARES <= sync::WINDOW_IDS && sync::WINDOW_BLOCKS <= sync::LOOKAHEAD);
};

/// Senders whose keys we remember having sent to one syncing peer on one lane. Up to twice as many are; others' are sent again.
pub(crate) const KEYS_SENT: usize = 512;
/// Senders whose keys we keep from all peers' answers. Up to twice as many are, in 16 MiB.
///
/// The transaction of any other is asked for again, whole. This covers what four peers remember having sent.
pub(crate) const KEYS_RECEIVED: usize = 4096;
/// Bytes in a key that other transactions of an answer may share. No algorithm has a longer one.
pub(crate) const MAX_SHARED_KEY: usize = 2048;
