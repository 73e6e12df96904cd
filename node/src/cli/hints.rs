//! The flags and commands that resolve the libraries' errors, which name neither.
//!
//! An error is known by a phrase of its message, since many arrive as text: over the RPC, in a status, or in the log.

const HINTS: &[(&str, &str)] = &[
    (" is not a directory", "give another with --data-dir"),
    ("is locked, in use by a running node", "stop that one, or give another --data-dir"),
    ("in use by another mailbox server", "--data-dir sets the path"),
    ("belongs to the network", "give that --network, or another --data-dir"),
    ("the node's key in", "leave --sig-alg out, or give another --data-dir"),
    ("the network does not allow", "choose another algorithm with --sig-alg"),
    ("without deleting its first line", "--network then names the network"),
    ("then sync again or import an export", "`animesh db import` does that"),
    ("it is not an exported chain", "`animesh db export` writes one"),
    ("the depth limit or pruning has made final", "--max-reorg-depth sets that limit"),
    ("add a peer that does not", "`animesh peers add` does that"),
    ("this node has no chain", "ask a full node, or start this one without --no-chain"),
    ("no peers that keep a chain", "give it a full node with --peer or --seeds"),
    ("this node has reached its limit of", "--max-topics sets it"),
    ("it has no address to dial", "give it --seeds or --peer"),
    ("net.core.rmem_max and net.core.wmem_max to", "`animesh doctor` shows how"),
    ("must have its signature checked", "give it with --seeds-key"),
    ("a publisher's key asks for a signed", "leave --seeds-key out to read it"),
    ("signed by another key than the publisher's", "check --seeds-key"),
    ("Try again once it has caught up", "`tx send` and `blob put` do not wait if given --nonce"),
    ("It may have been taken all the same", "`tx get` does that"),
    ("this node has no agent named", "`animesh agent list` shows those it has"),
    ("there is no contact with the id or name", "`animesh agent contacts` shows them"),
    ("already exposes a service named", "`expose --remove` withdraws that one"),
    ("is an unknown agent", "`animesh agent contacts` and `agent find` show those that are known"),
    ("is a contact of all the node's agents", "leave --for out"),
    ("expected an exported key, a backup", "`wallet export` and `wallet backup` write such files"),
    ("is a backup of a whole wallet", "`wallet restore` reads it"),
    ("does not have an account's name", "move it out of the wallet, and add it with `wallet import`"),
    ("give an account's name, or an address", "`wallet list` shows the names"),
    ("has no key for ", "see `wallet import`"),
];

/// `message`, and what to type about it.
pub fn with_hint(message: &str) -> String {
    if let Some((port, _)) = message.strip_prefix("cannot listen for ").and_then(|rest| rest.split_once(" on ")) {
        return format!("{message}; choose another address with --{}-listen", port.to_ascii_lowercase());
    }
    // The errors of a node of version 0.1.0 come with their hints.
    match HINTS.iter().find(|(phrase, hint)| message.contains(phrase) && !message.contains(hint)) {
        Some((_, hint)) => format!("{message}; {hint}"),
        None => message.into(),
    }
}

/// A message that is reworded must not lose its hint unnoticed.
#[test]
fn each_phrase_is_in_a_library_s_source() {
    fn source(path: &std::path::Path) -> String {
        match std::fs::read_dir(path) {
            Ok(_) if path.ends_with("cli") => String::new(),
            Ok(entries) => entries.map(|entry| source(&entry.unwrap().path())).collect(),
            Err(_) => std::fs::read_to_string(path).unwrap_or_default(),
        }
    }
    let crates =
        ["node", "p2p", "fullnode", "chain", "sync", "seeds", "wallet", "rpc", "agents/host", "agents/mailbox"];
    let all = crates.map(|name| source(format!("{}/../{name}/src", env!("CARGO_MANIFEST_DIR")).as_ref())).concat();
    for phrase in
        HINTS.iter().map(|(phrase, _)| *phrase).chain(["cannot listen for {port} on", "cannot listen for RPC on"])
    {
        assert!(all.contains(phrase), "{phrase}");
    }
}
