//! `animesh wallet`, which needs no node.

use animesh::{Hash, dev_key};
use serde_json::{Value, json};

use crate::harness::{User, as_people_save};

#[test]
fn listing_shows_the_public_accounts_and_creates_nothing() {
    let user = User::new();
    let accounts = user.lines("wallet list");
    assert_eq!(accounts.len(), 10);
    assert_eq!(accounts[3], json!({"name": "dev3", "address": dev_key(3).address(), "algorithm": "ml-dsa-65"}));
    assert!(user.files().is_empty());
}

#[test]
fn a_key_of_each_algorithm_moves_to_another_wallet() {
    let (user, other) = (User::new(), User::new());
    for algorithm in ["ml-dsa-65", "dilithium3", "sphincs"] {
        let made = user.json(&format!("wallet new {algorithm} --sig-alg {algorithm}"));
        assert_eq!(made["algorithm"], algorithm);
        user.ok(&format!("wallet export {algorithm} -o {algorithm}.key"));
        assert_eq!(user.mode(&format!("data/wallet/{algorithm}.json")), 0o600);
        assert_eq!(user.mode(&format!("{algorithm}.key")), 0o600);
        other.write("moved", user.read(&format!("{algorithm}.key")));
        assert_eq!(other.json("wallet import moved"), made);
    }
    assert_eq!(other.lines("wallet list"), user.lines("wallet list"));
    assert_eq!((user.mode("data"), user.mode("data/wallet")), (0o700, 0o700));
}

#[test]
fn a_key_is_imported_however_it_was_saved() {
    let user = User::new();
    let made = user.json("wallet new");
    let exported: Value = user.json("wallet export account1");
    let texts = [format!("{exported:#}\n"), format!("{}\n", exported["secret"].as_str().unwrap().to_uppercase())];
    for (number, form) in texts.iter().flat_map(|text| as_people_save(text)).enumerate() {
        user.write("key", form);
        assert_eq!(user.json(&format!("wallet import key --data-dir copy{number}")), made);
    }
    assert!(user.ok("wallet import key").contains("already has this key"));
}

#[test]
fn a_key_is_never_overwritten_and_a_bad_one_is_never_taken() {
    let user = User::new();
    user.ok("wallet new alice");
    user.ok("wallet export alice -o backup");
    user.is_refused("wallet new ALICE", 1, &["already has", "alice"]);
    user.is_refused("wallet new dev3", 2, &["built-in"]);
    user.is_refused("wallet new ../alice", 2, &["not an account's name"]);
    user.is_refused("wallet export dev0 -o backup", 1, &["backup already exists"]);
    user.is_refused("wallet export alise", 2, &["did you mean alice?"]);

    let key = user.json("wallet export alice");
    let changed = |field: &str, value: Value| {
        let mut key = key.clone();
        key[field] = value;
        key.to_string()
    };
    for (content, words) in [
        (changed("secret", json!(Hash::ZERO)), "damaged"),
        (changed("version", json!(3)), "upgrade animesh"),
        (changed("version", key["secret"].clone()), "not a key"),
        (key.to_string()[..100].to_owned(), "not a key"),
        ("0xabcd".to_owned(), "has 64"),
    ] {
        user.write("bad", content);
        user.is_refused("wallet import bad --name bob", 1, &["bad", words]);
        assert!(
            !user.finish(&mut user.command("wallet import bad")).stderr.contains(&key["secret"].to_string()[3..20])
        );
    }

    user.write("data/wallet/broken.json", "{");
    let listed = user.finish(&mut user.command("wallet list"));
    assert!(listed.stdout.contains("alice") && listed.stderr.contains("broken.json") && !listed.status.success());
}

#[test]
fn a_key_under_another_name_is_pointed_out_unless_it_is_a_copy() {
    let user = User::new();
    let alice = user.json("wallet new alice");
    user.ok("wallet new bob");
    user.write("data/wallet/Alice (1).json", user.read("data/wallet/alice.json"));
    std::fs::rename(user.path("data/wallet/bob.json"), user.path("data/wallet/Bob 2.json")).unwrap();
    std::os::unix::fs::symlink("nowhere", user.path("data/wallet/carol.json")).unwrap();
    let listed = user.finish(&mut user.command("wallet list"));
    assert_eq!((listed.status.code(), listed.stderr.lines().count()), (Some(1), 2), "{listed:?}");
    assert!(listed.stderr.contains("Bob 2.json") && listed.stdout.contains("alice"), "{listed:?}");
    assert_eq!(user.ok("wallet address alice").trim(), alice["address"]);
}

#[test]
fn accounts_made_at_once_each_get_a_name() {
    let user = User::new();
    let making: Vec<_> = (0..8).map(|_| user.spawn(&mut user.command("wallet new"))).collect();
    making.into_iter().for_each(|process| _ = process.finish().ok());
    assert_eq!(user.lines("wallet list").len(), 18);
}

/// The node would take a higher fee as a replacement, and Dilithium3's equal signatures as one payment.
#[test]
fn payments_from_many_processes_at_once_are_each_mined() {
    let user = User::new();
    let _node = user.regtest("");
    user.ok("wallet new alice --sig-alg dilithium3");
    user.ok("mine 20 --coinbase alice");
    let send = |number: usize| {
        let fee = if number.is_multiple_of(2) { 0.01 } else { 0.01 * 1.25_f64.powi(number as i32 / 2 + 1) };
        user.spawn(&mut user.command(&format!("tx send --json --from alice --to dev1 --value 1 --fee {fee:.6}")))
    };
    let senders: Vec<_> = (0..32).map(send).collect();
    user.ok("mine");
    let sent = senders.into_iter().map(|sender| serde_json::from_str::<Value>(&sender.finish().ok()).unwrap());
    let mut nonces: Vec<_> = sent.map(|tx| tx["nonce"].as_u64().unwrap()).collect();
    nonces.sort_unstable();
    assert_eq!(nonces, Vec::from_iter(0..32));
    user.ok("mine");
    assert_eq!(user.balance("dev1"), "1000032 ANM");
}
