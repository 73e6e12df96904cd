//! Plain lists: one address a line, with `#` comments, and whatever punctuation pasting has left around them.

use animesh_wire::{PeerAddr, PeerAddrError};

use super::{Problem, Seed};
use crate::text::quote;

/// A list of `seeds` that reads back the same, but for their weights and autonomous systems.
pub fn to_list(seeds: &[Seed]) -> String {
    seeds.iter().map(|seed| format!("{}\n", seed.addr)).collect()
}

pub(super) fn parse(text: &str) -> Result<Vec<Seed>, Problem> {
    let mut seeds = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let addrs = parse_line(line).map_err(|why| Problem::BadLine { number, why })?;
        seeds.extend(addrs.into_iter().map(Seed::from));
    }
    Ok(seeds)
}

/// The addresses on one line. The error quotes the line.
pub(super) fn parse_line(line: &str) -> Result<Vec<PeerAddr>, String> {
    let content = line.split('#').next().unwrap_or_default();
    let content =
        content.trim_start().strip_prefix(['-', '*', '•']).filter(|rest| rest.starts_with(' ')).unwrap_or(content);
    let read = |word| {
        parse_addr(word)
            .map_err(|why| if word == line.trim() { why } else { format!("in {}, {why}", quote(line.trim())) })
    };
    words(content).map(read).collect()
}

/// One address that can be dialled.
pub(super) fn parse_addr(text: &str) -> Result<PeerAddr, String> {
    let addr: PeerAddr = text.parse().map_err(|error: PeerAddrError| error.to_string())?;
    if addr.port == 0 {
        return Err(format!("{} cannot be dialled: its port is 0", quote(text)));
    }
    Ok(addr)
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    let is_gap = |c: char| c.is_whitespace() || ",;\"'`“”‘’„\u{200b}\u{feff}".contains(c);
    // A bracket that belongs to no IPv6 address is what is left of an array.
    let unwrapped = text.split(is_gap).map(|word| match word.contains("]:") {
        true => word.strip_prefix('[').filter(|rest| rest.starts_with('[')).unwrap_or(word).trim_end_matches(']'),
        false => word.trim_matches(['[', ']']),
    });
    unwrapped.filter(|word| !word.is_empty())
}

/// Whether `text` is meant as addresses, even mistyped ones, and not as a path.
pub(super) fn looks_like_addresses(text: &str) -> bool {
    let first = words(text).next().unwrap_or_default().to_ascii_lowercase();
    let is_multiaddr = ["/ip4/", "/ip6/", "/dns/", "/dns4/", "/dns6/"].iter().any(|start| first.starts_with(start));
    let first = first.trim_end_matches('/');
    let has_port = first.rsplit_once(':').is_some_and(|(_, port)| port.bytes().all(|c| c.is_ascii_digit()));
    is_multiaddr || has_port && !first.contains(['/', '\\']) || first.parse::<std::net::IpAddr>().is_ok()
}
