//! Encrypted keys.

use std::io::Write;
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{PROGRAM, User, as_people_save, text, until};

const PASS: &str = "--passphrase-file pass";

/// A user whose account `alice` has the passphrase that is in the file `pass`.
pub fn with_alice() -> User {
    let user = User::new();
    user.write("pass", "crème brûlée 42\n");
    assert_eq!(user.json(&format!("wallet new alice --encrypt {PASS}"))["encrypted"], true);
    user
}

#[test]
fn only_spending_needs_the_passphrase() {
    let user = with_alice();
    let _node = user.regtest("--coinbase alice");
    user.ok("mine");
    assert_eq!((user.balance("alice"), &user.lines("wallet list")[0]["encrypted"]), ("5 ANM".into(), &json!(true)));

    let pay = || user.command("tx send --from alice --to dev1 --value 1");
    user.finish(&mut pay()).refused(1, &["alice is encrypted", "--passphrase-file", "ANIMESH_PASSPHRASE"]);
    user.finish(pay().env("ANIMESH_PASSPHRASE", "creme")).refused(1, &["wrong passphrase", "ANIMESH_PASSPHRASE"]);
    let typed = user.finish(pay().arg("--passphrase=hunter2"));
    assert!(typed.status.code() == Some(2) && !typed.stderr.contains("hunter2"), "{typed:?}");

    user.write("wrong.toml", "passphrase-file = 'wrong.toml'");
    user.finish(pay().env("ANIMESH_PASSPHRASE", "crème brûlée 42").args(["--config", "wrong.toml"])).ok();
    user.finish(pay().env("ANIMESH_PASSPHRASE", "creme").env("ANIMESH_PASSPHRASE_FILE", "pass")).ok();
    user.write("etc/right.toml", "passphrase-file = '../pass'");
    user.finish(pay().args(["--config", "etc/right.toml"])).ok();
    user.ok("mine");
    assert_eq!(user.balance("dev1"), "1000003 ANM");
}

#[test]
fn a_passphrase_is_added_changed_and_removed() {
    let user = User::new();
    let names = ["ml-dsa-65", "dilithium3", "sphincs"];
    names.iter().for_each(|name| _ = user.ok(&format!("wallet new {name} --sig-alg {name}")));
    let (plain, secret) = (user.files(), user.json("wallet export sphincs")["secret"].take());
    user.write("pass", "first");
    user.write("next", "second");
    user.is_refused("wallet encrypt --all", 1, &["no terminal"]);
    user.is_refused(&format!("wallet encrypt node {PASS}"), 2, &["built-in"]);
    user.is_refused(&format!("wallet decrypt sphincs {PASS}"), 1, &["has no passphrase"]);

    assert_eq!(user.lines(&format!("wallet encrypt --all {PASS}")).len(), 3);
    assert!(!user.read("data/wallet/sphincs.json").contains(&text(&secret)[2..34]));
    assert_eq!(user.mode("data/wallet/sphincs.json"), 0o600);
    user.is_refused(&format!("wallet encrypt sphincs {PASS}"), 1, &["already has", "change-passphrase"]);
    user.is_refused(&format!("wallet change-passphrase sphincs {PASS}"), 1, &["--new-passphrase-file"]);

    user.ok(&format!("wallet change-passphrase sphincs {PASS} --new-passphrase-file next"));
    user.is_refused(&format!("wallet decrypt --all {PASS}"), 1, &["wrong passphrase for sphincs"]);
    user.ok("wallet decrypt sphincs --passphrase-file next");
    // A pipe can be read only once, however many keys there are.
    user.finish(&mut user.shell(&format!("echo first | '{PROGRAM}' wallet decrypt --all --passphrase-file -"))).ok();
    let mut files = user.files();
    files.retain(|path, _| path.starts_with(user.path("data")));
    assert_eq!(files, plain);
}

#[test]
fn a_passphrase_is_the_same_however_it_was_saved() {
    let user = with_alice();
    let open = format!("wallet export alice --decrypt {PASS}");
    for form in as_people_save("cre\u{300}me\u{a0}brûlée 42\n") {
        user.write("pass", form);
        assert_eq!(user.json(&open)["version"], 1);
    }
    for (content, words) in
        [(" \n", "pass is empty"), ("# mine\ncrème brûlée 42\n", "2 lines"), ("Crème brûlée 42", "wrong")]
    {
        user.write("pass", content);
        user.is_refused(&open, 1, &[words]);
    }
}

#[test]
fn damage_to_any_field_is_not_taken_for_a_wrong_passphrase() {
    let user = with_alice();
    let good = user.json("wallet export alice");
    let inner = good["encrypted"].as_object().unwrap().keys().map(|field| format!("/encrypted/{field}"));
    for pointer in inner.chain(["/address".into()]) {
        let mut bad = good.clone();
        let field = bad.pointer_mut(&pointer).unwrap();
        *field = match field.as_str() {
            Some(old) => json!(format!("{}{}", &old[..old.len() - 1], if old.ends_with('0') { 2 } else { 0 })),
            None => json!(u32::MAX),
        };
        user.write("data/wallet/alice.json", bad.to_string());
        user.is_refused(&format!("wallet decrypt alice {PASS}"), 1, &["alice.json is damaged"]);
    }
}

