//! Seed sources: where a node that knows nobody gets its first addresses.
//!
//! Reading one is bounded in size and time, dials nothing, and gives either every address, normalised, in order and
//! once, or one sentence that names the source and what is wrong with it.

mod dns;
mod document;
mod error;
#[doc(hidden)]
pub mod fuzzing;
mod http;
mod key;
mod list;

use std::collections::BTreeSet;
use std::fmt;
use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use animesh_guard::{NotText, decode_lossy, files};
use animesh_wire::PeerAddr;

pub use self::dns::{DnsSeed, parse_name_server, to_zone};
pub use self::document::{SignedDocument, sign_document, to_document};
pub use self::error::{Problem, SeedError};
pub use self::key::{SeedsKey, SigningKey};
pub use self::list::to_list;
use crate::Now;
use crate::limits::{MAX_SEEDS_PER_SOURCE, MAX_SOURCE_SIZE, SOURCE_TIMEOUT};

/// One address from a seed source.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Seed {
    /// The address, pinned to a node id if the source gives one.
    pub addr: PeerAddr,
    /// The autonomous system that it is in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub asn: Option<u32>,
    /// How likely it is to be dialled early, against the others.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub weight: Option<u32>,
    /// That of its SRV record. A source's seeds with a lower one are dialled first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub priority: Option<u16>,
}

impl Seed {
    /// The weight of a seed that is given none.
    pub(crate) const DEFAULT_WEIGHT: u32 = 10;
}

impl From<PeerAddr> for Seed {
    fn from(addr: PeerAddr) -> Self {
        Self { addr, asn: None, weight: None, priority: None }
    }
}

/// What a source is held to.
#[derive(Clone, Debug)]
pub struct FetchOptions {
    /// The chain that a document must be for; any, if `None`.
    pub chain_id: Option<u64>,
    /// The keys of which one must have signed a document.
    pub keys: Vec<SeedsKey>,
    /// The name server to ask instead of the system's.
    pub name_server: Option<SocketAddr>,
    /// How long one request may take.
    pub timeout: Duration,
}

impl Default for FetchOptions {
    fn default() -> Self {
        Self { chain_id: None, keys: Vec::new(), name_server: None, timeout: SOURCE_TIMEOUT }
    }
}

/// A place to get addresses from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SeedSource {
    /// A list or a JSON document in a file.
    File(PathBuf),
    /// The same at an HTTP(S) URL.
    Url(String),
    /// TXT, SRV, A and AAAA records.
    Dns(DnsSeed),
    /// The addresses themselves.
    Addrs(Vec<PeerAddr>),
}

impl SeedSource {
    /// Reads the source.
    pub async fn fetch(&self, options: &FetchOptions) -> Result<Vec<Seed>, SeedError> {
        let seeds = match self {
            Self::Dns(name) => name.look_up(options).await,
            Self::Addrs(addrs) => Ok(addrs.iter().cloned().map(Seed::from).collect()),
            Self::File(path) => off_thread(path.clone(), options, |path, options| from_file(&path, options)).await,
            Self::Url(url) => off_thread(url.clone(), options, |url, options| from_url(&url, options)).await,
        };
        seeds.and_then(each_once).map_err(|problem| SeedError::new(self, problem))
    }

    /// Whether it can be read without the network, so that a fault in it is the operator's to mend before starting.
    pub fn is_local(&self) -> bool {
        matches!(self, Self::File(_) | Self::Addrs(_))
    }
}

/// Runs a blocking read on a thread of its own, which, unlike the runtime's, never holds up a shutdown.
async fn off_thread<T: Send + 'static>(
    place: T,
    options: &FetchOptions,
    read: fn(T, &FetchOptions) -> Result<Vec<Seed>, Problem>,
) -> Result<Vec<Seed>, Problem> {
    let ((done, outcome), options) = (tokio::sync::oneshot::channel(), options.clone());
    let thread = std::thread::Builder::new().name("seed-source".into());
    thread.spawn(move || done.send(read(place, &options))).map_err(Problem::unreadable)?;
    outcome.await.map_err(Problem::unreadable)?
}

