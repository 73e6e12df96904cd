//! `animesh man`: manual pages, from the same definitions as `--help`.

use std::path::{Path, PathBuf};

use animesh::data_dir::Secrecy;
use clap::{Command, ValueHint};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};
use serde_json::json;

use super::context::Context;
use super::failure::{Doing, Result};
use super::files;
use super::output::{self, count};

#[derive(clap::Args)]
#[command(after_help = "For example:
  animesh man | man -l -
  animesh man ~/.local/share/man/man1")]
pub struct Args {
    /// Where to write a page for every command [default: only animesh(1), on standard output]
    #[arg(value_hint = ValueHint::DirPath)]
    dir: Option<PathBuf>,
}

pub fn run(args: Args, top: Command, context: &Context) -> Result {
    let mut top = top.disable_help_subcommand(true);
    top.build();
    let Some(dir) = args.dir else { return output::bytes(&page(&top)?) };
    std::fs::create_dir_all(&dir).doing(format_args!("cannot create the directory {}", dir.display()))?;
    let pages = write(&top, &dir)?;
    let json = json!({"dir": dir.to_string_lossy(), "pages": pages});
    context.out.result(&json, format_args!("Wrote {} to {}.", count(pages, "page"), dir.display()))
}

/// Writes the pages of `command` and of all below it, and counts them.
fn write(command: &Command, dir: &Path) -> Result<usize> {
    files::replace(&dir.join(format!("{}.1", title(command))), &page(command)?, Secrecy::Public)?;
    command.get_subcommands().filter(|it| !it.is_hide_set()).try_fold(1, |pages, it| Ok(pages + write(it, dir)?))
}

fn title(command: &Command) -> &str {
    command.get_display_name().unwrap_or(command.get_name())
}

fn page(command: &Command) -> Result<Vec<u8>> {
    let (source, mut roff) = (concat!("animesh ", env!("CARGO_PKG_VERSION")), Vec::new());
    // With no date at all, the fields after it would move up.
    let man = Man::new(command.clone()).title(title(command).to_uppercase()).date("\"\"").source(source);
    man.manual("animesh manual").render(&mut roff)?;

    // The generator's synopsis lists every flag, and none with its value. That of `--help` says more in a line.
    let usage = command.clone().render_usage().to_string();
    let usage = Roff::new().text([roman(usage.trim_start_matches("Usage: "))]).to_roff();
    let section = |text: &str| match text.split_once('\n') {
        // A flag that is hyphenated at the end of a line can be neither found nor pasted.
        Some(("NAME", _)) => format!("{text}.nh\n.ad l\n"),
        Some(("SYNOPSIS", _)) => format!("SYNOPSIS\n{usage}"),
        Some(("EXTRA", body)) => format!("NOTES\n{body}"),
        _ => text.to_owned(),
    };
    Ok(String::from_utf8(roff)?.split(".SH ").map(section).collect::<Vec<_>>().join(".SH ").into())
}
