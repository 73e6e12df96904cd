//! Every kind of seed source, read from files and from servers that the tests start on loopback.

mod dns;
mod documents;
mod http;
mod lists;

use animesh_seeds::{FetchOptions, SeedError, SeedSource};

const ID: &str = "abababababababababababababababababababababababababababababababab";

/// The addresses that `source` yields, as text.
async fn addrs(source: &str, options: &FetchOptions) -> Result<Vec<String>, SeedError> {
    let seeds = source.parse::<SeedSource>()?.fetch(options).await?;
    Ok(seeds.iter().map(|seed| seed.addr.to_string()).collect())
}

/// The same for a file named `seeds.txt` with this content.
async fn addrs_in(content: impl AsRef<[u8]>, options: &FetchOptions) -> Result<Vec<String>, SeedError> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("seeds.txt");
    std::fs::write(&path, content).unwrap();
    addrs(path.to_str().unwrap(), options).await
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, SeedError>, words: &str) {
    let error = result.unwrap_err().to_string();
    assert!(error.contains(words), "{error}");
}
