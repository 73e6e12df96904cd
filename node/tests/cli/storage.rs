//! `animesh db`, a full disk, and a data directory that every later version must open.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{LOCAL, PROGRAM, User, text};

/// A user whose stopped node has five blocks and a payment, and that chain's head.
fn with_a_chain() -> (User, Value) {
    let user = User::new();
    let node = user.regtest("");
    user.ok("tx send --from dev0 --to dev1 --value 1.5");
    let head = user.json("mine 5");
    node.stop();
    (user, head)
}

#[test]
fn a_chain_moves_as_one_file() {
    let (user, head) = with_a_chain();
    let verified = user.json("db verify");
    assert_eq!((&verified["hash"], &verified["txs"]), (&head["hash"], &json!(1)));
    assert_eq!(user.json("db export chain"), verified);
    user.is_refused("db export -o chain", 1, &["chain already exists"]);
    for _twice in 0..2 {
        assert_eq!(user.json("db import chain --data-dir copy")["hash"], head["hash"]);
    }
    assert_eq!(user.json("db verify --data-dir copy"), verified);
    let _node = user.regtest("--data-dir copy");
    assert_eq!(user.balance("dev1 --data-dir copy"), "1000001.5 ANM");
}

#[test]
fn a_bad_export_is_reported() {
    let (user, _) = with_a_chain();
    user.ok("db export chain");
    user.write("letter", "Dear node, here is the chain.");
    user.is_refused("db import letter --data-dir new", 1, &["letter"]);
    user.is_refused("db import absent --data-dir new", 1, &["absent"]);
    user.is_refused("db import chain --data-dir new --network devnet", 1, &["regtest", "devnet"]);

    let good = fs::read(user.path("chain")).unwrap();
    let mut flipped = good.clone();
    flipped[good.len() * 2 / 3] ^= 1;
    for bad in [&good[..good.len() - 9], &flipped] {
        user.write("bad", bad);
        user.is_refused("db import bad --data-dir new", 1, &["cannot import bad"]);
    }
    assert_eq!(user.json("db import chain --data-dir new")["height"], 5);
    user.ok("db verify --data-dir new");
}

#[test]
fn a_damaged_database_is_reported_with_the_way_out_and_is_not_overwritten() {
    let (user, _) = with_a_chain();
    let good = fs::read(user.path("data/chain.redb")).unwrap();
    let headless = [&[0x55; 64], &good[64..]].concat();
    let hollow = [&good[..4096], &vec![0x55; good.len() - 4096]].concat();
    for bad in [&good[..good.len() / 3], &headless, &hollow] {
        user.write("data/chain.redb", bad);
        for command in [&format!("run {LOCAL}"), "db verify", "db export chain"] {
            user.is_refused(command, 1, &["chain.redb is damaged", "move it away"]);
        }
        let doctor = user.finish(&mut user.command(&format!("doctor {LOCAL}")));
        assert!(doctor.status.code() == Some(1) && doctor.stdout.contains("chain.redb is damaged"), "{doctor:#?}");
    }
}

#[test]
fn verify_covers_mail_and_the_mailbox_server_and_a_changed_message_is_never_shown() {
    let user = User::new();
    user.ok("agent new bob");
    let node = user.regtest("--mailbox-listen 127.0.0.1:0");
    user.ok("molt send --from bob --to bob pay-100");
    node.stop();
    user.write("data/agents/notes.txt", "not an agent");
    let (mail, mailbox) = ("data/agents/bob/moltcomm/mail.redb", "data/mailbox.redb");
    let before = user.files();
    assert_eq!(user.json("db verify")["otherStores"], json!(["data/agents/bob/moltcomm", mailbox]));
    assert_eq!(user.files(), before);

    let mut bytes = fs::read(user.path(mail)).unwrap();
    while let Some(at) = bytes.windows(7).position(|window| window == b"pay-100") {
        bytes[at + 4] = b'9';
    }
    user.write(mail, &bytes);
    user.is_refused("db verify", 1, &["mail.redb is damaged"]);
    let node = user.regtest("");
    user.finish(&mut user.command("molt inbox bob")).refused(1, &["mail.redb is damaged"]);
    node.stop();
    assert!(fs::read(user.path(mail)).unwrap() == bytes);

    fs::create_dir(user.path("alone")).unwrap();
    fs::copy(user.path(mailbox), user.path("alone/mailbox.redb")).unwrap();
    assert_eq!(user.json("db verify --data-dir alone"), json!({"otherStores": ["alone/mailbox.redb"]}));

    user.write(mailbox, "");
    fs::remove_file(user.path("data/chain.redb")).unwrap();
    let said = user.finish(&mut user.command("db verify")).stderr;
    assert!(
        ["mail.redb is damaged", "mailbox.redb is damaged", "no chain"].iter().all(|it| said.contains(it)),
        "{said}"
    );
}

