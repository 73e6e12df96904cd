//! A whole wallet as one file.

use serde_json::{Value, json};

use crate::harness::{User, as_people_save, text};
use crate::passphrases::with_alice;

fn restore(user: &User, flags: &str) -> Vec<String> {
    let row = |row: &Value| format!("{} {}", text(&row["name"]), text(&row["status"]));
    user.lines(&format!("wallet restore backup {flags}")).iter().map(row).collect()
}

#[test]
fn a_backup_brings_back_every_key_and_the_node_s_rewards() {
    let user = with_alice();
    user.ok("wallet new bob --sig-alg dilithium3");
    let _node = user.regtest("");
    user.ok("mine");
    assert_eq!(user.json("wallet backup backup"), json!({"file": "backup", "keys": 3, "encrypted": 1}));
    assert_eq!(user.mode("backup"), 0o600);
    assert_eq!(restore(&user, ""), ["alice present", "bob present", "node present"]);

    assert_eq!(restore(&user, "--data-dir new"), ["alice restored", "bob restored", "node-2 renamed"]);
    for file in ["wallet/alice.json", "wallet/bob.json"] {
        assert_eq!(user.read(&format!("new/{file}")), user.read(&format!("data/{file}")));
    }
    user.write("data/wallet/rewards.json", user.read("new/wallet/node-2.json"));
    user.ok("tx send --from rewards --to dev0 --value 4");
}

#[test]
fn a_key_keeps_its_form_unless_asked() {
    let user = with_alice();
    user.ok("wallet new bob");
    let before = user.files();
    let versions = |flags: &str| {
        let backup = user.json(&format!("wallet backup - --passphrase-file pass {flags}"));
        backup["keys"].as_array().unwrap().iter().map(|key| key["version"].as_u64().unwrap()).collect::<Vec<_>>()
    };
    assert_eq!([versions(""), versions("--encrypt"), versions("--decrypt")], [[2, 1], [2, 2], [1, 1]]);
    assert_eq!(user.files(), before);

    user.ok("wallet export alice -o alice.key");
    assert_eq!(user.json("wallet import alice.key --data-dir same")["encrypted"], true);
    assert!(
        user.json("wallet import alice.key --data-dir open --decrypt --passphrase-file pass")["encrypted"].is_null()
    );
}

#[test]
fn restoring_never_overwrites_another_key() {
    let (old, user) = (User::new(), User::new());
    ["alice", "alice-2", "bob"].iter().for_each(|name| _ = old.ok(&format!("wallet new {name}")));
    let backup = old.json("wallet backup -");
    user.write("backup", backup.to_string());
    user.ok("wallet new alice");
    user.write("data/wallet/bob.json", "{");
    let before = user.files();
    assert_eq!(restore(&user, ""), ["alice-2 restored", "alice-3 renamed", "bob-2 renamed"]);
    assert!(before.iter().all(|(path, content)| user.files()[path] == *content));
    for form in as_people_save(&format!("{backup:#}\n")) {
        user.write("backup", form);
        assert_eq!(restore(&user, ""), ["alice-3 present", "alice-2 present", "bob-2 present"]);
    }
}

#[test]
fn damage_is_told_and_costs_only_the_damaged_key() {
    let user = User::new();
    user.is_refused("wallet backup backup", 1, &["no key to back up"]);
    ["alice", "bob"].iter().for_each(|name| _ = user.ok(&format!("wallet new {name}")));
    user.ok("wallet backup backup");
    user.is_refused("wallet backup backup", 1, &["backup already exists"]);
    user.is_refused("wallet import backup", 1, &["wallet restore"]);
    let good = user.read("backup");
    user.write("bad", &good[..good.len() - 9]);
    user.is_refused("wallet restore bad --data-dir new", 1, &["bad is damaged", "cut short"]);
    user.write("bad", good.replacen(r#""version":2"#, r#""version":3"#, 1));
    user.is_refused("wallet restore bad --data-dir new", 1, &["version 3", "upgrade animesh"]);

    user.write("bad", good.replacen(r#""secret":"0x"#, r#""secret":"0x00"#, 1));
    let restored = user.finish(&mut user.command("wallet restore bad --data-dir new"));
    assert!(restored.status.code() == Some(1) && restored.stderr.contains("key 1 of bad is damaged"), "{restored:?}");
    assert!(user.path("new/wallet/bob.json").exists() && !user.path("new/wallet/alice.json").exists());

    user.write("data/wallet/bob.json", "");
    user.is_refused("wallet backup second", 1, &["bob.json", "No backup was written"]);
}
