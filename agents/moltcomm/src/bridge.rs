//! Mail as text files, for agents that can do nothing but read and write them.
//!
//! ```text
//! inbox.ndjson     gains a line for each message
//! outbox.ndjson    the agent's; each whole line in it is sent once
//! receipts.ndjson  gains a line when one of those is delivered, fails, or cannot be read
//! bridge.json      how far the bridge has come
//! ```
//!
//! A crash at any moment neither loses nor repeats a message in either direction: the inbox file itself says where it
//! ends, and a line is always sent under the same id. The agent may empty, replace or edit its files at any time.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use animesh_guard::decode_lossy;
use animesh_guard::files::{self, Secrecy, json};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::identity::{fingerprint, uuid};
use crate::limits::{MAX_BRIDGE_FILE, MAX_FRAME};
use crate::{Draft, InboxMessage, Receipt};

const VERSION: u32 = 1;
const INBOX: &str = "inbox.ndjson";
const OUTBOX: &str = "outbox.ndjson";
const RECEIPTS: &str = "receipts.ndjson";
const STATE: &str = "bridge.json";
const LOCK: &str = "bridge.lock";
/// The end of the inbox file that holds a torn line and a whole one: a message's escapes can make it six times its
/// frame.
const TAIL: u64 = 12 * MAX_FRAME as u64;

/// Why a bridge cannot go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("cannot use {}: {}", .0.display(), .1)]
    File(PathBuf, io::Error),
    #[error("another bridge is running in {}", .0.display())]
    Busy(PathBuf),
    #[error("{} holds another agent's mail; give each agent a directory of its own", .0.display())]
    OtherAgent(PathBuf),
    #[error("{} has format version {}, which is newer than this program; upgrade it", .0.display(), .1)]
    Newer(PathBuf, u32),
    #[error("{} is damaged; empty {OUTBOX} of what was sent, and then delete this file", .0.display())]
    Damaged(PathBuf),
    #[error("{} has more than {MAX_BRIDGE_FILE} bytes; empty it of the lines that were sent", .0.display())]
    TooLarge(PathBuf),
}

type Result<T = ()> = std::result::Result<T, Error>;

#[derive(Serialize, Deserialize)]
struct State {
    version: u32,
    agent: String,
    /// The last message written, for when the reader has emptied the inbox file.
    seq: u64,
    /// What the ids of the next lines are made from. It changes only once they are noted as taken.
    salt: String,
    /// How many lines of the outbox file with each content have been dealt with.
    taken: BTreeMap<u64, usize>,
    /// The line numbers of the messages that have no receipt yet, by id.
    unsettled: BTreeMap<String, usize>,
}

/// A line of the outbox file that has not been dealt with.
#[derive(Debug)]
pub struct Line {
    /// Its number, from 1.
    pub number: usize,
    /// What to send, or why it cannot be.
    pub draft: std::result::Result<Draft, String>,
    content: u64,
}

/// The length and the time of a file.
type Stamp = (u64, Option<SystemTime>);

/// One agent's directory of files, which only one bridge holds at a time.
pub struct Bridge {
    dir: PathBuf,
    state: State,
    /// The outbox file as it was at the last look, and whether nothing in it was left to do.
    looked_at: Option<(Stamp, bool)>,
    _lock: File,
}

