//! `docs/limits.md` is made from the constants in the files named `limits.rs`.

use std::collections::HashMap;
use std::fmt::Write;
use std::path::Path;

use syn::{Expr, ExprLit, Item, ItemConst, Lit};

use crate::value::Value;
use crate::{files, read, root};

const PAGE: &str = "docs/limits.md";
const PREFACE: &str = "\
# Limits

Every limit of size, nesting, count, rate and time that a peer, an agent or a client can meet. The first column says on
which port, and links to the constants, where the reasons stand. [SECURITY.md](../SECURITY.md) says what they add up to.

This page is made from those constants by `UPDATE_DOCS=1 cargo test -p animesh-tests --test docs`.

| where | limit | value | what it bounds |
|---|---|---|---|
";

/// Each file of limits, and where they are met.
const FILES: [(&str, &str); 19] = [
    ("net/src/limits.rs", "P2P: connections"),
    ("wire/src/limits.rs", "P2P: messages"),
    ("p2p/src/limits.rs", "P2P: files"),
    ("fullnode/src/limits.rs", "P2P: requests"),
    ("gossip/src/limits.rs", "P2P: gossip"),
    ("sync/src/limits.rs", "P2P: sync"),
    ("chain/src/limits.rs", "P2P: chain"),
    ("sync/src/blobs/limits.rs", "P2P: fetching blobs"),
    ("chain/src/blobs/limits.rs", "P2P: keeping blobs"),
    ("seeds/src/limits.rs", "P2P: peers, seeds"),
    ("overlay/src/limits.rs", "P2P: circuits"),
    ("agents/host/src/limits.rs", "agents"),
    ("agents/tunnel/src/limits.rs", "services, files"),
    ("rpc/src/limits.rs", "RPC"),
    ("agents/mcp/src/limits.rs", "MCP"),
    ("agents/moltcomm/src/limits.rs", "MoltComm"),
    ("agents/wish/src/limits.rs", "Wish, rendezvous"),
    ("agents/mxp/src/limits.rs", "MXP"),
    ("agents/mailbox/src/limits.rs", "mailbox, transit"),
];

/// The first paragraph of a constant's documentation, on one line. A mere unit, such as `MIB`, has none.
fn summary(constant: &ItemConst) -> String {
    let lines = constant.attrs.iter().filter_map(|attribute| match &attribute.meta.require_name_value().ok()?.value {
        Expr::Lit(ExprLit { lit: Lit::Str(line), .. }) => Some(line.value().trim().to_owned()),
        _ => None,
    });
    let text = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join(" ");
    text.replace("[`", "`").replace("`]", "`").replace('|', "\\|")
}

fn constants(file: &str) -> Vec<ItemConst> {
    let items = syn::parse_file(&read(file)).unwrap().items.into_iter();
    items.filter_map(|item| if let Item::Const(constant) = item { Some(constant) } else { None }).collect()
}

fn page() -> String {
    let (mut page, shared) = (PREFACE.to_owned(), constants("wire/src/limits.rs"));
    for (file, place) in FILES {
        let own = constants(file);
        let scope: HashMap<_, _> = shared.iter().chain(&own).map(|c| (c.ident.to_string(), &*c.expr)).collect();
        for constant in &own {
            let (name, summary) = (&constant.ident, summary(constant));
            if summary.is_empty() {
                assert!(matches!(constant.vis, syn::Visibility::Inherited), "{name} in {file} is not documented");
                continue;
            }
            let value = Value::of(&constant.expr, &scope).unwrap_or_else(|| panic!("cannot work out {name} in {file}"));
            writeln!(page, "| [{place}](../{file}) | `{name}` | {value} | {summary} |").unwrap();
        }
    }
    page
}

#[test]
fn the_table_is_current() {
    let page = page();
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(root().join(PAGE), &page).unwrap();
    }
    assert!(read(PAGE) == page, "{PAGE} is stale; run this test with UPDATE_DOCS=1");
}

#[test]
fn the_table_has_every_file_of_limits() {
    let is_source = |path: &Path| path.ends_with("limits.rs") && path.iter().all(|part| part != "tests");
    for path in files(Path::new("")).iter().filter(|path| is_source(path)) {
        assert!(FILES.iter().any(|(file, _)| path == Path::new(file)), "{} is not in FILES", path.display());
    }
}