/// This book was saved by a node of version 0.1.0 that had one peer.
#[test]
fn the_first_version_s_address_book_opens_whole() {
    let (user, fixture) = (User::new(), include_str!("../fixtures/v1/data/peers.json"));
    user.write("data/peers.json", fixture);
    let saved = animesh_seeds::Saved::load(&user.path("data")).unwrap();
    let mut expected: Value = serde_json::from_str(fixture).unwrap();
    expected.as_object_mut().unwrap().remove("version");
    assert_eq!(json!(saved.book), expected);
}

#[test]
fn a_full_disk_stops_the_node_and_it_resumes_once_there_is_room() {
    let (user, _) = with_a_chain();
    // A limit on the size of files, in the 512-byte blocks of `ulimit`, fills the disk for this one process.
    let blocks = fs::metadata(user.path("data/chain.redb")).unwrap().len() / 512 + 512;
    let mut node = user.node(&mut user.shell(&format!("ulimit -f {blocks}; exec '{PROGRAM}' run --json {LOCAL}")));
    user.write("ballast", vec![7; 128 * 1024]);
    let (mut acknowledged, mut height) = (Vec::new(), 5);
    while !node.process.has_ended() {
        assert!(acknowledged.len() < 500, "the disk never filled");
        let sent = user.finish(&mut user.command("tx send --json --from dev2 --to dev3 --value 1 --payload ballast"));
        acknowledged.extend(serde_json::from_str::<Value>(&sent.stdout));
        height += u64::from(user.finish(&mut user.command("mine")).status.success());
    }
    let ended = node.process.finish();
    assert_eq!(ended.status.code(), Some(1), "{ended:#?}");
    assert!(ended.stderr.lines().last().unwrap().starts_with("error: the disk is full"), "{ended:#?}");

    assert!(user.json("db verify")["height"].as_u64() >= Some(height));
    let _node = user.regtest("");
    user.ok("mine");
    for tx in acknowledged {
        assert_eq!(user.json(&format!("tx get {}", text(&tx["hash"])))["status"], "mined");
    }
}

#[test]
fn mail_that_has_no_room_to_be_migrated_can_be_read() {
    let user = User::new();
    user.ok("agent new bob");
    user.regtest("").stop();
    let fixture = include_bytes!("../../../agents/moltcomm/tests/fixtures/v1-closed.redb.zst");
    let mail = zstd::decode_all(&fixture[..]).unwrap();
    user.write("data/agents/bob/moltcomm/layout.json", r#"{"version":1}"#);
    user.write("data/agents/bob/moltcomm/mail.redb", &mail);
    let blocks = mail.len() / 512;
    let _node = user.node(&mut user.shell(&format!("ulimit -f {blocks}; exec '{PROGRAM}' run --json {LOCAL}")));
    assert!(user.ok("molt inbox bob").contains("pay 600"));
    user.finish(&mut user.command("molt send --from bob --to bob hello")).refused(1, &["mail.redb"]);
}

/// `fixtures/v1` was written by version 0.1.0 on regtest: payments of each algorithm, a share, a blob, an abandoned branch,
/// a pending payment and a ban. Its keys guard nothing. It is never made anew: a new format gets a fixture of its own.
#[test]
fn the_first_version_s_data_directory_opens() {
    let (user, fixture) = (User::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1"));
    let read = |name: &str| fs::read(fixture.join(name)).unwrap();
    let expected: Value = serde_json::from_slice(&read("expected.json")).unwrap();
    for name in expected["files"].as_array().unwrap().iter().map(text) {
        match name.strip_suffix(".zst") {
            Some(plain) => user.write(plain, zstd::decode_all(&read(name)[..]).unwrap()),
            None => user.write(name, read(name)),
        }
    }
    assert_eq!(user.json("db verify"), expected["chain"]);
    assert_eq!(user.json("db import export.chain --data-dir imported")["hash"], expected["chain"]["hash"]);

    let node = user.node(&mut user.command(&format!("run --json {LOCAL}")));
    assert_eq!(node.info["nodeId"], expected["nodeId"]);
    for (account, balance) in expected["balances"].as_object().unwrap() {
        assert_eq!(&user.balance(account), balance, "{account}");
    }
    assert_eq!(user.json(&format!("tx get {}", text(&expected["pending"])))["status"], "pending");
    assert!(user.ok("peers bans").contains(text(&expected["banned"])));
    assert_eq!(user.ok(&format!("blob get {} -o -", text(&expected["blob"]))), "A blob from the first version.\n");
    user.ok("tx send --from alice --to dev0 --value 0.5");
    user.ok("mine");
    assert_eq!(user.json("block")["txids"].as_array().unwrap().len(), 2);
    assert!(!node.process.log().contains("WARN"), "{}", node.process.log());
    node.stop();
    user.ok("db verify");
}