impl Bridge {
    /// Takes `dir`, which is made if need be, for the agent that `agent` names for good.
    pub fn open(dir: &Path, agent: &str) -> Result<Self> {
        files::create_dir(dir).map_err(at(dir))?;
        let lock = appendable(&dir.join(LOCK)).map_err(at(dir))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => return Err(Error::Busy(dir.into())),
            locked => locked.map_err(|error| at(dir)(error.into()))?,
        }
        let state = read_state(&dir.join(STATE))?.unwrap_or_else(|| State {
            version: VERSION,
            agent: agent.into(),
            seq: 0,
            salt: uuid(rand::random()),
            taken: BTreeMap::new(),
            unsettled: BTreeMap::new(),
        });
        if state.agent != agent {
            return Err(Error::OtherAgent(dir.into()));
        }
        let mut bridge = Self { dir: dir.into(), state, looked_at: None, _lock: lock };
        let [inbox, receipts, outbox] = [INBOX, RECEIPTS, OUTBOX].map(|name| dir.join(name));
        let last = repair(&inbox).map_err(at(&inbox))?;
        bridge.state.seq = bridge.state.seq.max(last["seq"].as_u64().unwrap_or(0));
        repair(&receipts).map_err(at(&receipts))?;
        if !files::exists(&outbox).map_err(at(&outbox))? {
            appendable(&outbox).map_err(at(&outbox))?;
        }
        bridge.save().map(|()| bridge)
    }

    /// The `seq` of the last message in the inbox file.
    pub fn seq(&self) -> u64 {
        self.state.seq
    }

    /// Appends the messages that follow [`Bridge::seq`].
    pub fn deliver(&mut self, messages: &[InboxMessage]) -> Result {
        let Some(last) = messages.last() else { return Ok(()) };
        self.append(INBOX, messages.iter().map(InboxMessage::to_line))?;
        self.state.seq = last.seq;
        self.save()
    }

    /// The new lines of the outbox file. A last line without its end waits, unless the writer `is_done`.
    pub fn collect(&mut self, is_done: bool) -> Result<Vec<Line>> {
        let path = self.dir.join(OUTBOX);
        let stamp = match fs::metadata(&path).map_err(|error| files::explain(&path, error)) {
            Ok(file) => (file.len(), file.modified().ok()),
            Err(error) if error.kind() == ErrorKind::NotFound => (0, None),
            Err(error) => return Err(Error::File(path, error)),
        };
        let is_steady = match self.looked_at {
            Some((before, true)) if before == stamp => return Ok(Vec::new()),
            before => before.is_some_and(|(before, _)| before == stamp),
        };
        let mut bytes = Vec::new();
        match File::open(&path).and_then(|file| file.take(MAX_BRIDGE_FILE + 1).read_to_end(&mut bytes)) {
            Ok(length) if length as u64 > MAX_BRIDGE_FILE => return Err(Error::TooLarge(path)),
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(Error::File(path, error)),
            _ => {}
        }
        let bytes = as_utf8(bytes).map_err(|error| Error::File(path, error))?;
        let (mut present, mut new) = (HashMap::<u64, usize>::new(), Vec::new());
        for (index, text) in lines(&bytes, is_done).enumerate().filter(|(_, text)| !text.is_empty()) {
            let content = fingerprint([&String::from_utf8_lossy(text)]) as u64;
            let nth = *present.entry(content).and_modify(|count| *count += 1).or_insert(1);
            if nth > self.state.taken.get(&content).copied().unwrap_or(0) {
                let id = uuid(fingerprint([&self.state.salt, &content.to_string(), &nth.to_string()]));
                new.push(Line { number: index + 1, draft: read_draft(text, id), content });
            }
        }
        // A file that is being rewritten is briefly empty. Lines count as gone only once it has come to rest.
        let left = |(content, &count): (&u64, &usize)| Some((*content, count.min(*present.get(content)?)));
        let taken = self.state.taken.iter().filter_map(left).collect();
        if (is_steady || is_done) && self.state.taken != taken {
            self.state.taken = taken;
            self.save()?;
        }
        self.looked_at = Some((stamp, is_steady && new.is_empty()));
        Ok(new)
    }

    /// Notes that every line of one [`Bridge::collect`] was bad or is in the node's outbox.
    pub fn take(&mut self, lines: &[Line]) -> Result {
        if lines.is_empty() {
            return Ok(());
        }
        let bad =
            |line: &Line| Some(json!({"line": line.number, "status": "bad", "detail": line.draft.as_ref().err()?}));
        self.append(RECEIPTS, lines.iter().filter_map(bad))?;
        for line in lines {
            *self.state.taken.entry(line.content).or_default() += 1;
            self.state.unsettled.extend(line.draft.iter().filter_map(|draft| Some((draft.id.clone()?, line.number))));
        }
        self.state.salt = uuid(rand::random());
        self.save()
    }

    /// The ids of the messages that have no receipt yet, each with the number that its line had.
    pub fn unsettled(&self) -> &BTreeMap<String, usize> {
        &self.state.unsettled
    }

    /// Appends the receipts of messages that have ended. A message that the node has forgotten has none.
    pub fn settle(&mut self, ended: &[(String, Option<Receipt>)]) -> Result {
        if ended.is_empty() {
            return Ok(());
        }
        let mut lines = Vec::new();
        for (id, receipt) in ended {
            if let (Some(line), Some(Receipt { to, status, detail, .. })) = (self.state.unsettled.remove(id), receipt) {
                lines.push(json!({"line": line, "id": id, "to": to, "status": status, "detail": detail}));
            }
        }
        self.append(RECEIPTS, lines.into_iter())?;
        self.save()
    }

    fn append(&self, name: &str, lines: impl Iterator<Item: std::fmt::Display>) -> Result {
        let (path, text) = (self.dir.join(name), String::from_iter(lines.map(|line| format!("{line}\n"))));
        let write = |mut file: File| file.write_all(text.as_bytes()).and_then(|()| file.sync_data());
        if text.is_empty() { Ok(()) } else { appendable(&path).and_then(write).map_err(at(&path)) }
    }

    fn save(&self) -> Result {
        let path = self.dir.join(STATE);
        files::replace(&path, &json::encode_checked(&self.state), Secrecy::Public).map_err(at(&path))
    }
}

