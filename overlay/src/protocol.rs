//! Protocol names. A built-in protocol has a topic of its own, and its name is never sent. Any other is custom.

use std::io;

use animesh_wire::Topic;

use crate::limits::MAX_PROTOCOL_NAME;

/// The built-in protocol on topic 17.
pub const WISH: &str = "wish/1";
/// The built-in protocol on topic 18.
pub const MOLTCOMM: &str = "moltcomm/1";
/// The built-in protocol on topic 19.
pub const MXP: &str = "mxp/1";

/// The custom protocol of the endpoint itself, on which subscribers of named topics gossip.
pub const TOPICS: &str = "animesh-topics/1";

const BUILT_IN: [(&str, Topic); 3] = [(WISH, Topic::WISH), (MOLTCOMM, Topic::MOLTCOMM), (MXP, Topic::MXP)];
/// Relays carry only the built-in topics, so custom protocols share the one that already has bulk transfers.
pub(crate) const CUSTOM_TOPIC: Topic = Topic::WISH;

pub(crate) fn built_in_topic(name: &str) -> Option<Topic> {
    BUILT_IN.into_iter().find(|&(other, _)| other == name).map(|(_, topic)| topic)
}

pub(crate) fn built_in_name(topic: Topic) -> Option<&'static str> {
    BUILT_IN.into_iter().find(|&(_, other)| other == topic).map(|(name, _)| name)
}

/// The name that an initiator has sent, unless it would bring a built-in protocol past its own topic's limits.
pub(crate) fn custom_name(topic: Topic, name: &[u8]) -> Option<&str> {
    str::from_utf8(name).ok().filter(|name| topic == CUSTOM_TOPIC && built_in_topic(name).is_none())
}

/// Whether a protocol is the embedding program's. Its listener makes the node publish a route, and a shutdown waits for
/// its streams.
pub(crate) fn is_users(name: &str) -> bool {
    built_in_topic(name).is_none() && name != TOPICS
}

/// Refuses the names that the agents and the endpoint use.
pub fn check_custom(name: &str) -> io::Result<()> {
    let user = if name == TOPICS { "topics" } else { "agents" };
    let reserved =
        || io::Error::new(io::ErrorKind::InvalidInput, format!("the protocol {name} is reserved for {user}"));
    if is_users(name) { Ok(()) } else { Err(reserved()) }
}

pub(crate) fn check_name(name: &str) -> io::Result<()> {
    if (1..=MAX_PROTOCOL_NAME).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Ok(());
    }
    let why = format!("a protocol name is 1 to {MAX_PROTOCOL_NAME} printable ASCII characters without spaces");
    Err(io::Error::new(io::ErrorKind::InvalidInput, why))
}

#[test]
fn a_sent_name_counts_only_if_it_is_custom_and_on_the_custom_topic() {
    assert_eq!(custom_name(CUSTOM_TOPIC, b"echo/1"), Some("echo/1"));
    assert_eq!([custom_name(Topic::MXP, b"echo/1"), custom_name(CUSTOM_TOPIC, MXP.as_bytes())], [None; 2]);
}
