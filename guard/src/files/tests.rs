use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::{PermissionsExt, symlink};

use serde::{Deserialize, Serialize};

use super::*;

#[test]
fn a_dangling_link_is_named_with_its_target_and_left_alone() {
    let dir = tempfile::tempdir().unwrap();
    let link = dir.path().join("link");
    symlink("/unmounted/disk", &link).unwrap();
    for path in [link.clone(), link.join(""), link.join("folder/file")] {
        let failures = [
            read(&path, 9).err(),
            list(&path, |_| true).err(),
            create(&path, b"", Secrecy::Public).err(),
            replace(&path, b"", Secrecy::Public).err(),
            create_dir(&path).err(),
        ];
        for failure in failures {
            assert!(failure.unwrap().to_string().contains("link is a link to /unmounted/disk,"));
        }
    }
    assert!(link.is_symlink() && read(&dir.path().join("folder/absent"), 9).unwrap().is_none());
}

#[test]
fn a_link_stays_a_link_and_a_read_only_file_stays_as_it_is() {
    let dir = tempfile::tempdir().unwrap();
    let [link, file] = ["link", "file"].map(|name| dir.path().join(name));
    create(&file, b"old", Secrecy::Secret).unwrap();
    symlink("file", &link).unwrap();
    replace(&link, b"new", Secrecy::Secret).unwrap();
    assert_eq!(create(&link, b"other", Secrecy::Secret).unwrap_err().kind(), ErrorKind::AlreadyExists);
    fs::set_permissions(&file, PermissionsExt::from_mode(0o400)).unwrap();
    assert_eq!(replace(&link, b"other", Secrecy::Secret).unwrap_err().kind(), ErrorKind::PermissionDenied);
    assert!(link.is_symlink() && fs::read(&file).unwrap() == b"new");
    assert_eq!(read(&file, 2).unwrap_err().kind(), ErrorKind::FileTooLarge);
    assert_eq!(list(dir.path(), |_| true).unwrap(), [file, link]);
}

#[test]
fn only_drafts_are_removed_and_nothing_is_set_aside_over_another_file() {
    let dir = tempfile::tempdir().unwrap();
    let [file, aside, second] = ["file", "file.damaged", "file.damaged.2"].map(|name| dir.path().join(name));
    for expected in [&aside, &second] {
        fs::write(&file, "").unwrap();
        assert_eq!(&set_aside(&file, &aside).unwrap(), expected);
    }
    std::mem::forget(AtomicFile::new(&file, Secrecy::Public).unwrap());
    remove_temp_files(dir.path());
    assert_eq!(list(dir.path(), |_| true).unwrap(), [aside, second]);
}

#[test]
fn no_flipped_bit_and_no_cut_gives_another_value() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Tally {
        version: u32,
        spent: u64,
        note: String,
    }
    let tally = Tally { version: 1, spent: 100, note: "a \"checksum\" (here)".into() };
    let sound = json::encode_checked(&tally).to_vec();
    let respaced = String::from_utf8_lossy(&sound).replace(',', ",\r\n  ").into_bytes();
    for content in [&sound, &respaced, &json::encode(&tally)] {
        assert_eq!(json::decode::<Tally>(content, 1).unwrap(), tally);
    }
    for bit in 0..8 * sound.len() {
        let mut flipped = sound.clone();
        flipped[bit / 8] ^= 1 << (bit % 8);
        for content in [&flipped, &sound[..bit / 8]] {
            assert!(json::decode::<Tally>(content, 1).ok().is_none_or(|read| read == tally), "bit {bit}");
        }
    }
    assert!(matches!(json::decode::<Tally>(&sound, 0), Err(json::Error::Newer(1))));
}
