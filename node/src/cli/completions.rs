//! `animesh completions`: a script that teaches a shell our commands and flags.

use clap::CommandFactory;
use clap_complete::Shell;

use super::failure::Result;
use super::{Cli, output};

#[derive(clap::Args)]
#[command(after_help = "For example:
  animesh completions bash > ~/.local/share/bash-completion/completions/animesh
  animesh completions fish > ~/.config/fish/completions/animesh.fish")]
pub struct Args {
    /// The shell
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub fn run(args: Args) -> Result {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "animesh", &mut script);
    output::bytes(&script)
}