fn at(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| Error::File(path.into(), error)
}

fn appendable(path: &Path) -> io::Result<File> {
    files::exists(path)?;
    File::options().read(true).append(true).create(true).open(path)
}

fn read_state(path: &Path) -> Result<Option<State>> {
    // It holds a few numbers for each line of the outbox file.
    json::read(path, 16 * MAX_BRIDGE_FILE, VERSION).map_err(|error| match error {
        json::Error::Io(error) => Error::File(path.into(), error),
        json::Error::Damaged => Error::Damaged(path.into()),
        json::Error::Newer(version) => Error::Newer(path.into(), version),
    })
}

/// Cuts off a line that a crash left half-written, and gives the last whole one.
fn repair(path: &Path) -> io::Result<Value> {
    files::exists(path)?;
    let (mut file, mut tail) =
        (File::options().read(true).write(true).create(true).truncate(false).open(path)?, Vec::new());
    let start = file.metadata()?.len().saturating_sub(TAIL);
    file.seek(SeekFrom::Start(start))?;
    file.read_to_end(&mut tail)?;
    let whole = tail.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
    if whole < tail.len() {
        file.set_len(start + whole as u64)?;
    }
    let last = tail[..whole].trim_ascii_end().rsplit(|&byte| byte == b'\n').next();
    Ok(last.and_then(|line| serde_json::from_slice(line).ok()).unwrap_or_default())
}

/// Windows PowerShell's `>>` writes UTF-16. Half a character becomes a byte that is not UTF-8, and spoils only its line.
///
/// Without its byte order mark it is refused whole, so that the lines that were sent are not forgotten.
fn as_utf8(bytes: Vec<u8>) -> io::Result<Vec<u8>> {
    match bytes[..] {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => Ok(decode_lossy(bytes.as_chunks::<2>().0.as_flattened())
            .bytes()
            .map(|byte| if byte == 0 { 0xff } else { byte })
            .collect()),
        [b'{', 0, ..] | [0, b'{', ..] => Err(io::Error::other("it is not UTF-8 text; save the file as UTF-8")),
        _ => Ok(bytes),
    }
}

/// The whole lines, however they end, without the spaces and byte order marks around them.
fn lines(mut rest: &[u8], is_done: bool) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let end = rest.iter().position(|byte| b"\r\n".contains(byte));
        let (line, after) = rest.split_at(end.or((is_done && !rest.is_empty()).then_some(rest.len()))?);
        let ending = [&b"\r\r\n"[..], b"\r\n", b"\r", b"\n"].into_iter().find(|ending| after.starts_with(ending));
        rest = &after[ending.map_or(0, <[u8]>::len)..];
        Some(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii())
    })
}

fn read_draft(line: &[u8], id: String) -> std::result::Result<Draft, String> {
    let line = str::from_utf8(line).map_err(|_| "it is not UTF-8 text; save the file as UTF-8")?;
    let json: Value = serde_json::from_str(line)
        .map_err(|error| format!("it is not one whole JSON value (see column {})", error.column()))?;
    let text =
        |name| json[name].as_str().ok_or_else(|| format!(r#"it needs a string `{name}`: {{"to": "…", "msg": "…"}}"#));
    let to = text("to")?.trim().parse().map_err(|why| format!("`to` is wrong: {why}"))?;
    let draft = Draft { id: Some(id), ..Draft::new(to, text("msg")?) };
    draft.check().map(|()| draft).map_err(|why| why.to_string())
}
