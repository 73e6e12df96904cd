//! Flags, variables and the configuration file.

use std::process::Command;

use crate::harness::{LOCAL, User, as_people_save, text};

const CONFIG: &str = r#"# A test node.
network = "regtest"
listen = ["127.0.0.1:0", "/ip4/127.0.0.1/tcp/0"]
rpc_listen = "127.0.0.1:0"
json = true
"#;

/// The data directory in which a command looks for a node.
fn looks_in(user: &User, command: &mut Command) -> String {
    let said = user.finish(command).stderr;
    said.trim_start_matches("error: no node is running in ").split(';').next().unwrap().to_owned()
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let user = User::new();
    user.write("etc/node.toml", "data-dir = 'by-file'");
    let status = |words: &str, variable: &str| looks_in(&user, user.command(words).env("ANIMESH_DATA_DIR", variable));
    assert_eq!(status("--config etc/node.toml status", ""), "etc/by-file");
    assert_eq!(status("status --config etc/node.toml", "by-variable"), "by-variable");
    assert_eq!(status("--data-dir by-flag status --config etc/node.toml", "by-variable"), "by-flag");
    assert_eq!(status("--config etc/node.toml peers remove 127.0.0.1:1 --data-dir by-flag", "by-variable"), "by-flag");
    let mut command = user.command("status");
    assert_eq!(
        looks_in(&user, command.env("ANIMESH_DATA_DIR", "").env("ANIMESH_CONFIG", "etc/node.toml")),
        "etc/by-file"
    );
}

#[test]
fn a_list_is_replaced_and_not_added_to() {
    let user = User::new();
    user.write("node.toml", CONFIG);
    let listeners = |command: &mut Command| {
        let listen = user.node(command).info["listen"].take();
        let transport = |address| text(address).split('/').nth(3).unwrap().to_owned();
        listen.as_array().unwrap().iter().map(transport).collect::<Vec<_>>()
    };
    let run = |flags: &str| user.command(&format!("run --config node.toml {flags}"));
    let variable = "/ip4/127.0.0.1/tcp/0, 127.0.0.1:0";
    assert_eq!(listeners(&mut run("")), ["udp", "tcp"]);
    assert_eq!(listeners(run("").env("ANIMESH_LISTEN", variable)), ["tcp", "udp"]);
    assert_eq!(listeners(run("--listen 127.0.0.1:0").env("ANIMESH_LISTEN", variable)), ["udp"]);
    assert!(user.spawn(&mut run("--json=false")).line().starts_with("Network"));
}

#[test]
fn the_file_is_read_however_it_was_saved() {
    let user = User::new();
    let mut forms = as_people_save(CONFIG);
    forms.push(CONFIG.replace(" = ", "\u{a0}=\u{a0}").into());
    forms.push([b"# caf\xe9\n", CONFIG.as_bytes()].concat());
    forms
        .push(CONFIG.replace("rpc_listen", "rpcListen").replace("true", "'Yes'").replace("regtest", " RegTest").into());
    forms.push(
        b"JSON = 1\nnetwork = 'regtest'\nlisten = '127.0.0.1:0, /IP4/127.0.0.1/TCP/0/'\n[rpc]\nlisten = 0".into(),
    );
    for form in forms {
        user.write("node.toml", form);
        let node = user.node(&mut user.command("run --config node.toml"));
        assert_eq!((node.info["chainId"].as_u64(), node.info["listen"].as_array().unwrap().len()), (Some(31337), 2));
        assert!(!text(&node.info["rpc"]).contains(":8545/"));
    }
}

#[test]
fn an_invalid_byte_outside_a_comment_is_named_with_its_file() {
    let user = User::new();
    for (content, command, status) in [
        (&b"# caf\xe9\ndata-dir = '#caf\xe9'"[..], "status --config latin1", 2),
        (b"# caf\xe9\nname = 'caf\xe9'", "run --network ./latin1", 2),
        (b"# caf\xe9\n\xa0192.0.2.1:1", "seeds check ./latin1", 1),
        (b"{\n\"name\": \"caf\xe9\"}", "wallet restore latin1", 1),
        (b"{\n\"name\": \"caf\xe9\"}", "agent trust latin1", 1),
        (b"{\n\"name\": \"caf\xe9\"}", "share submit latin1", 1),
    ] {
        user.write("latin1", content);
        user.is_refused(command, status, &["latin1", "line 2 is not UTF-8 text; save the file as UTF-8"]);
    }
}

