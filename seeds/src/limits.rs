//! Every limit that a peer, an mDNS announcement or a seed source can meet.

use std::time::Duration;

use animesh_guard::Rate;

/// Connections that others may make, by default (`--max-inbound`). Past it, a new one evicts another.
pub(crate) const DEFAULT_MAX_INBOUND: usize = 128;
/// How long two connections to one node may both stay open. Then the older is closed.
///
/// The other side needs a few round trips, on the worst of links, to end the duplicate itself.
pub(crate) const DUPLICATE_GRACE: Duration = Duration::from_secs(2);
/// How long a node in `--seed-mode` keeps an inbound connection before it says BYE.
///
/// That is time to ask for addresses a few times and to begin syncing.
pub(crate) const SEED_CONNECTION_TIME: Duration = Duration::from_secs(20);
/// Bans that are kept. Past it, the one that would end first ends now.
pub(crate) const MAX_BANS: usize = 4096;
/// Peers from mDNS that are remembered. Past it, the idle one that has failed most gives way.
pub(crate) const MAX_LAN_PEERS: usize = 64;

/// Requests for addresses that are answered for one peer. Others are ignored.
///
/// Each answer is up to 85 KiB, for a request of a few bytes.
pub(crate) const GETPEERS_RATE: Rate = Rate::every(Duration::from_secs(10), 5);
/// Records of its own address that are taken from one peer. Others are ignored.
///
/// Its addresses change a few times at the start, as it learns how it is seen.
pub(crate) const ADVERTISE_RATE: Rate = Rate::every(Duration::from_secs(60), 6);
/// The longest time for which an address record may hold. One that claims more is ignored.
pub(crate) const MAX_RECORD_LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// How far ahead of our clock an address record may be dated. A later one is ignored.
pub(crate) const MAX_RECORD_SKEW: Duration = Duration::from_secs(600);
/// Address records that wait for their signatures to be checked. More are dropped.
///
/// That is one from each of two thousand peers, or 10 MiB.
pub(crate) const MAX_UNCHECKED_RECORDS: usize = 2048;
/// How long a peer that sends a forged address record is banned.
///
/// A record is checked before it is passed on, so a false one is the sender's doing.
pub(crate) const FORGERY_BAN: Duration = Duration::from_secs(3600);

/// Nodes in one bucket of the address book. Past it, a new node displaces only an entry that is failing or stale.
///
/// That makes 5,120 in all: about a megabyte.
pub(crate) const BUCKET_SIZE: usize = 16;
/// Buckets, of 256, that can be filled with what the peers in one network prefix report of others.
pub(crate) const NEW_BUCKETS_PER_SOURCE: usize = 16;
/// Buckets, of 64, that can be filled by nodes in one network prefix that have answered a dial.
pub(crate) const TRIED_BUCKETS_PER_GROUP: usize = 4;

/// Dial backs for one netgroup, and as many introductions and punches. Others are declined.
///
/// The burst lets a node check three transports on two IP families, or fill its outbound slots.
pub(crate) const NAT_REQUESTS_PER_NETGROUP: Rate = Rate::every(Duration::from_secs(15), 8);
/// Dial backs for all peers together, and as many introductions and punches. Others are declined.
///
/// The costliest, a dial back, is one handshake. This also bounds the netgroups that we remember, to about 150.
pub(crate) const NAT_REQUESTS: Rate = Rate::every(Duration::from_secs(1), 32);
/// How often one peer may change the external address that it reports for us. Other changes are ignored.
///
/// Each makes us count all votes again.
pub(crate) const OBSERVED_ADDR_RATE: Rate = Rate::every(Duration::from_secs(15), 4);

/// Bytes in a seed list or document. A larger one is refused.
///
/// There is room for every address that may be taken from it, with comments.
pub(crate) const MAX_SOURCE_SIZE: u64 = 1 << 20;
/// Addresses in one seed source. One with more is refused.
///
/// A node needs one that answers, and each costs a little at every plan.
pub(crate) const MAX_SEEDS_PER_SOURCE: usize = 4096;
/// How long one request to a seed source may take. The source is then tried again later.
pub(crate) const SOURCE_TIMEOUT: Duration = Duration::from_secs(10);
/// Redirects that are followed to a seed list. One behind more is refused.
///
/// That is enough for a short link to a release file on a mirror.
pub(crate) const MAX_REDIRECTS: u32 = 5;
/// Signatures in a seed document's `.sig` that are tried. Later ones are ignored.
pub(crate) const MAX_SIGNATURES: usize = 4;
/// The time from a seed document's `generatedAt` to its `expiresAt`. One that claims more is refused.
pub const MAX_VALIDITY: Duration = Duration::from_secs(14 * 24 * 3600);
/// How far ahead of our clock a seed document may be dated. A later one is refused.
///
/// Without a bound, its 14 days could lie years ahead.
pub(crate) const MAX_DOCUMENT_SKEW: Duration = Duration::from_secs(24 * 3600);
