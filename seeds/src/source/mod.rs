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
mod read;
mod seed;

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use animesh_guard::BoxFuture;
use animesh_wire::PeerAddr;

pub use self::dns::{DnsSeed, parse_name_server, to_zone};
pub use self::document::{SignedDocument, sign_document, to_document};
pub use self::error::{Problem, SeedError};
pub use self::key::{SeedsKey, SigningKey};
pub use self::list::to_list;
use self::read::{read_file, uncommented};
use self::seed::deduplicated;
pub use self::seed::{FetchOptions, Seed};
use crate::Now;

/// Where to get addresses from.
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
    pub fn fetch<'a>(&'a self, options: &'a FetchOptions) -> BoxFuture<'a, Result<Vec<Seed>, SeedError>> {
        Box::pin(self.read(options))
    }

    async fn read(&self, options: &FetchOptions) -> Result<Vec<Seed>, SeedError> {
        let seeds = match self {
            Self::Dns(name) => name.look_up(options).await,
            Self::Addrs(addrs) => Ok(addrs.iter().cloned().map(Seed::from).collect()),
            Self::File(path) => off_thread(path.clone(), options, |path, options| from_file(&path, options)).await,
            Self::Url(url) => off_thread(url.clone(), options, |url, options| from_url(&url, options)).await,
        };
        seeds.and_then(deduplicated).map_err(|problem| SeedError::new(self, problem))
    }

    /// Whether it can be read without the network, so that a fault in it is the operator's to fix before starting.
    pub fn is_local(&self) -> bool {
        matches!(self, Self::File(_) | Self::Addrs(_))
    }
}

/// Runs a blocking read on a thread of its own, which, unlike the runtime's, never holds up a shutdown.
async fn off_thread<T: Send + 'static>(
    source: T,
    options: &FetchOptions,
    read: fn(T, &FetchOptions) -> Result<Vec<Seed>, Problem>,
) -> Result<Vec<Seed>, Problem> {
    let ((done, outcome), options) = (tokio::sync::oneshot::channel(), options.clone());
    let thread = std::thread::Builder::new().name("seed-source".into());
    thread.spawn(move || done.send(read(source, &options))).map_err(Problem::unreadable)?;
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
    let text = uncommented(&http::get(url, options.timeout)?);
    if !document::is_json(&text) {
        return read_list(&text, options);
    }
    if options.keys.is_empty() {
        return Err(Problem::NoKey);
    }
    let document = document::Document::parse(&text)?;
    let beside = http::signature_url(url);
    document.verify(
        &http::get(&beside, options.timeout).map_err(|cause| Problem::no_signature(&beside, cause))?,
        &options.keys,
    )?;
    document.seeds(options.chain_id, Now::system().unix())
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
