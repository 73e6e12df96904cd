//! The built-in miner.

use animesh::Config;
use animesh_wallet::Account;
use clap::ArgAction;

use crate::cli::context::Context;
use crate::cli::failure::Result;
use crate::cli::values;

#[derive(clap::Args)]
#[command(next_help_heading = "Mining")]
pub struct MiningFlags {
    /// Mine steadily; on regtest, whenever a transaction is waiting
    #[arg(long, value_name = "BOOL", value_parser = values::switch, action = ArgAction::Set)]
    #[arg(num_args = 0..=1, default_missing_value = "true")]
    mine: Option<bool>,

    /// Who is paid for blocks and shares: a name in the wallet, or an address [default: the account `node`]
    #[arg(long, value_name = "ACCOUNT")]
    coinbase: Option<Account>,

    /// Hashes a second that the miner tries [default: 1500]
    #[arg(long, value_name = "N", value_parser = values::number(1..=u64::MAX))]
    hash_rate: Option<u64>,
}

impl MiningFlags {
    /// The flags that need a chain, each with whether it is set.
    pub fn chain_only(&self) -> [(&'static str, bool); 3] {
        [
            ("mine", self.mine == Some(true)),
            ("coinbase", self.coinbase.is_some()),
            ("hash-rate", self.hash_rate.is_some()),
        ]
    }

    pub fn apply(self, config: &mut Config, context: &Context) -> Result {
        let wallet = context.keystore_in(&context.root, config.network.clone());
        let coinbase = self.coinbase.filter(|account| !account.is_the_node());
        config.coinbase = coinbase.map(|account| wallet.address(&account)).transpose()?;
        config.mine = self.mine.unwrap_or(config.mine);
        config.hash_rate = self.hash_rate.unwrap_or(config.hash_rate);
        Ok(())
    }
}
