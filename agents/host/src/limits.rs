//! The bounds on agents' cards and directory entries, on rooms and services, and on what a program can ask of the node's agents over RPC.

use std::time::Duration;

use animesh_guard::Rate;

/// Characters in an agent's name. A card with more is refused.
pub const MAX_NAME: usize = 32;
/// Capabilities of one agent. A card with more is refused.
pub const MAX_CAPABILITIES: usize = 32;
/// Bytes in a capability, and in an external agent's id. A card or record with more is refused.
pub const MAX_LABEL: usize = 128;
/// Bytes of the fields in a card's extension. A card with more is refused.
///
/// Today's take 1,224.
pub const MAX_EXTENSION: usize = 16 << 10;
/// Bytes that an external agent's protocol attaches to its listing. A record with more is refused.
pub const MAX_EXTERNAL_DETAIL: usize = 4 << 10;
/// Agents of one node that always fit in its pages, whatever their capabilities. Further ones are listed while there is room.
pub const LISTED_AGENTS: usize = 640;
/// Bytes that a hosted agent counts as on a page, beside its capabilities: a little more than its card and proof.
pub(crate) const HOSTED_BYTES: usize = 8800;

/// Wishes that `wish.start` has under way, or whose outcome is not yet fetched. One more is refused.
///
/// Each may hold a gift.
pub(super) const MAX_PENDING_WISHES: usize = 256;

/// Keys without cards that one agent trusts for Wish. One more is refused.
///
/// So their file stays within what is read.
pub(super) const MAX_BARE_KEYS: usize = 200;

/// Rendezvous servers that one agent registers at. More are refused.
///
/// Each takes two sockets.
pub(super) const MAX_RENDEZVOUS: usize = 8;

/// Any time among the options of asking or serving a wish. A longer one is refused.
///
/// It is the longest that a task can be announced to take.
pub(super) const MAX_WISH_TIME: Duration = Duration::from_secs(65_535);

/// How long a `wish.*` call waits for an event. A longer `wait` is cut to it.
pub const MAX_WISH_WAIT: Duration = Duration::from_secs(60);

/// How long a `molt.*` call waits for mail or a receipt. A longer `wait` is cut to it.
pub const MAX_MAIL_WAIT: Duration = Duration::from_secs(300);

/// How long the address that `mxp.attach` or a `service.*` method gives waits for its ticket. Then it is closed.
pub(super) const ATTACH_TIMEOUT: Duration = Duration::from_secs(10);

/// Connections to that address that have not shown the ticket. Past it, the oldest is evicted.
pub(super) const MAX_ATTACH_PENDING: usize = 16;

/// Members of a room, with its owner. One more is refused.
///
/// Each change of members seals a key of 1,168 bytes to every one.
pub const MAX_ROOM_MEMBERS: usize = 256;
/// Rooms that one agent has made or joined, and not left. One more is refused, or stays an invitation.
pub const MAX_ROOMS: usize = 256;
/// Invitations that wait for one agent's answer. Past it, the oldest is dropped, until a member sends it again.
pub const MAX_INVITATIONS: usize = 64;
/// Members' cards that those invitations hold, of 5 to 10 kB each. Past it too, the oldest invitation is dropped.
pub const MAX_INVITATION_CARDS: usize = 2 * MAX_ROOM_MEMBERS;
/// Rooms that an agent remembers having left or declined. Past it, the oldest is forgotten, and could invite it again.
pub const MAX_LEFT_ROOMS: usize = 1024;
/// Bytes in a room's name. A longer one is refused.
pub const MAX_ROOM_NAME: usize = 128;
/// Bytes in the text of a room's message. A longer one is refused.
///
/// With its signature and encryption it fits in one message of a topic.
pub const MAX_ROOM_TEXT: usize = 188 << 10;
/// Bytes of one room's messages that a member keeps. Past it, the oldest are deleted.
///
/// A message counts as twice its text and 3.4 kB, so that is some 70,000 short ones.
pub const MAX_ROOM_BYTES: u64 = 256 << 20;
/// Epochs of one room that a member keeps. Past it, the oldest is deleted, and its messages are no longer fetched.
pub const MAX_ROOM_EPOCHS: usize = 1024;
/// Messages in one read of a room. The next read gives the rest.
pub const MAX_ROOM_PAGE: usize = 1000;
/// Bytes in one read of a room, or in one turn of catching up. The item that passes it is the last.
pub const MAX_ROOM_PAGE_BYTES: usize = 1 << 20;
/// Live messages of one room that wait for one agent's disk. Further ones are dropped, and fetched from a member.
pub const MAX_ROOM_BACKLOG: usize = 256;
/// Bytes in a turn of catching up. A longer one ends the stream.
///
/// A page and an epoch with every member's card fit.
pub const MAX_ROOM_TURN: usize = 4 << 20;
/// Bytes in the request that opens a stream for rooms, and in the answer to one for a card. A longer one ends the stream.
pub const MAX_ROOM_REQUEST: usize = 64 << 10;
/// Turns on one stream. Then it is ended, and another goes on from there.
pub const MAX_ROOM_TURNS: usize = 256;
/// Streams on which this node catches up with members at one time, in each direction. Further ones wait.
pub const MAX_ROOM_STREAMS: usize = 64;
/// Those of them that one other node may have opened. Further ones wait.
pub const MAX_ROOM_NODE_STREAMS: usize = 16;
/// Streams from agents that are not known as members, such as those that bring invitations. Past it, or
/// past half of it from one node, the oldest is evicted.
pub const MAX_ROOM_STRANGERS: usize = 32;
/// Such streams from one node. Further ones are ended, and tried again by that node.
///
/// Each may cost a commit for each turn.
pub const ROOM_STRANGER_RATE: Rate = Rate::per_second(10, 1024);
/// Turns on such a stream. Then it is ended; an agent that has joined meanwhile goes on as a member.
pub const MAX_ROOM_STRANGER_TURNS: usize = 4;
/// Nodes for which that rate is kept. Past it, the idler half is forgotten.
pub const MAX_ROOM_RATED_NODES: usize = 4096;
/// How long the other end of a stream for rooms may take for its turn. Then the stream is ended.
pub const ROOM_TURN_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a change of members waits for those that are online to have it. Then the rest get it in the background.
pub const ROOM_CHANGE_WAIT: Duration = Duration::from_secs(2);
/// The least time between two epochs that one member's new cards cause. A later card waits.
pub const ROOM_RENEWAL_PAUSE: Duration = Duration::from_secs(10 * 60);
/// How long `room.read` waits for a message. A longer `wait` is cut to it.
pub const MAX_ROOM_WAIT: Duration = Duration::from_secs(300);

