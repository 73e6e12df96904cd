//! A blocking client of a node on this machine. Calls go straight to its address, never through a proxy.

use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::{self, ClientRequestBuilder, Message, WebSocket, http::Uri};

use crate::api::{CallResult, FindAgents, FoundAgents, Method, RpcError, SearchAgents};

/// The longest response that is read: room for the largest MXP response, both in hex and as text in which every byte
/// is an escape. The largest gift and the largest blob take less.
const MAX_RESPONSE: u64 = 8 * animesh_mxp::limits::MAX_PAYLOAD as u64 + (1 << 20);
/// How long a call may take, unless the node has work to do for it.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Why a call gave no result.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum ClientError {
    #[error("the node at {url} did not answer: {source}")]
    NoResponse { url: String, source: ureq::Error },
    #[error("the node at {url} answered {start:?}, which is not JSON-RPC")]
    NotJsonRpc { url: String, start: String },
    #[error("the node at {url} may be of another version; its answer to {method}: {source}")]
    BadResult { url: String, method: &'static str, source: serde_json::Error },
    #[error(transparent)]
    Refused(#[from] RpcError),
}

type Result<T> = std::result::Result<T, ClientError>;

/// The way to one node.
#[derive(Clone)]
pub struct Client {
    agent: ureq::Agent,
    dir: PathBuf,
    url: String,
    authorization: String,
    timeout: Option<Duration>,
}

#[derive(Deserialize)]
struct Response {
    #[serde(default)]
    result: Value,
    error: Option<RpcError>,
}

impl Client {
    /// A client of the node that runs in the data directory `dir`.
    pub fn new(dir: PathBuf, url: String, token: &str) -> Self {
        let agent = ureq::Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false).build();
        Self { agent: agent.into(), dir, url, authorization: format!("Bearer {token}"), timeout: Some(TIMEOUT) }
    }

    /// The same node, for calls that take as long as they take.
    pub fn without_timeout(self) -> Self {
        Self { timeout: None, ..self }
    }

    /// The node's data directory.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Where calls are sent.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Makes a call.
    pub fn call<M: Method<Response: DeserializeOwned>>(&self, request: M) -> Result<M::Response> {
        Ok(self.try_call(request)??)
    }

    /// Makes a call that a node of an earlier release may not know, which gives `None`.
    pub(crate) fn call_if_known<M: Method<Response: DeserializeOwned>>(
        &self,
        request: M,
    ) -> Result<Option<M::Response>> {
        match self.try_call(request)? {
            Err(RpcError { code: RpcError::NO_SUCH_METHOD, .. }) => Ok(None),
            response => Ok(Some(response?)),
        }
    }

    /// Searches the directory, also of a node that has only `agent.find`.
    pub fn search_agents(&self, search: SearchAgents) -> Result<FoundAgents> {
        if let Some(found) = self.call_if_known(search.clone())? {
            return Ok(found);
        }
        Ok(FoundAgents {
            agents: self.call(FindAgents { id: search.id, capability: search.capability })?,
            partial: false,
        })
    }

    /// Makes a call, and keeps the node's refusal apart from a failure after which the outcome is unknown.
    pub fn try_call<M: Method<Response: DeserializeOwned>>(&self, request: M) -> Result<CallResult<M::Response>> {
        let method = M::SIGNATURE.name;
        self.decode(method, self.post(&encode(method, 0, request.into_params()))?)
    }

    /// [`try_call`](Self::try_call) on a blocking thread. The call is made even if the future is dropped.
    pub async fn try_call_async<M: Method<Response: DeserializeOwned>>(
        &self,
        request: M,
    ) -> Result<CallResult<M::Response>> {
        let method = M::SIGNATURE.name;
        self.decode(method, self.clone().post_async(encode(method, 0, request.into_params())).await?)
    }

    /// Makes several calls in one request. The results are in the same order.
    pub fn batch<M: Method<Response: DeserializeOwned>>(
        &self,
        requests: impl IntoIterator<Item = M>,
    ) -> Result<Vec<CallResult<M::Response>>> {
        let method = M::SIGNATURE.name;
        let calls = requests.into_iter().enumerate().map(|(id, request)| encode(method, id, request.into_params()));
        let responses: Vec<Response> = self.post(&calls.collect())?;
        responses.into_iter().map(|response| self.decode(method, response)).collect()
    }

    /// Opens a WebSocket whose further messages are the events of one subscription.
    pub(crate) fn subscribe(&self, params: Value) -> Result<WebSocket<TcpStream>> {
        let open = || -> std::result::Result<_, Box<dyn std::error::Error + Send + Sync>> {
            let uri: Uri = self.url.parse()?;
            let host = uri.authority().ok_or("it has no host")?.as_str();
            let stream = TcpStream::connect(host)?;
            stream.set_read_timeout(Some(TIMEOUT))?;
            let request = ClientRequestBuilder::new(format!("ws://{host}/ws").parse()?);
            let (mut socket, _) =
                tungstenite::client(request.with_header("authorization", &self.authorization), stream)?;
            let call = json!({"jsonrpc": "2.0", "id": 0, "method": "subscribe", "params": params});
            socket.send(Message::text(call.to_string()))?;
            let response = serde_json::from_slice(&socket.read()?.into_data())?;
            socket.get_ref().set_read_timeout(None)?;
            Ok((socket, response))
        };
        let lost = |why| ClientError::NoResponse { url: self.url.clone(), source: ureq::Error::Other(why) };
        let (socket, response) = open().map_err(lost)?;
        self.decode::<String>("subscribe", response)??;
        Ok(socket)
    }

    async fn post_async(self, body: Value) -> Result<Response> {
        let url = self.url.clone();
        let response = tokio::task::spawn_blocking(move || self.post(&body)).await;
        response.map_err(|why| ClientError::NoResponse { url, source: ureq::Error::Io(why.into()) })?
    }

    fn post<T: DeserializeOwned>(&self, body: &Value) -> Result<T> {
        let request = self.agent.post(&self.url).config().timeout_global(self.timeout).build();
        let request = request.header("authorization", &self.authorization).content_type("application/json");
        let text = request
            .send(body.to_string())
            .and_then(|mut response| response.body_mut().with_config().limit(MAX_RESPONSE).read_to_string())
            .map_err(|source| ClientError::NoResponse { url: self.url.clone(), source })?;
        serde_json::from_str(&text).map_err(|_| ClientError::NotJsonRpc {
            url: self.url.clone(),
            start: text[..text.floor_char_boundary(200)].trim().into(),
        })
    }

    fn decode<T: DeserializeOwned>(&self, method: &'static str, response: Response) -> Result<CallResult<T>> {
        let url = &self.url;
        match response.error {
            Some(RpcError { code: code @ RpcError::NO_SUCH_METHOD, .. }) => {
                let why = "so it is of an earlier version; restart it with this one";
                Ok(Err(RpcError::new(code, format!("the node at {url} lacks {method}, {why}"))))
            }
            Some(error) => Ok(Err(error)),
            None => T::deserialize(response.result).map(Ok).map_err(|source| ClientError::BadResult {
                url: url.clone(),
                method,
                source,
            }),
        }
    }
}

fn encode(method: &str, id: usize, params: Vec<Value>) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params})
}
