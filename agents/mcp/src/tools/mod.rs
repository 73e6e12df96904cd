//! The tools, a file for each group.

mod agents;
pub mod answering;
pub mod asking;
mod chain;
mod mail;
mod mxp;
mod pairing;
mod pay;
mod read_more;

use crate::tool::Tool;

pub fn all(may_pay: bool) -> Vec<Tool> {
    let groups =
        [agents::tools, pairing::tools, mail::tools, asking::tools, answering::tools, mxp::tools, chain::tools];
    groups.iter().flat_map(|group| group()).chain([read_more::tool()]).chain(may_pay.then(pay::tool)).collect()
}
