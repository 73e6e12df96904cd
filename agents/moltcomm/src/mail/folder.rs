//! A mailbox's folder, and its migration from format 1.
//!
//! ```text
//! layout.json  {"version": 2}, read before the database is touched
//! mail.redb    the tables
//! ```

use std::path::Path;
use std::{fs, io};

use animesh_guard::files::{self, Secrecy, json};
use animesh_store::{Check, Database, Error, Fault, Mode, Options, rename_durably};
use serde::{Deserialize, Serialize};

use super::tables::{self, VERSION};

pub(super) const LAYOUT: &str = "layout.json";
const DATABASE: &str = "mail.redb";
/// Far more than any layout holds.
const MAX_LAYOUT: u64 = 4096;
/// The cache is for each agent that has mail.
pub(super) const OPTIONS: Options = Options { cache_bytes: 8 << 20, check: Check::OnOpen };

#[derive(Serialize, Deserialize)]
struct Layout {
    version: u32,
}

/// A folder whose version and pages have been checked. Nothing has been written to it.
pub(super) struct Folder<'d> {
    dir: &'d Path,
    layout_version: u32,
    pub(super) db: Database,
    /// Whether the database is of format 1. After a crash in the migration it is, whatever the layout says.
    pub(super) is_v1: bool,
}

impl<'d> Folder<'d> {
    pub(super) fn open(dir: &'d Path, mode: Mode) -> Result<Self, Error> {
        let layout_version = read_layout(&dir.join(LAYOUT))?;
        let db = Database::open(&dir.join(DATABASE), mode, OPTIONS)?;
        let is_v1 = db.read(|access| match access.version(VERSION)? {
            Some(VERSION) => Ok(false),
            _ => tables::check_v1(access).map(|()| true),
        })?;
        Ok(Self { dir, layout_version, db, is_v1 })
    }

    /// Brings the folder to the present format. The layout goes first, so that a program which knows only format 1
    /// never opens a database of format 2.
    pub(super) fn migrate(self) -> Result<Database, Error> {
        if self.layout_version < VERSION {
            write_layout(&self.dir.join(LAYOUT))?;
        }
        if self.is_v1 {
            self.db.migrate(tables::convert_v1)?;
        }
        Ok(self.db)
    }

    /// The mail in the present format, with no write to the folder: format 1 is converted in memory.
    pub(super) fn readable(self) -> Result<Database, Error> {
        if !self.is_v1 {
            return Ok(self.db);
        }
        let copy = self.db.read(|old| Ok(Database::in_memory(OPTIONS, |new| tables::convert_v1(old, new))))?;
        copy.map_err(|error| Error { path: self.db.path().into(), ..error })
    }
}

pub(super) fn in_memory() -> Result<Database, Error> {
    Database::in_memory(OPTIONS, tables::start)
}

/// Makes the folder whole or not at all, for its owner's eyes alone.
pub(super) fn create(dir: &Path) -> Result<(), Error> {
    let (draft, io) = (dir.with_added_extension("animesh-draft"), |error| Error::io(dir, error));
    fs::remove_dir_all(&draft)
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(io(error)) })?;
    let mut folder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
    folder.create(&draft).map_err(io)?;
    write_layout(&draft.join(LAYOUT))?;
    drop(Database::open_or_create(&draft.join(DATABASE), OPTIONS, tables::start)?);
    rename_durably(&draft, dir).map_err(io)
}

fn read_layout(path: &Path) -> Result<u32, Error> {
    match json::read(path, MAX_LAYOUT, VERSION) {
        Ok(Some(Layout { version })) | Err(json::Error::Newer(version)) => {
            Fault::check_version(version, VERSION).map_err(|fault| fault.at(path))
        }
        Ok(None) => Err(Error::io(path, io::Error::new(io::ErrorKind::NotFound, "it is missing"))),
        Err(json::Error::Damaged) => Err(Fault::damaged("it names no format version").at(path)),
        Err(json::Error::Io(error)) => Err(Error::io(path, error)),
    }
}

fn write_layout(path: &Path) -> Result<(), Error> {
    let layout = serde_json::to_vec(&Layout { version: VERSION }).expect("a layout has only text keys");
    files::replace(path, &layout, Secrecy::Secret).map_err(|error| Error::io(path, error))
}