/// Characters in a service's name. A longer one is refused.
pub const MAX_SERVICE_NAME: usize = 64;
/// Services that one node exposes, and the same of its forwards. One more is refused.
pub const MAX_SERVICES: usize = 256;
/// Keys that one service allows. More are refused.
///
/// So an agent's file of services stays within what is read.
pub const MAX_ALLOWED: usize = 200;
/// The name, the kind, and the skills' ids, names and tags by which a public service is found. Further ones find nothing.
pub const MAX_SERVICE_KEYS: usize = 256;
/// Connections that one contact has to this node's services. One more is refused. A forward has as many, and then waits.
pub const MAX_CONTACT_CONNECTIONS: usize = 4096;
/// Those of all contacts. One more is refused.
pub const MAX_CONTACTS_CONNECTIONS: usize = 16_384;
/// Connections to public services from the agents of one node that are not contacts. One more is refused.
pub const MAX_PUBLIC_NODE_CONNECTIONS: usize = 1024;
/// Those from all nodes. One more is refused.
pub const MAX_PUBLIC_CONNECTIONS: usize = 2048;
/// How long such a connection may carry nothing. Then it is reset.
pub const PUBLIC_IDLE_TIMEOUT: Duration = Duration::from_secs(15 * 60);
/// Commands that `expose --exec` runs at one time for contacts, and the same for all others. A further connection is refused.
pub const MAX_COMMANDS: usize = 256;
/// Those for one caller. A further connection is refused.
pub const MAX_CALLER_COMMANDS: usize = 64;
/// Bytes in the request that opens a circuit to a service. A longer one ends it.
pub const MAX_SERVICE_REQUEST: usize = 32 << 10;
/// Bytes in the answer, which may list an agent's services. A longer one ends it.
pub const MAX_SERVICE_ANSWER: usize = 4 << 20;
/// How long a connection waits for a path to the other agent and for that answer. Then it fails, in HTTP with 504.
pub const REACH_TIMEOUT: Duration = Duration::from_secs(8);
/// How long an agent that the directory lacks is waited for, as when either node has just started. Then it is unknown.
pub const LISTING_WAIT: Duration = Duration::from_secs(4);
/// How long an exposed server has to give its agent card. Then its skills stay as they were.
pub const SKILLS_TIMEOUT: Duration = Duration::from_secs(2);
/// Bytes in the body of the response to `service.fetch`. A longer one is an error.
pub const MAX_FETCHED: usize = 8 << 20;
/// How long `file.receive` waits for a transfer to begin. A longer `wait` is cut to it.
pub const MAX_FILE_WAIT: Duration = Duration::from_secs(300);

const _: () = {
    use animesh_mxp::limits as mxp;
    use animesh_overlay::limits as overlay;
    let heaviest = HOSTED_BYTES + MAX_CAPABILITIES * (MAX_LABEL + 2) + (3 + MAX_CAPABILITIES) * overlay::KEY_WEIGHT;
    assert!(overlay::MAX_PAGE_BYTES / heaviest * overlay::MAX_PAGES as usize >= LISTED_AGENTS);
    assert!(
        MAX_ROOM_PAGE_BYTES + MAX_ROOM_MEMBERS * (1300 + 5600 + MAX_CAPABILITIES * (MAX_LABEL + 2)) <= MAX_ROOM_TURN
    );
    // Each wish has a circuit of its own, and an MXP registration becomes an entry in the directory.
    assert!(MAX_PENDING_WISHES <= overlay::MAX_CIRCUITS_PER_NODE);
    assert!(mxp::MAX_LABEL <= MAX_LABEL && mxp::MAX_CAPABILITIES == MAX_CAPABILITIES);
    assert!(2 * (2 * mxp::MAX_LABEL + mxp::MAX_DESCRIPTION) + 512 <= MAX_EXTERNAL_DETAIL);
    assert!(LISTED_AGENTS <= mxp::MAX_DISCOVERED && LISTED_AGENTS <= mxp::MAX_AGENTS);
    assert!(mxp::WINDOW * mxp::CHUNK <= overlay::WINDOW);
};
