//! Settings: flags first, then `ANIMESH_*` variables, then the `--config` file, then defaults.
//!
//! A setting is a long flag of `run` or `devnet`, or a global one, so there is no second list to keep in step. What a
//! variable or the file says is handed to the argument parser as that flag, and is held to the same rules.

mod file;
mod setting;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::PathBuf;

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};

use super::failure::{Failure, Result, wrong_call};
use super::values::paths;
use super::{output, passphrase};
use setting::{Setting, items, nearest, spelling};

const VARIABLE_PREFIX: &str = "ANIMESH_";
/// The commands whose flags are the settings.
const DEFINED_BY: [&str; 2] = ["run", "devnet"];
/// The commands that are about the node itself. To others, `--sig-alg` or `--blocks` would mean something else.
const READ_BY: [&str; 6] = ["run", "devnet", "doctor", "db", "seeds", "mailbox"];

/// The settings for which the command has no flag.
pub struct Unused {
    command: String,
    settings: Vec<Setting>,
}

impl Unused {
    /// Names them. A command that only talks to a node shares that node's file, so for it they are no surprise.
    pub fn report(&self) {
        for Setting { name, origin, .. } in &self.settings {
            let text = format!("{origin}: `{name}` is unused, since `{}` has no such setting", self.command);
            match self.command.split(' ').next().is_some_and(|first| READ_BY.contains(&first)) {
                true => tracing::warn!("{text}"),
                false => tracing::info!("{text}"),
            }
        }
    }
}

/// Reads the command line, with the variables and the file beneath it.
pub fn parse(parser: Command, mut words: Vec<OsString>) -> Result<(ArgMatches, Unused)> {
    let mut parser = paths::expand_all(parser);
    let typed = parser.try_get_matches_from_mut(&words).map_err(Failure::of_parser)?;
    let known = names(&parser);
    let mut settings = variables(&known);
    let variable = settings.iter().find(|setting| setting.name == "config");
    let named_by_variable = variable.and_then(|it| paths::expand(&it.values[0]).ok());
    if let Some(path) = typed.get_one::<PathBuf>("config").cloned().or(named_by_variable) {
        settings.extend(file::read(&path, &known).map_err(|why| Failure::WrongCall(why.sentence()))?);
    }

    // The passphrase itself is no setting, but as a variable it too comes before the file.
    if std::env::var_os(passphrase::VARIABLE).is_some_and(|value| !value.is_empty()) {
        settings.retain(|setting| setting.name != "passphrase-file" || setting.origin == "ANIMESH_PASSPHRASE_FILE");
    }

    let (command, mut flags) = flags_for_settings(&parser, &typed);
    let mut unused = Unused { command, settings: Vec::new() };
    let mut matches = typed;
    for Setting { name, values, origin } in settings {
        let Some((flag, is_decided)) = flags.iter_mut().find(|(flag, _)| flag.get_long() == Some(&name)) else {
            unused.settings.push(Setting { name, values, origin });
            continue;
        };
        if std::mem::replace(is_decided, true) {
            continue;
        }
        let is_list = matches!(flag.get_action(), ArgAction::Append);
        let values = match values.len() {
            _ if is_list => values.into_iter().flat_map(items).collect(),
            1 => values,
            _ => wrong_call!("{origin}: {name} takes one value, not a list"),
        };
        let end = words.iter().position(|word| word == "--").unwrap_or(words.len());
        let flag = OsString::from(format!("--{name}="));
        words.splice(end..end, values.into_iter().map(|value| OsString::from_iter([flag.clone(), value])));
        matches = parser.try_get_matches_from_mut(&words).map_err(|error| {
            let sentence = Failure::of_parser(error).sentence();
            Failure::WrongCall(format!("{origin}: {}", sentence.trim_start_matches("--")))
        })?;
    }
    Ok((matches, unused))
}

/// The name of every setting.
fn names(parser: &Command) -> BTreeSet<String> {
    let commands = parser.get_subcommands().filter(|command| DEFINED_BY.contains(&command.get_name()));
    let flags = commands.chain([parser]).flat_map(Command::get_arguments).filter_map(Arg::get_long);
    flags.filter(|name| !["help", "version"].contains(name)).map(str::to_owned).collect()
}

/// The command that was called, and its flags that are settings, each with whether it was typed.
fn flags_for_settings(mut command: &Command, mut matches: &ArgMatches) -> (String, Vec<(Arg, bool)>) {
    let mut names = Vec::new();
    let reads_settings = matches.subcommand_name().is_some_and(|name| READ_BY.contains(&name));
    while let Some((name, inner)) = matches.subcommand() {
        names.push(name);
        (command, matches) = (command.find_subcommand(name).expect("the parser matched it"), inner);
    }
    let is_typed = |flag: &Arg| matches.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine);
    let flags = command.get_arguments().filter(|flag| flag.get_action().takes_values());
    let flags = flags.filter(|flag| reads_settings || flag.is_global_set());
    (names.join(" "), flags.map(|flag| (flag.clone(), is_typed(flag))).collect())
}

/// The settings in the environment. An empty variable is not set.
fn variables(known: &BTreeSet<String>) -> Vec<Setting> {
    /// Other programs may have variables with our prefix, so only a name this much like a setting gets a warning.
    const TYPO: f64 = 0.75;
    let mut settings = Vec::new();
    for (variable, value) in std::env::vars_os().filter(|(_, value)| !value.is_empty()) {
        let origin = variable.to_string_lossy().into_owned();
        let Some(name) = origin.strip_prefix(VARIABLE_PREFIX).map(spelling) else { continue };
        let meant = nearest(&name, known);
        if meant == name {
            settings.push(Setting { name, values: vec![value], origin });
        } else if strsim::normalized_damerau_levenshtein(meant, &name) >= TYPO {
            let meant = meant.to_ascii_uppercase().replace('-', "_");
            output::warn(format_args!("{origin} is not a setting; did you mean {VARIABLE_PREFIX}{meant}?"));
        }
    }
    settings
}
