//! The bridge's files, as other programs write them and as a crash leaves them.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use animesh_moltcomm::InboxMessage;
use animesh_moltcomm::bridge::{Bridge, Error, Line};
use serde_json::json;
use tempfile::TempDir;

use crate::harness::identity;

fn line(text: &str) -> String {
    format!("{}\n", json!({"to": identity(2).id(), "msg": text, "created_ts": 1}))
}

fn append(path: &Path, bytes: impl AsRef<[u8]>) {
    File::options().append(true).open(path).unwrap().write_all(bytes.as_ref()).unwrap();
}

/// Each new line's text, or the number of a bad one.
fn take(bridge: &mut Bridge) -> Vec<String> {
    let lines = bridge.collect(false).unwrap();
    bridge.take(&lines).unwrap();
    lines.into_iter().map(|line| line.draft.map_or(format!("bad {}", line.number), |draft| draft.msg)).collect()
}

#[test]
fn a_half_written_line_waits_and_a_bad_one_is_reported_once() {
    let dir = TempDir::new().unwrap();
    let (mut bridge, outbox) = (Bridge::open(dir.path(), "a").unwrap(), dir.path().join("outbox.ndjson"));
    let last = line("é");
    let (start, end) = last.as_bytes().split_at(last.find('é').unwrap() + 1);
    append(
        &outbox,
        [line("one").as_bytes(), b"\n{oops\n{\"to\": \"bob\", \"msg\": \"\"}\n\xff\n", line("one").as_bytes(), start]
            .concat(),
    );
    assert_eq!(take(&mut bridge), ["one", "bad 3", "bad 4", "bad 5", "one"]);
    assert_eq!(take(&mut bridge), [""; 0]);
    append(&outbox, end);
    assert_eq!(take(&mut bridge), ["é"]);
    assert_eq!(fs::read_to_string(dir.path().join("receipts.ndjson")).unwrap().lines().count(), 3);
}

#[test]
fn an_outbox_is_read_however_it_was_saved() {
    let clean = line("é") + &line("猫");
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| Vec::from_iter(windows.encode_utf16().flat_map(bytes));
    let saved = [clean.replace('\n', "\r").into(), clean.replace('\n', " \n\n").into(), windows.clone().into()];
    for bytes in saved.into_iter().chain([utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]) {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join("outbox.ndjson"), bytes).unwrap();
        assert_eq!(take(&mut Bridge::open(dir.path(), "a").unwrap()), ["é", "猫"]);
    }
}

#[test]
fn an_outbox_in_unmarked_utf_16_is_refused_and_not_sent_again_once_it_is_utf_8() {
    let dir = TempDir::new().unwrap();
    let (mut bridge, outbox) = (Bridge::open(dir.path(), "a").unwrap(), dir.path().join("outbox.ndjson"));
    fs::write(&outbox, line("sent")).unwrap();
    assert_eq!(take(&mut bridge), ["sent"]);
    fs::write(&outbox, Vec::from_iter(line("sent").encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
    for _ in 0..3 {
        let error = bridge.collect(true).err().unwrap().to_string();
        assert!(error.contains("outbox.ndjson") && error.contains("save the file as UTF-8"), "{error}");
    }
    fs::write(&outbox, line("sent") + &line("new")).unwrap();
    assert_eq!(take(&mut bridge), ["new"]);
}

#[test]
fn a_line_keeps_its_id_across_a_crash_and_an_edited_file_is_not_sent_again() {
    let dir = TempDir::new().unwrap();
    let (open, outbox) = (|| Bridge::open(dir.path(), "a").unwrap(), dir.path().join("outbox.ndjson"));
    let ids = |lines: Vec<Line>| Vec::from_iter(lines.into_iter().filter_map(|line| line.draft.ok()?.id));
    fs::write(&outbox, format!("{{\n{}{}", line("same"), line("same"))).unwrap();
    let before = ids(open().collect(false).unwrap());
    assert!(before[0] != before[1] && before == ids(open().collect(false).unwrap()));
    assert_eq!(take(&mut open()).len(), 3);

    let mut bridge = open();
    fs::write(&outbox, "").unwrap();
    assert_eq!(take(&mut bridge), [""; 0]);
    fs::write(&outbox, line("mended") + &line("same") + &line("same")).unwrap();
    assert_eq!(take(&mut bridge), ["mended"]);

    // Once it has stayed empty, the same words are a new message.
    fs::write(&outbox, "").unwrap();
    assert!(take(&mut bridge).is_empty() && take(&mut bridge).is_empty());
    fs::write(&outbox, line("same")).unwrap();
    assert!(!before.contains(&ids(bridge.collect(false).unwrap())[0]));
}

#[test]
fn the_inbox_file_goes_on_where_a_crash_or_its_reader_left_it() {
    let dir = TempDir::new().unwrap();
    let (open, inbox, id) =
        (|name| Bridge::open(dir.path(), name), dir.path().join("inbox.ndjson"), identity(1).id().clone());
    let msg = "\x1b\u{9b}\u{202e}\\é\n".to_owned();
    let message =
        |seq| InboxMessage { seq, received_ts: 1, from: id.clone(), id: "m".into(), to: id.clone(), msg: msg.clone() };
    assert!(message(1).to_line().contains(r"\u001b\u009b\u202e\\é\n"));
    open("a").unwrap().deliver(&[message(1)]).unwrap();
    append(&inbox, format!("{}\n{{\"seq\":3,\"rec", message(2).to_line()));

    let mut bridge = open("a").unwrap();
    assert!(bridge.seq() == 2 && matches!(open("a"), Err(Error::Busy(_))));
    bridge.deliver(&[message(3)]).unwrap();
    let read = Vec::<InboxMessage>::from_iter(
        fs::read_to_string(&inbox).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()),
    );
    assert_eq!(read, [1, 2, 3].map(message));
    drop(bridge);
    fs::remove_file(&inbox).unwrap();
    assert_eq!(open("a").unwrap().seq(), 3);
    assert!(matches!(open("b"), Err(Error::OtherAgent(_))));
}