#[test]
fn a_network_s_funds_can_be_encrypted_from_the_start() {
    let user = User::new();
    user.is_refused("network new lab --encrypt", 1, &["passphrase"]);
    user.finish(user.command("network new lab --accounts 1 --encrypt").env("ANIMESH_PASSPHRASE", "founder")).ok();
    assert_eq!(user.lines("wallet list")[0]["encrypted"], true);
}

/// `fixtures/v2` holds the keys of `fixtures/v1`, as the first version with passphrases wrote them. It is never made anew.
#[test]
fn the_second_version_s_keys_open() {
    let (user, fixtures) = (User::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures"));
    let read = |name: &str| std::fs::read(fixtures.join(name)).unwrap();
    user.write("pass", read("v2/passphrase.txt"));
    user.write("backup", read("v2/backup.json"));
    user.write("data/wallet/alice.json", read("v2/alice.json"));
    user.ok("wallet restore backup");
    for (name, version) in [("alice", 2), ("bob", 2), ("carol", 1)] {
        let first: Value = serde_json::from_slice(&read(&format!("v1/data/wallet/{name}.json"))).unwrap();
        assert_eq!(user.json(&format!("wallet export {name}"))["version"], version);
        assert_eq!(user.json(&format!("wallet export {name} --decrypt {PASS}")), first);
    }
}

/// Version 0.1.0 encrypted these keys under the passphrase files `original`, which it read as Latin-1 and as UTF-16.
#[test]
fn a_passphrase_file_in_another_encoding_is_refused_and_opens_its_key_once_saved_as_utf_8() {
    let (user, windows) = (User::new(), b"\xe0 5\x80 \x93cr\xe8me\x94\x85\xbd\x85\r\n");
    let by_iconv = String::from_iter(windows.map(char::from));
    let utf16 = Vec::from_iter("crème 猫\r\n".encode_utf16().flat_map(u16::to_le_bytes));
    for (key, original, saved_again) in [
        (include_str!("../fixtures/v2/windows-1252.json"), &windows[..], &["à 5€ “crème”…½…\r\n", &by_iconv][..]),
        (include_str!("../fixtures/v2/utf-16.json"), &utf16, &["crème 猫\r\n"]),
    ] {
        let open = format!("wallet export old --decrypt {PASS}");
        user.write("data/wallet/old.json", key);
        user.write("pass", original);
        user.is_refused(&open, 1, &["cannot read pass", "save the file as UTF-8"]);
        for text in saved_again {
            user.write("pass", text);
            assert_eq!(user.json(&open)["version"], 1);
        }
    }
}

#[test]
fn a_replacement_character_is_not_an_invalid_byte() {
    let (user, open) = (User::new(), format!("wallet export alice --decrypt {PASS}"));
    user.write("pass", "caf\u{fffd}");
    user.ok(&format!("wallet new alice --encrypt {PASS}"));
    user.ok(&open);
    user.write("pass", b"caf\xe9");
    user.is_refused(&open, 1, &["cannot read pass", "save the file as UTF-8"]);
}

/// Runs a command on a terminal, and answers each prompt once the echo is off. Gives the screen.
fn typing(user: &User, command: &str, answers: &[(&str, &str)]) -> String {
    let (input, mut keys) = std::io::pipe().unwrap();
    let line = format!(r#"script -qc "tty > tty; '{PROGRAM}' {command}" /dev/null > screen"#);
    user.write("screen", "");
    let process = user.spawn(user.shell(&line).stdin(input));
    let mut seen = 0;
    for (prompt, answer) in answers {
        seen += prompt.len() + until(prompt, || user.read("screen")[seen..].find(prompt));
        let modes = || user.finish(&mut user.shell("stty -a < $(cat tty)")).ok();
        until("the echo is off", || modes().contains("-echo ").then_some(()));
        writeln!(keys, "{answer}").unwrap();
    }
    process.finish();
    user.read("screen")
}

#[test]
fn a_terminal_asks_without_echo() {
    let user = User::new();
    if !user.finish(&mut user.shell("script -qc true /dev/null")).status.success() {
        return println!("SKIPPED: util-linux's `script` is not here to make a terminal");
    }
    let new = |again| typing(&user, "wallet new alice --encrypt", &[("New passphrase", "sesame"), ("again", again)]);
    assert!(new("sesam").contains("differ") && !user.path("data").exists());
    assert!(!new("sesame").contains("sesame"));
    let screen = typing(&user, "wallet decrypt alice", &[("for alice: ", "barley"), ("for alice: ", "sesame")]);
    assert!(screen.contains("not encrypted") && !screen.contains("barley") && !screen.contains("sesame"), "{screen}");
}
