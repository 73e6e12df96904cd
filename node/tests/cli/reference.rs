//! `docs/cli.md` is what `--help` says. `UPDATE_DOCS=1 cargo test --test cli reference` writes it anew.

use std::path::Path;

use crate::harness::User;

const PREFACE: &str = "# Commands

This page is generated from `--help`, by `UPDATE_DOCS=1 cargo test --test cli reference`. The global options are shown
once, and work before or after any command. [configuration.md](configuration.md) explains settings and output.
`animesh man` and `animesh completions` give the same as manual pages and as shell completions.
";

fn describe(user: &User, command: &str, page: &mut String) {
    let help = user.ok(&format!("{command} --help"));
    let shown: Vec<_> =
        help.trim_end().split("\n\n").filter(|part| command.is_empty() || !part.starts_with("Global")).collect();
    let shown: Vec<_> = shown.join("\n\n").lines().map(|line| line.trim_end().to_owned()).collect();
    let level = "#".repeat(command.split_whitespace().count().max(1) + 1);
    *page += &format!("\n{level} animesh{command}\n\n```text\n{}\n```\n", shown.join("\n"));

    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    for name in listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next()) {
        if !["", "help"].contains(&name) {
            describe(user, &format!("{command} {name}"), page);
        }
    }
}

#[test]
fn the_reference_is_current() {
    let (path, mut page) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/cli.md"), PREFACE.to_owned());
    describe(&User::new(), "", &mut page);
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(&path, &page).unwrap();
    }
    let committed = std::fs::read_to_string(path).unwrap_or_default().replace("\r\n", "\n");
    assert!(committed == page, "docs/cli.md is out of date: run UPDATE_DOCS=1 cargo test --test cli reference");
}

#[test]
fn completions_know_the_commands() {
    let user = User::new();
    for shell in ["bash", "zsh", "fish", "powershell", "elvish"] {
        let script = user.ok(&format!("completions {shell}"));
        assert!(script.contains("devnet") && script.contains("rpc-listen"), "{shell}");
    }
}

#[test]
fn every_command_has_a_manual_page() {
    let (user, mut reference) = (User::new(), String::new());
    describe(&user, "", &mut reference);
    let commands: Vec<_> = reference.lines().filter_map(|line| line.strip_prefix('#')?.split_once(' ')).collect();
    for _twice in 0..2 {
        assert_eq!(user.json("man man/man1")["pages"], commands.len());
    }
    for (_, command) in commands {
        let page = user.read(&format!("man/man1/{}.1", command.replace(' ', "-")));
        assert!(
            page.contains(&format!(".SH SYNOPSIS\n{}", command.replace('-', r"\-"))) && page.contains(r"\-\-data\-dir"),
            "{command}"
        );
    }
    assert_eq!(user.ok("man"), user.read("man/man1/animesh.1"));
}
