//! Paths that no shell has seen: after `=`, in a variable, in the configuration, or in another program's settings.
//!
//! `~` is the home directory. What else a shell would have expanded is refused, so that no keys go to a folder `$HOME`.

use std::any::TypeId;
use std::path::{Path, PathBuf};

use animesh::{SeedSource, SeedsKey};
use clap::Command;
use clap::builder::{PathBufValueParser, TypedValueParser};

/// Puts every argument of `command` and its subcommands that is a `PathBuf` through [`expand`].
pub fn expand_all(command: Command) -> Command {
    let command = command.mut_args(|arg| match arg.get_value_parser().type_id() == TypeId::of::<PathBuf>() {
        true => arg.value_parser(PathBufValueParser::new().try_map(expand)),
        false => arg,
    });
    command.mut_subcommands(expand_all)
}

/// The path that the user means. `./NAME` is always that very name.
pub fn expand(typed: impl AsRef<Path>) -> Result<PathBuf, String> {
    let typed = typed.as_ref();
    if typed.parent() == Some(Path::new(".")) {
        return Ok(typed.to_owned());
    }
    let (mut path, rest) = match typed.strip_prefix("~") {
        Ok(rest) => (std::env::home_dir().ok_or("there is no home directory for ~ to stand for")?, rest),
        Err(_) => (PathBuf::new(), typed),
    };
    let is_from_home = rest != typed;
    for part in rest {
        let (name, is_first) = (part.to_string_lossy(), path.as_os_str().is_empty());
        path.push(part);
        if (has_variable(&name) || is_first && name.starts_with('~')) && (is_first || !path.exists()) {
            let literal =
                if path.exists() { format!("; write ./{name} for what has that very name") } else { "".into() };
            return Err(format!(
                "{name} in {} is not expanded; write ~ for your home directory, or the whole path{literal}",
                typed.display()
            ));
        }
    }
    Ok(if is_from_home { path } else { typed.to_owned() })
}

/// Whether a file's name holds `$NAME`, `${NAME}`, `$(COMMAND)` or `%NAME%`.
fn has_variable(name: &str) -> bool {
    let is_name = |text: &str| text.len() > 2 && text.chars().all(|c| c.is_ascii_alphabetic() || c == '_');
    let between_percents = name.split_once('%').and_then(|(_, rest)| rest.rsplit_once('%'));
    name.strip_prefix('$').is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_alphabetic()))
        || name.split('$').skip(1).any(|rest| rest.starts_with(|c: char| c.is_ascii_uppercase() || "{(".contains(c)))
        || between_percents.is_some_and(|(inside, _)| inside.split('%').any(is_name))
}

/// A seed source, which may be a file.
pub fn seed_source(text: &str) -> Result<SeedSource, String> {
    match text.parse::<SeedSource>().map_err(|why| why.to_string())? {
        SeedSource::File(path) => expand(path).map(SeedSource::File),
        other => Ok(other),
    }
}

/// A publisher's key, or a file that holds it.
pub fn seeds_key(text: &str) -> Result<SeedsKey, String> {
    expand(text)?.to_string_lossy().parse::<SeedsKey>().map_err(|why| why.to_string())
}

/// A command line, in which a word that starts with an unquoted `~/` is a path. Its other words are the command's own.
pub fn command_line(line: &str) -> Result<String, String> {
    let is_from_home = |word: &str| {
        word.starts_with("~/")
            && line
                .split_whitespace()
                .any(|typed| typed.starts_with("~/") && word.starts_with(typed.trim_end_matches('\\')))
    };
    let Some(mut words) = shlex::split(line).filter(|words| words.iter().any(|word| is_from_home(word))) else {
        return Ok(line.into());
    };
    for word in words.iter_mut().filter(|word| is_from_home(word)) {
        *word = expand(&*word)?.to_string_lossy().into_owned();
    }
    shlex::try_join(words.iter().map(String::as_str)).map_err(|why| why.to_string())
}

#[test]
fn a_command_s_paths_start_from_home_unless_they_are_quoted() {
    let words = shlex::split(&command_line(r"python3 ~/my\ bot.py '~/b' $1").unwrap()).unwrap();
    assert_eq!(words, ["python3", expand("~/my bot.py").unwrap().to_str().unwrap(), "~/b", "$1"]);
}

#[test]
fn only_what_a_shell_would_expand_is_refused() {
    for path in
        ["$HOME/a", "${HOME}/a", "$home", "$env:APPDATA/a", "/srv/a-$USER", "$(pwd)/a", r"%APPDATA%\a", "~ann/a"]
    {
        assert!(expand(path).unwrap_err().contains("write ~"), "{path}");
    }
    for path in [
        "./US$Keys.json",
        "%C3%A9tude%20x.txt",
        "a/b/",
        "-",
        "5$",
        "price$a.txt",
        "50% of 20%",
        "a%20b%20c",
        "%C3%A9%C3%A9",
        "a/~b",
        "notes.txt~",
    ] {
        assert_eq!(expand(path).unwrap().as_os_str(), path);
    }
}
