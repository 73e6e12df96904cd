//! Calls to a running node's JSON-RPC. They go straight to its address, never through a proxy.

use std::path::{Path, PathBuf};
use std::time::Duration;

use animesh::data_dir::Running;
use animesh::{Hash, Header, Height, Status};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::failure::{Doing, Failure, Result};

/// The longest answer that is read: room for the largest MXP response, both in hex and as text in which every byte is
/// an escape. The largest gift and the largest blob take less.
const MAX_ANSWER: u64 = 8 * animesh_mxp::limits::MAX_PAYLOAD as u64 + (1 << 20);
/// JSON-RPC's code.
const NO_SUCH_METHOD: i64 = -32601;
/// How long a call may take, unless the node has work to do for it.
const PATIENCE: Duration = Duration::from_secs(60);

/// What the node made of one call: its result, or the sentence with which it refused.
pub type Answer<T> = Result<T, String>;

#[derive(Clone)]
pub struct Client {
    agent: ureq::Agent,
    dir: PathBuf,
    url: String,
    authorization: String,
    patience: Option<Duration>,
}

#[derive(Deserialize)]
struct Envelope {
    #[serde(default)]
    result: Value,
    error: Option<Refusal>,
}

#[derive(Deserialize)]
struct Refusal {
    #[serde(default)]
    code: i64,
    message: String,
}

/// The result of `chain.getBlockByNumber` and `chain.getBlockByHash`.
#[derive(Deserialize, serde::Serialize)]
pub struct BlockLists {
    pub header: Header,
    pub txids: Vec<Hash>,
    pub proofids: Vec<Hash>,
}

impl Client {
    pub fn new(node: Running) -> Self {
        let agent = ureq::Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false).build();
        let authorization = format!("Bearer {}", node.token);
        Self { agent: agent.into(), dir: node.dir, url: node.rpc_url, authorization, patience: Some(PATIENCE) }
    }

    /// The same node, for calls that take as long as they take.
    pub fn patient(self) -> Self {
        Self { patience: None, ..self }
    }

    /// The node's data directory.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// Calls `method`. If the node refuses, its sentence is the failure.
    pub fn call<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<T> {
        self.ask(method, params)?.map_err(Failure::Failed)
    }

    /// Calls `method`, and tells a refusal from a node that did not answer.
    pub fn ask<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<Answer<T>> {
        self.open(method, self.post(&request(method, 0, params))?)
    }

    /// Calls `method` once for each of `params`, in one request. The answers are in the same order.
    pub fn ask_each<T: DeserializeOwned>(&self, method: &str, params: Vec<Value>) -> Result<Vec<Answer<T>>> {
        let batch = params.into_iter().enumerate().map(|(id, params)| request(method, id, params)).collect();
        let envelopes: Vec<Envelope> = self.post(&Value::Array(batch))?;
        envelopes.into_iter().map(|envelope| self.open(method, envelope)).collect()
    }

    pub fn status(&self) -> Result<Status> {
        self.call("p2p.getStatus", json!([]))
    }

    pub fn head(&self) -> Result<Header> {
        self.call("chain.getHead", json!([]))
    }

    pub fn block_at(&self, height: Height) -> Result<Option<BlockLists>> {
        self.call("chain.getBlockByNumber", json!([height]))
    }

    fn post<T: DeserializeOwned>(&self, body: &Value) -> Result<T> {
        let request = self.agent.post(&self.url).config().timeout_global(self.patience).build();
        let request = request.header("authorization", &self.authorization).content_type("application/json");
        let text = request
            .send(body.to_string())
            .and_then(|mut response| response.body_mut().with_config().limit(MAX_ANSWER).read_to_string())
            .doing(format_args!("the node at {} did not answer", self.url))?;
        serde_json::from_str(&text).map_err(|_| {
            let start = text[..text.floor_char_boundary(200)].trim();
            Failure::Failed(format!("the node at {} answered {start:?}, which is not JSON-RPC", self.url))
        })
    }

    fn open<T: DeserializeOwned>(&self, method: &str, envelope: Envelope) -> Result<Answer<T>> {
        match envelope.error {
            Some(Refusal { code: NO_SUCH_METHOD, .. }) => Ok(Err(format!(
                "the node at {} lacks {method}, so it is of an earlier version; restart it with this one",
                self.url
            ))),
            Some(refusal) => Ok(Err(refusal.message)),
            None => serde_json::from_value(envelope.result)
                .map(Ok)
                .doing(format_args!("the node at {} may be of another version; its answer to {method}", self.url)),
        }
    }
}

fn request(method: &str, id: usize, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params})
}
