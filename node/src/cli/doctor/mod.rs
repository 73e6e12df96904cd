//! `animesh doctor`: what would keep a node from working, and what to do about it. Nothing on disk is changed.

mod finding;
mod machine;
mod reach;

use animesh::data_dir::DataDir;
use animesh_rpc::api::GetStatus;
use console::style;

use super::context::Context;
use super::failure::{Result, fail};
use super::output::{count, printable};
use super::{process, run};
use finding::{Check, Verdict};

#[derive(clap::Args)]
#[command(mut_args = |flag| flag.hide(true), after_help = "\
It takes every flag and setting of `run`. If a node is running, it asks that node. If none is, it reads the data \
directory, tries the ports, and shakes hands with the peers and the first few seeds. The exit status is 1 if a check fails.")]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    node: run::Args,
}

pub fn run(args: Args, context: &Context) -> Result {
    let config = args.node.config(context)?;
    let running = context.client_if_running()?.map(|node| node.call(GetStatus {})).transpose()?;
    let mut findings = match &running {
        Some(status) => {
            vec![Check("ports").ok(format_args!("the node has {}", count(status.listen.len(), "listener")))]
        }
        None if DataDir::is_held(&context.dir())? => vec![Check("ports").skipped("a node runs here with its RPC off")],
        None => machine::ports(&config).into_iter().chain([machine::files(&config)]).collect(),
    };
    findings.extend(process::block_on(reach::check(&config, running.as_ref()))?);
    findings.extend([machine::udp_buffers(), machine::open_files(&config), machine::disk(&context.dir())]);

    for finding in &findings {
        let verdict = match finding.status {
            Verdict::Ok => style("ok").green(),
            Verdict::Skipped => style("-").dim(),
            Verdict::Warn => style("warn").yellow(),
            Verdict::Fail => style("FAIL").red().bold(),
        };
        let advice = finding.advice.iter().map(|advice| format!("\n{:20}{}", "", style(printable(advice)).cyan()));
        let (found, advice) = (printable(&finding.found), advice.collect::<String>());
        context.out.result(finding, format_args!("{verdict:<4}  {:<12}  {found}{advice}", finding.check))?;
    }
    match findings.iter().filter(|finding| finding.status == Verdict::Fail).count() {
        0 => Ok(()),
        failed => fail!("{} failed", count(failed, "check")),
    }
}