#[test]
fn a_bad_setting_is_named_with_its_place() {
    let user = User::new();
    for (line, words) in [
        ("rpc_lisen = 'x'", &["line 6", "`rpc_lisen`", "`rpc-listen`"][..]),
        ("peers = []", &["line 6", "`peers`", "`peer`"]),
        ("[run]\nmine = true", &["line 7", "`run.mine`", "`mine`"]),
        ("peer = ['127.0.0.1:1', 'nowhere']", &["line 6", "\"nowhere\" is not a peer address"]),
        ("mine = 'perhaps'", &["line 6", "neither true nor false"]),
        ("sig-alg = ['sphincs', 'dilithium3']", &["line 6", "one value"]),
        ("rpc-listen = 0", &["also set", "line 4", "line 6"]),
        ("coinbase = dev0", &["line 6", "`coinbase = dev0`", "key = \"value\""]),
        (r#"data-dir = "C:\Users\ann""#, &["line 6", "single quotes"]),
    ] {
        user.write("node.toml", format!("{CONFIG}{line}\n"));
        user.is_refused("run --config node.toml", 2, &[&["node.toml"], words].concat());
    }
    user.is_refused("run --config absent.toml", 2, &["cannot read absent.toml"]);

    user.write("node.toml", CONFIG);
    let mut command = user.command("run --config node.toml");
    user.finish(command.env("ANIMESH_PRUNE", "most")).refused(2, &["ANIMESH_PRUNE", "\"most\""]);
    assert_eq!(user.finish(user.command("wallet list").env("ANIMESH_BIN", "x")).stderr, "");
    let warned = user.finish(user.command("wallet list").env("ANIMESH_DATADIR", "x"));
    assert!(warned.status.success() && warned.stderr.contains("did you mean ANIMESH_DATA_DIR?"), "{warned:?}");
}

#[test]
fn a_tilde_that_no_shell_has_seen_is_the_home_directory() {
    let user = User::new();
    user.write("etc/animesh.toml", "json = true");
    user.ok("wallet new --data-dir=~/flag");
    let variables = [("ANIMESH_DATA_DIR", "~/variable"), ("ANIMESH_CONFIG", "~/etc/animesh.toml")];
    assert!(user.finish(user.command("wallet new").envs(variables)).ok().starts_with('{'));
    assert!(user.path("flag/wallet").exists() && user.path("variable/wallet").exists() && !user.path("~").exists());
}

#[test]
fn a_tilde_works_in_every_kind_of_path() {
    let user = User::new();
    user.ok("network new ~/etc.toml");
    user.ok("wallet export etc-0 --output=~/key.json");
    user.ok("wallet import ~/key.json --data-dir=~/other");
    user.write("etc.toml", format!("```toml\n{}```\n", user.read("etc.toml")));
    user.write("a.txt", "127.0.0.1:1");
    user.write("etc/b.txt", "127.0.0.1:2");
    assert!(user.ok("seeds check ~/a.txt --network=~/etc.toml").contains("/udp/1/"));
    user.write("etc/node.toml", "network = '~/etc.toml'\nseeds = '~/a.txt, b.txt'");
    user.node(&mut user.command(&format!("run --json {LOCAL} --config=~/etc/node.toml --max-outbound 0"))).stop();
    assert!(!user.path("~").exists());
}

#[test]
fn a_variable_that_no_shell_has_seen_is_refused() {
    let user = User::new();
    for key in ["data-dir", "passphrase-file", "network", "seeds", "seeds-key", "moltcomm-manifest"] {
        user.write("etc/node.toml", format!("{key} = '$HOME/animesh'"));
        let mut command = user.command("run --config etc/node.toml");
        user.finish(command.env_remove("ANIMESH_DATA_DIR")).refused(2, &["line 1", "$HOME", "write ~"]);
    }
    user.is_refused("wallet new --data-dir ${HOME}/animesh", 2, &["--data-dir", "write ~"]);
    user.is_refused("wallet backup %USERPROFILE%/keys.json", 2, &["write ~"]);
    user.write("$HOME/notes.txt", "");
    user.is_refused("wallet new --data-dir $HOME/animesh", 2, &["write ./$HOME"]);
    user.ok("wallet new --data-dir ./$HOME/animesh");

    std::fs::remove_dir_all(user.path("$HOME")).unwrap();
    user.write("etc/$HOME/animesh/notes.txt", "");
    let new_key = |dir: &str| {
        user.write("etc/node.toml", format!("data-dir = '{dir}'"));
        user.finish(user.command("wallet new till --config etc/node.toml").env_remove("ANIMESH_DATA_DIR"))
    };
    new_key("$HOME/animesh").refused(2, &["beside this file", "./$HOME/animesh"]);
    new_key("./$HOME/animesh").ok();
    assert!(user.path("etc/$HOME/animesh/wallet/till.json").exists());
}

#[test]
fn a_setting_is_obeyed_or_named_as_unused() {
    let user = User::new();
    user.write("node.toml", "mine = false\nnetwork = 'regtest'\nnodes = 1\nmotd = 'hello'");
    let said = |words: &str| user.finish(&mut user.command(&format!("{words} --config node.toml"))).stderr;
    let devnet = said("devnet --blocks 0 --rpc-listen 127.0.0.1:0");
    assert!(devnet.contains("line 1: `mine` is unused") && devnet.contains("line 2: `network` is unused"), "{devnet}");
    assert!(!devnet.contains("`nodes`"), "{devnet}");
    let run = said(&format!("run {LOCAL} --seeds absent.txt"));
    assert!(run.contains("`nodes` is unused") && run.contains("`motd` is unused without `mailbox-listen`"), "{run}");
    assert!(!run.contains("`mine`"), "{run}");
    assert_eq!(said("wallet list"), "");
    assert!(said("wallet list --log info").contains("`mine` is unused, since `wallet list` has no such setting"));
}
