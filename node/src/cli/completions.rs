//! `animesh completions`: a script that teaches a shell our commands and flags.

use clap_complete::Shell;

use super::failure::Result;
use super::output;

#[derive(clap::Args)]
#[command(after_help = "For example:
  animesh completions bash > ~/.local/share/bash-completion/completions/animesh
  animesh completions fish > ~/.config/fish/completions/animesh.fish")]
pub struct Args {
    /// The shell
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub fn run(args: Args, mut top: clap::Command) -> Result {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut top, "animesh", &mut script);
    output::bytes(&script)
}
