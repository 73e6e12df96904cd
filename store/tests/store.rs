//! What every store gets from this crate. Each store's own tests sweep its files with damage and crashes.

use std::fs;
use std::path::{Path, PathBuf};

use animesh_store::{Check, Database, Error, Mode, ONLY, Options, Table};
use tempfile::TempDir;

const OPTIONS: Options = Options { cache_bytes: 1 << 20, check: Check::OnOpen };

fn scratch() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("test.redb");
    (folder, path)
}

fn open(path: &Path) -> Result<Database, Error> {
    Database::open_or_create(path, OPTIONS, |access| access.set_version(1))
}

fn put(db: &Database, number: u64) -> Result<(), Error> {
    db.write(|access| Ok((Table::<_, 1, u64>::open(access, "number")?.put(ONLY, &number)?, true)))
}

fn get(db: &Database) -> Result<u64, Error> {
    db.read(|access| Table::<_, 1, u64>::open(access, "number")?.require(ONLY))
}

#[track_caller]
fn assert_says<T>(result: Result<T, Error>, words: &str) {
    let error = result.err().expect("an error").to_string();
    assert!(error.contains("test.redb") && error.contains(words), "{error}");
}

#[test]
fn readers_share_a_file_and_change_nothing_and_a_writer_holds_it_alone() {
    let (_folder, path) = scratch();
    let writer = open(&path).unwrap();
    put(&writer, 7).unwrap();
    assert_says(Database::open(&path, Mode::ReadOnly, OPTIONS), "is in use");
    let killed = fs::read(&path).unwrap();
    drop(writer);
    fs::write(&path, &killed).unwrap();

    let readers = [(); 2].map(|()| Database::open(&path, Mode::ReadOnly, OPTIONS).unwrap());
    assert_says(open(&path), "is in use");
    assert_says(put(&readers[0], 8), "only for reading");
    assert_eq!(readers.map(|reader| get(&reader).unwrap()), [7, 7]);
    assert!(fs::read(&path).unwrap() == killed);
}

#[test]
fn a_file_that_redb_itself_has_locked_is_in_use() {
    let (_folder, path) = scratch();
    let _held = redb::Database::create(&path).unwrap();
    assert_says(open(&path), "is in use");
}

#[test]
fn a_panic_is_an_error_that_ends_all_writing() {
    let (_folder, path) = scratch();
    let db = open(&path).unwrap();
    put(&db, 7).unwrap();
    assert_says(db.write::<()>(|_| panic!("out of bounds")), "is damaged (a page makes no sense: out of bounds)");
    assert_says(put(&db, 8), "out of bounds");
    drop(db);
    assert_eq!(get(&open(&path).unwrap()).unwrap(), 7);
}

#[test]
fn what_is_not_a_database_is_never_replaced_by_one() {
    let (folder, path) = scratch();
    fs::write(&path, "").unwrap();
    assert_says(open(&path), "is damaged (the file is empty)");
    fs::remove_file(&path).unwrap();
    fs::create_dir(&path).unwrap();
    assert_says(open(&path), "not a regular file");
    fs::remove_dir(&path).unwrap();
    #[cfg(unix)]
    {
        std::os::unix::fs::symlink(folder.path().join("unmounted"), &path).unwrap();
        for path in [&path, &path.join("below")] {
            assert_says(open(path), &format!("is a link to {}", folder.path().join("unmounted").display()));
        }
        assert!(path.is_symlink() && fs::read_dir(&folder).unwrap().count() == 1);
    }
}
