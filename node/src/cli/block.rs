//! `animesh block`: one block, by height or by hash.

use std::str::FromStr;
use std::time::Duration;

use animesh::{Hash, Header, Height};
use animesh_guard::unix_ms;
use animesh_rpc::api::{FindBlocks, GetBlockByHash, GetBlockByNumber, GetHead};
use jiff::Timestamp;

use super::context::Context;
use super::failure::{Result, fail};
use super::output::{Table, span};
use super::short_id::{SHORTEST_PREFIX, id_prefix};

/// The digits of a hash that our own output shows. A shorter number is always a height.
const SHORT_HASH: usize = 8;

#[derive(clap::Args)]
pub struct Args {
    /// A height, a block's hash or the start of it, or `latest`
    #[arg(value_name = "HEIGHT|HASH", default_value = "latest", allow_negative_numbers = true)]
    block: Which,
}

#[derive(Clone)]
enum Which {
    Latest,
    At(Height),
    Named(Hash),
    /// The start of a hash. If it has only decimal digits, it may be this height instead.
    Prefix(String, Option<Height>),
}

impl FromStr for Which {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text.parse(), text.trim().parse().ok().map(Height), id_prefix(text)) {
            (Ok(hash), ..) => Ok(Self::Named(hash)),
            (_, height, Some(digits)) if height.is_none() || digits.len() >= SHORT_HASH => {
                Ok(Self::Prefix(digits, height))
            }
            (_, Some(height), _) => Ok(Self::At(height)),
            _ if ["latest", "head"].contains(&text.trim().to_ascii_lowercase().as_str()) => Ok(Self::Latest),
            _ => Err(format!(
                "{text:?} is neither a height, a hash or at least {SHORTEST_PREFIX} of its first hex digits, nor `latest`"
            )),
        }
    }
}

pub fn run(args: Args, context: &Context) -> Result {
    let node = context.client()?;
    let by_hash = |hash: Hash| match node.call(GetBlockByHash { hash })? {
        Some(block) => Ok(block),
        None => fail!("the node has no block {hash}"),
    };
    let by_height = |height| match (node.call(GetBlockByNumber::at(height))?, node.call(GetHead {})?.height) {
        (Some(block), _) => Ok(block),
        (None, head) if height > head => fail!("there is no block {height} yet: the head is at height {head}"),
        (None, _) => fail!("the node has pruned block {height}; ask one that keeps every block"),
    };
    let block = match args.block {
        Which::Latest => by_hash(node.call(GetHead {})?.hash())?,
        Which::Named(hash) => by_hash(hash)?,
        Which::At(height) => by_height(height)?,
        Which::Prefix(digits, height) => {
            let (found, head) = (node.call(FindBlocks { prefix: digits.clone() })?, node.call(GetHead {})?.height);
            match (&found[..], height.filter(|&height| height <= head)) {
                ([], Some(height)) => by_height(height)?,
                ([], None) if height.is_some() => {
                    fail!("no block's hash starts with {digits}, and as a height it is past the head, at height {head}")
                }
                ([], None) => fail!("no block's hash starts with {digits}"),
                ([only], None) => match node.call(GetBlockByHash { hash: only.hash() })? {
                    Some(block) => block,
                    None => fail!("the node has pruned block {}; ask one that keeps every block", only.height),
                },
                (found, height) => {
                    let hashes = found.iter().map(|header| format!("{} at height {}", header.hash(), header.height));
                    let meanings: Vec<_> = hashes.chain(height.map(|height| format!("the height +{height}"))).collect();
                    fail!("{digits} is ambiguous; give one of: {}", meanings.join(", "))
                }
            }
        }
    };

    let header = &block.header;
    let mut table = Table::labelled();
    table.field("Height", header.height).field("Hash", header.hash()).field("Parent", header.parent);
    let time = i64::try_from(header.timestamp).ok().and_then(|ms| Timestamp::from_millisecond(ms).ok());
    table.field("Time", format_args!("{} ({})", time.unwrap_or(Timestamp::MAX), age(header)));
    table.field("Miner", header.coinbase).field("Theta", format_args!("{} micronats", header.theta_micro));
    for (label, ids) in [("Transactions", &block.txids), ("Shares", &block.proofids)] {
        table.field(label, ids.len()).fields("", ids);
    }
    context.out.result(&block, table)
}

/// How long ago a block was mined, by this machine's clock.
pub fn age(header: &Header) -> String {
    match header.height {
        Height(0) => "genesis".to_owned(),
        _ => format!("{} ago", span(Duration::from_millis(unix_ms().saturating_sub(header.timestamp)))),
    }
}
