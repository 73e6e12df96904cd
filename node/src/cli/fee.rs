//! The fee of a payment, and the guard against one that was typed in base units.

use animesh::Amount;

use super::failure::{Result, wrong_call};
use super::output;

/// A fee above this is warned of. The relay floor of the largest transaction is a seven-thousandth of it.
const HIGH_FEE: Amount = Amount::ANM;
/// A fee of this or more needs `--max-fee`. The relay floor of any transaction, in base units, is a larger number.
const ABSURD_FEE: Amount = Amount(1000 * Amount::ANM.0);

#[derive(clap::Args)]
#[group(skip)]
pub struct Fee {
    /// What the miner gets, in ANM [default: the least that is relayed]
    #[arg(long, value_name = "ANM", allow_negative_numbers = true)]
    fee: Option<Amount>,

    /// The highest fee to allow, in ANM [default: anything below 1000]
    #[arg(long, value_name = "ANM", allow_negative_numbers = true)]
    max_fee: Option<Amount>,
}

impl Fee {
    /// Refuses a `--fee` that is too high, before anything else is asked of the user.
    pub fn check(&self) -> Result {
        self.fee.map_or(Ok(()), |fee| self.allow(fee))
    }

    /// The fee to sign, for a transaction whose relay floor is `least`.
    pub fn or(&self, least: Amount) -> Result<Amount> {
        let fee = self.fee.unwrap_or(least);
        self.allow(fee)?;
        if fee > HIGH_FEE {
            output::warn(format_args!("the fee of {fee} ANM is high; {least} ANM is enough to be relayed"));
        }
        Ok(fee)
    }

    fn allow(&self, fee: Amount) -> Result {
        match self.max_fee {
            Some(most) if fee > most => wrong_call!("the fee of {fee} ANM is more than --max-fee {most} allows"),
            None if fee >= ABSURD_FEE => wrong_call!(
                "--fee: {fee} ANM is absurdly high; the flag takes ANM, in which {fee} base units are {}; if you mean \
                 it, add --max-fee {fee}",
                Amount(fee.0 / Amount::ANM.0),
            ),
            _ => Ok(()),
        }
    }
}
