//! `animesh agent`.

use crate::harness::{User, as_people_save, text, until};

#[test]
fn cards_are_made_and_trusted_with_no_node_and_outlive_its_start() {
    let (alice, bob) = (User::new(), User::new());
    let card = alice.ok("agent new alice --capability translate");
    assert_eq!(alice.ok("agent card alice"), card);
    assert_eq!(alice.mode("data/agents/alice/agent.json"), 0o600);
    let id = text(&alice.json("agent list")["agent_id"]).to_owned();

    bob.ok("agent new bob --unlisted");
    for saved in as_people_save(&card) {
        bob.write("alice.json", saved);
        bob.ok("agent trust alice.json --for bob");
    }
    let first = alice.regtest("");
    let _second = bob.regtest(&format!("--peer {}", first.address()));
    assert_eq!(text(&bob.json("agent contacts")["agent_id"]), id);
    let found = until("the listing", || bob.lines("agent find --capability translate").pop());
    assert_eq!((text(&found["agent_id"]), text(&found["node"])), (&*id, first.id()));
    assert_eq!(bob.lines("agent find").len(), 1, "bob is unlisted");

    bob.ok("agent distrust alice");
    assert!(bob.lines("agent contacts").is_empty());
    let attic = alice.json("agent remove alice");
    assert!(alice.path(text(&attic["movedTo"])).join("agent.json").exists());
    until("the withdrawal", || bob.lines("agent find").is_empty().then_some(()));
}

#[test]
fn bad_names_and_forged_cards_are_refused() {
    let user = User::new();
    user.is_refused("agent new ../escape", 2, &["letters, digits and hyphens"]);
    let card = user.ok("agent new alice");
    user.write("forged.json", card.replace("\"alice\"", "\"admin\""));
    user.write("empty.json", "");
    user.is_refused("agent new ALICE", 1, &["already"]);
    user.is_refused("agent card nobody", 1, &["nobody"]);
    user.is_refused("agent trust forged.json", 1, &["forged.json", "changed or forged"]);
    user.is_refused("agent trust empty.json", 1, &["empty.json"]);
    user.is_refused("agent distrust nobody", 1, &["no contact"]);
}

#[test]
fn the_guide_leads_from_a_devnet_to_a_first_message_and_a_first_wish() {
    let guide = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/agents.md")).unwrap();
    let commands: Vec<_> =
        guide.lines().skip_while(|line| *line != "```sh").skip(1).take_while(|line| *line != "```").collect();
    assert_eq!(commands.len(), 5);
    let user = User::new();
    let devnet = user.spawn(&mut user.command("devnet --rpc-listen 127.0.0.1:0"));
    devnet.line();

    let programs = std::path::Path::new(env!("CARGO_BIN_EXE_animesh")).parent().unwrap();
    let (mut servers, mut printed) = (Vec::new(), String::new());
    for command in commands {
        let background = command.strip_suffix('&').map(|command| format!("exec {command}"));
        let mut shell = user.shell(background.as_deref().unwrap_or(command));
        shell.env("PATH", format!("{}:/usr/bin:/bin", programs.display()));
        match background {
            Some(_) => servers.extend(Some(user.spawn(&mut shell)).inspect(|server| _ = server.line())),
            None => printed = user.finish(&mut shell).ok(),
        }
    }
    assert!(guide.contains(&format!("prints `{}`", printed.trim())), "{printed}");
    assert_eq!(user.json("--node 3 molt inbox bob")["msg"], "hello, Bob");
}

/// `fixtures/v1/agents` was written by version 0.1: an agent with a contact and one message. Its keys guard nothing. It is
/// never made anew: a new format gets a fixture of its own.
#[test]
fn the_first_version_s_agent_opens_with_its_contact_and_its_mail() {
    let (user, fixture) = (User::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/v1/agents"));
    user.finish(user.shell(r#"mkdir data && cp -R "$0" data/"#).arg(fixture).env("PATH", "/usr/bin:/bin")).ok();
    let _node = user.regtest("");
    assert_eq!(user.json("agent card bob")["moltcomm_id"], "ed25519:w03e5WcM9CnrsZByF3g4QqXHDODBgp6bSx3tl-HpNe8");
    assert_eq!(user.json("agent contacts")["agent_id"], "alice-84aec756");
    user.ok("molt send --from bob --to bob again");
    let mail: Vec<_> =
        user.lines("molt inbox bob").iter().map(|mail| format!("{} {}", mail["seq"], mail["msg"])).collect();
    assert_eq!(mail, [r#"1 "kept for good""#, r#"2 "again""#]);
}
