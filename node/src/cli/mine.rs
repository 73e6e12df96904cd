//! `animesh mine`: blocks on demand.

use animesh_rpc::api::Mine;
use animesh_wallet::Account;

use super::context::Context;
use super::failure::Result;
use super::output::count;
use super::terminal::Progress;
use super::values;

/// Blocks asked for in one call, so that there is progress to show and Ctrl-C stops the mining soon.
const STEP: u64 = 250;

#[derive(clap::Args)]
pub struct Args {
    /// How many blocks
    #[arg(value_name = "N", default_value = "1", allow_negative_numbers = true)]
    #[arg(value_parser = values::number(1..=u64::MAX))]
    count: u64,

    /// Who is paid: a name in the wallet, or an address [default: the node's coinbase]
    #[arg(long, visible_alias = "to", value_name = "ACCOUNT")]
    coinbase: Option<Account>,
}

pub fn run(args: Args, context: &Context) -> Result {
    let coinbase = args.coinbase.map(|account| Result::<_>::Ok(context.keystore()?.address(&account)?)).transpose()?;
    let node = context.client()?.without_timeout();
    let mut progress = Progress::new("Mining", "blocks");
    // Where blocks keep time, each early one makes the next harder, so the node has to judge the whole count.
    let (mut mined, most) = (0, if context.network()?.retarget.is_some() { args.count } else { STEP });
    let head = loop {
        progress.set(mined, args.count);
        let step = most.min(args.count - mined);
        let head = node.call(Mine { count: Some(step), coinbase })?;
        mined += step;
        if mined == args.count {
            break head;
        }
    };
    drop(progress);
    let blocks = count(mined, "block");
    context.out.result(&head, format_args!("Mined {blocks}. The head is {} at height {}.", head.hash(), head.height))
}
