//! A2A agent cards: the addresses in them, and their skills.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::limits::{MAX_SKILL_BYTES, MAX_SKILL_LABEL, MAX_SKILLS};
use crate::target::Address;

/// Where a server has its card.
pub const CARD_PATH: &str = "/.well-known/agent-card.json";
/// The lists of interfaces of A2A 1.0 and 0.3.
const INTERFACES: [&str; 2] = ["supportedInterfaces", "additionalInterfaces"];

/// Something that an A2A agent says it can do.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Skill {
    /// Its id on the card.
    pub id: String,
    /// Its name for people.
    pub name: String,
    /// Words that describe it.
    pub tags: Vec<String>,
}

/// The skills in a card's list of them, as far as they fit the limits.
pub fn skills(list: &Value) -> Vec<Skill> {
    let mut left = MAX_SKILL_BYTES;
    let mut label = |value: &Value| {
        let text = value.as_str()?.replace(char::is_control, " ");
        let text = text[..text.floor_char_boundary(MAX_SKILL_LABEL)].trim();
        left = left.checked_sub(text.len() + 3)?;
        Some(text.to_owned()).filter(|text| !text.is_empty())
    };
    let items = |list| Value::as_array(list).into_iter().flatten().take(MAX_SKILLS);
    let skill = |skill| {
        let skill: &Value = skill;
        let (id, name) = (label(&skill["id"])?, label(&skill["name"]).unwrap_or_default());
        Some(Skill { id, name, tags: items(&skill["tags"]).filter_map(&mut label).collect() })
    };
    items(list).filter_map(skill).collect()
}

pub(crate) fn is_card_path(path: &str) -> bool {
    [CARD_PATH, "/.well-known/agent.json", "/extendedAgentCard"].iter().any(|end| path.ends_with(end))
}

/// Whether the start of a request's body is a JSON-RPC call for the extended card.
pub(crate) fn is_card_call(body: &[u8]) -> bool {
    const METHODS: [&str; 2] = ["GetExtendedAgentCard", "agent/getAuthenticatedExtendedCard"];
    /// The call has next to no parameters.
    const MAX_CALL: usize = 512;
    #[derive(Deserialize)]
    struct Call<'a> {
        method: &'a str,
    }
    body.len() <= MAX_CALL && serde_json::from_slice(body).is_ok_and(|Call { method }| METHODS.contains(&method))
}

/// The scheme, the address and the rest of a URL. gRPC's `host:port` has an empty scheme.
fn split(url: &str) -> Option<(&str, Address, &str)> {
    let Some((scheme, rest)) = url.split_once("://") else { return Some(("", Address::with_port(url)?, "")) };
    let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let is_web = ["http", "https", "ws", "wss"].iter().any(|known| known.eq_ignore_ascii_case(scheme));
    Some((scheme, Address::of_url(scheme, authority).filter(|_| is_web)?, rest))
}

/// `url` at `host`, if it is at an address that `is_server` knows.
pub(crate) fn rewrite_url(url: &str, is_server: impl Fn(&Address) -> bool, host: &str) -> Option<String> {
    let (scheme, _, rest) = split(url).filter(|(_, address, _)| is_server(address))?;
    let scheme = match scheme.as_bytes().first() {
        None => "",
        Some(b'w' | b'W') => "ws://",
        Some(_) => "http://",
    };
    Some(format!("{scheme}{host}{rest}"))
}

/// Moves the addresses of the server at `server` to `host`, and says whether the card has changed.
///
/// A card that names the server in no interface was written for another way to it, such as a container's port, and so
/// its first interface is taken for the server. Other interfaces go last, and those on loopback are removed: they would
/// lead the client to its own machine. The signatures of a changed card are removed, since they no longer hold.
pub fn rewrite_card(card: &mut Value, server: &Address, host: &str) -> bool {
    let address_of = |interface: &Value| Some(split(interface["url"].as_str()?)?.1);
    let listed = INTERFACES.iter().filter_map(|key| card[key].as_array()).flatten();
    let named = Vec::from_iter([&*card].into_iter().chain(listed).filter_map(address_of));
    let alias = named.first().filter(|_| !named.iter().any(|address| server.is_called(address)));
    let is_server = |address: &Address| server.is_called(address) || alias == Some(address);
    let original = card.clone();
    for key in INTERFACES {
        if let Some(Value::Array(interfaces)) = card.get_mut(key) {
            interfaces.retain(|it| address_of(it).is_none_or(|address| is_server(&address) || !address.is_local()));
            interfaces.sort_by_key(|it| !address_of(it).is_some_and(|address| is_server(&address)));
        }
    }
    let mut pending = vec![&mut *card];
    while let Some(value) = pending.pop() {
        match value {
            Value::String(text) => *text = rewrite_url(text, is_server, host).unwrap_or_else(|| std::mem::take(text)),
            Value::Array(items) => pending.extend(items),
            Value::Object(fields) => pending.extend(fields.values_mut()),
            _ => {}
        }
    }
    let has_changed = *card != original;
    if let Some(fields) = card.as_object_mut().filter(|_| has_changed) {
        fields.remove("signatures");
    }
    has_changed
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn rewritten(mut card: Value) -> Value {
        rewrite_card(&mut card, &Address::parse("9000").unwrap(), "localhost:7");
        card
    }

    fn interfaces(urls: &[&str]) -> Value {
        json!({"supportedInterfaces": Value::from_iter(urls.iter().map(|url| json!({"url": url})))})
    }

    #[test]
    fn the_server_s_interfaces_come_first_and_none_leads_to_the_client_s_own_machine() {
        let card = [
            "https://a.example/x",
            "localhost:50051",
            "http://0.0.0.0:9000/rpc?a",
            "[::1]:9000",
            "http://127.0.0.1:90001",
        ];
        let expected = ["http://localhost:7/rpc?a", "localhost:7", "https://a.example/x", "http://127.0.0.1:90001"];
        assert_eq!(rewritten(interfaces(&card)), interfaces(&expected));
        let elsewhere = interfaces(&["https://a.example/rpc", "https://a.example:443/rest", "https://b.example"]);
        assert_eq!(
            rewritten(elsewhere),
            interfaces(&["http://localhost:7/rpc", "http://localhost:7/rest", "https://b.example"])
        );
    }

    #[test]
    fn only_a_changed_card_loses_its_signatures() {
        let card = json!({"url": "http://127.0.0.1:9000", "iconUrl": "http://localhost:9000/i", "signatures": [{}]});
        assert_eq!(rewritten(card), json!({"url": "http://localhost:7", "iconUrl": "http://localhost:7/i"}));
        let card = json!({"documentationUrl": "https://a.example", "signatures": [{}]});
        assert_eq!(rewritten(card.clone()), card);
    }

    #[test]
    fn skills_are_bounded() {
        let long = json!({"id": "é".repeat(100), "name": "a\nb", "tags": vec!["t".repeat(100); 100]});
        let listed = skills(&json!([{"name": "no id"}, 7, long, long, long]));
        assert_eq!((listed[0].id.len(), &*listed[0].name, listed[0].tags.len()), (MAX_SKILL_LABEL, "a b", MAX_SKILLS));
        assert!(json!(listed).to_string().len() < MAX_SKILL_BYTES + 100);
    }
}
