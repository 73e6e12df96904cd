//! Mail that version 0.1.0 wrote, through its migration, crashes and damage.
//!
//! The fixtures are one agent's mail, copied while its node ran and after it had stopped. They are never made anew: a
//! new format gets fixtures of its own.

use std::fs;
use std::path::{Path, PathBuf};

use animesh_store::testing::{damaged_copies, killed_at_each_write};
use animesh_store::{Error, Mode};
use tempfile::TempDir;

use super::folder::{Folder, OPTIONS};
use super::store::Store;
use super::{Change, InboxMessage, Mailbox, Outcome, Status, tables};

fn fixtures() -> [Vec<u8>; 2] {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    ["v1-killed.redb.zst", "v1-closed.redb.zst"]
        .map(|name| zstd::decode_all(fs::File::open(dir.join(name)).unwrap()).unwrap())
}

fn folder(version: u32, bytes: &[u8]) -> (TempDir, PathBuf) {
    let dir = TempDir::new().unwrap();
    let file = dir.path().join("mail.redb");
    fs::write(dir.path().join("layout.json"), format!(r#"{{"version":{version}}}"#)).unwrap();
    fs::write(&file, bytes).unwrap();
    (dir, file)
}

/// Checks all that the fixtures hold: 30 messages of which 5 are trimmed, a delivered message and a pending one.
fn check_whole(store: &Store) -> Result<InboxMessage, Error> {
    let mut messages = store.messages(0, 100)?;
    let text = |seq: u64| {
        format!("pay {seq}00 {}", "é".repeat(if seq.is_multiple_of(10) { 3 * seq * seq } else { seq } as usize))
    };
    let found = messages.iter().map(|message| (message.seq, message.id.clone(), message.msg.clone()));
    assert!(found.eq((6..=30).map(|seq| (seq, format!("in-{seq}"), text(seq)))));
    for (id, status) in [("thanks", Some(Status::Delivered)), ("waiting", Some(Status::Pending)), ("other", None)] {
        assert_eq!(store.receipt(id)?.map(|receipt| receipt.status), status);
    }
    assert!(matches!(&store.outbox_messages(0)?[..], [(2, outgoing)] if outgoing.msg == "are you there?"));
    Ok(messages.remove(0))
}

#[test]
fn format_1_is_read_without_a_write_and_migrates_whole() {
    for bytes in fixtures() {
        let (dir, file) = folder(1, &bytes);
        Mailbox::verify(dir.path()).unwrap();
        let copy = Folder::open(dir.path(), Mode::ReadOnly).unwrap().readable().unwrap();
        check_whole(&Store::new(copy, None).unwrap()).unwrap();
        assert!(fs::read(&file).unwrap() == bytes);

        let mut store = Store::open(Some(dir.path())).unwrap();
        assert!(fs::read_to_string(dir.path().join("layout.json")).unwrap().contains(r#""version":2"#));
        let message = check_whole(&store).unwrap();
        let again =
            ["in-1", "in-30", "new"].map(|id| Change::Receive(InboxMessage { id: id.into(), ..message.clone() }));
        let outcomes = store.commit(again.into(), &[].into(), message.received_ts).unwrap();
        assert!(matches!(outcomes[..], [Outcome::Repeat, Outcome::Repeat, Outcome::Done]));
        assert_eq!((store.last_seq(), store.trim(99, message.received_ts).unwrap()), (31, 26));
        drop(store);
        Mailbox::verify(dir.path()).unwrap();
    }
}

#[test]
fn a_kill_at_any_write_of_the_migration_loses_nothing() {
    let [killed, _] = fixtures();
    let images = killed_at_each_write(killed, OPTIONS, |db| db.migrate(tables::convert_v1).unwrap());
    assert!(images.len() > 10);
    for bytes in images {
        let (dir, _) = folder(2, &bytes);
        Mailbox::verify(dir.path()).unwrap();
        check_whole(&Store::open(Some(dir.path())).unwrap()).unwrap();
    }
}

#[test]
fn damage_anywhere_is_an_error_that_names_the_file_or_is_harmless() {
    let [killed, closed] = fixtures();
    // Here the last commit is a message, which redb would drop if it took damage for a crash.
    let (dir, file) = folder(1, &killed);
    let mut store = Store::open(Some(dir.path())).unwrap();
    let message = InboxMessage { id: "last".into(), ..check_whole(&store).unwrap() };
    let now = message.received_ts;
    store.commit(vec![Change::Receive(message)], &[].into(), now).unwrap();
    let migrated = fs::read(&file).unwrap();
    drop(store);

    for (version, sound) in [(1, closed), (2, migrated)] {
        let (dir, file) = folder(version, &sound);
        let all = || {
            let store = Store::new(Folder::open(dir.path(), Mode::ReadOnly)?.readable()?, None)?;
            Ok::<_, Error>(format!(
                "{:?}",
                (store.messages(0, 99)?, store.outbox_messages(0)?, store.receipt("thanks")?)
            ))
        };
        let (truth, mut refused) = (all().unwrap(), 0);
        for bytes in damaged_copies(&sound) {
            fs::write(&file, &bytes).unwrap();
            match Mailbox::verify(dir.path()) {
                Ok(()) => assert!(all().unwrap() == truth),
                Err(error) => {
                    assert!(error.to_string().contains("mail.redb is damaged"), "{error}");
                    assert!(Store::open(Some(dir.path())).is_err() && fs::read(&file).unwrap() == bytes);
                    refused += 1;
                }
            }
        }
        assert!(refused > 200, "only {refused} hit anything");
    }
}