fn from_file(path: &Path, options: &FetchOptions) -> Result<Vec<Seed>, Problem> {
    let text = uncommented(&read_file(path)?);
    if !document::is_json(&text) {
        return read_list(&text, options);
    }
    let document = document::Document::parse(&text)?;
    if !options.keys.is_empty() {
        let beside = [path.with_added_extension("sig"), path.with_extension("sig")];
        let path = beside.iter().find(|path| path.symlink_metadata().is_ok()).unwrap_or(&beside[0]);
        let signature = read_file(path).map_err(|cause| Problem::no_signature(path.display(), cause))?;
        document.verify(&signature, &options.keys)?;
    }
    document.seeds(options.chain_id, Now::system().unix())
}

/// With a key, a plain list is refused, or whoever can change a document could do away with its signature.
fn read_list(text: &str, options: &FetchOptions) -> Result<Vec<Seed>, Problem> {
    if options.keys.is_empty() { list::parse(text) } else { Err(Problem::PlainList) }
}

fn from_url(url: &str, options: &FetchOptions) -> Result<Vec<Seed>, Problem> {
    let client = http::Client::new(options.timeout);
    let text = uncommented(&client.get(url)?);
    if !document::is_json(&text) {
        return read_list(&text, options);
    }
    if options.keys.is_empty() {
        return Err(Problem::NoKey);
    }
    let document = document::Document::parse(&text)?;
    let beside = http::signature_url(url);
    document.verify(&client.get(&beside).map_err(|cause| Problem::no_signature(&beside, cause))?, &options.keys)?;
    document.seeds(options.chain_id, Now::system().unix())
}

/// Reads a file that the user names, which may be a pipe.
fn read_file(path: &Path) -> Result<String, Problem> {
    let file = std::fs::File::open(path).map_err(|error| Problem::unreadable(files::explain(path, error)));
    read_text(file?)
}

fn read_text(source: impl Read) -> Result<String, Problem> {
    let mut bytes = Vec::new();
    source.take(MAX_SOURCE_SIZE + 1).read_to_end(&mut bytes).map_err(Problem::unreadable)?;
    if bytes.len() as u64 > MAX_SOURCE_SIZE {
        return Err(Problem::TooLarge);
    }
    let text = decode_lossy(&bytes);
    NotText::check(uncommented(&text).lines().map(|line| line.split('#').next().unwrap_or_default()))?;
    Ok(text)
}

/// Empties the lines that are comments or Markdown fences. No address and no line of JSON starts as they do.
fn uncommented(text: &str) -> String {
    let is_fence =
        |line: &str| line.strip_prefix("```").is_some_and(|language| language.chars().all(char::is_alphabetic));
    let is_noise = |line: &str| line.starts_with('#') || line.starts_with("// ") || is_fence(line);
    text.lines().map(|line| if is_noise(line.trim()) { "" } else { line }).collect::<Vec<_>>().join("\n")
}

fn each_once(mut seeds: Vec<Seed>) -> Result<Vec<Seed>, Problem> {
    let mut seen = BTreeSet::new();
    seeds.retain(|seed| seen.insert(seed.addr.clone()));
    if seeds.len() > MAX_SEEDS_PER_SOURCE { Err(Problem::TooMany(seeds.len())) } else { Ok(seeds) }
}

impl FromStr for SeedSource {
    type Err = SeedError;

    /// Reads `http(s)://…`, `dns:NAME`, `dns://SERVER/NAME`, one or more addresses, or else a file's path.
    fn from_str(text: &str) -> Result<Self, SeedError> {
        let text = text.trim();
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        let source = match scheme.to_ascii_lowercase().as_str() {
            _ if text.is_empty() => Err(Problem::NotASource("it is empty")),
            "http" | "https" => http::check_url(text).map(|()| Self::Url(text.to_owned())),
            "dns" => rest.parse().map(Self::Dns),
            "file" => Ok(Self::File(rest.strip_prefix("//").unwrap_or(rest).into())),
            _ if rest.starts_with("//") => Err(Problem::NotASource("only http and https URLs are read")),
            _ if list::looks_like_addresses(text) && !Path::new(text).exists() => match list::parse_line(text) {
                Ok(addrs) if addrs.is_empty() => Err(Problem::NotASource("it is only a comment")),
                addrs => addrs.map(Self::Addrs).map_err(Problem::Address),
            },
            _ => Ok(Self::File(text.into())),
        };
        source.map_err(|problem| SeedError::new(text, problem))
    }
}

impl fmt::Display for SeedSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Url(url) => f.write_str(url),
            Self::Dns(name) => name.fmt(f),
            Self::Addrs(addrs) => f.write_str(&addrs.iter().map(PeerAddr::to_string).collect::<Vec<_>>().join(",")),
        }
    }
}
