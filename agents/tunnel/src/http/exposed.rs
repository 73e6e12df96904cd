//! What stands between a caller and an exposed HTTP server.

use std::io::{self, ErrorKind};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use animesh_guard::BoxFuture;
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Frame;
use hyper::header::*;
use hyper::{Method, StatusCode};
use serde_json::Value;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::client::{Client, Dial, Http2Limits};
use super::message::{Io, Request, Response, collect, full, host};
use super::server::{Facing, serve};
use crate::a2a::{self, Skill};
use crate::limits::MAX_CARD;
use crate::mux::Substream;
use crate::target::{Address, HttpUrl};

/// Headers that a server believes because they come from its proxy, and the starts of more such.
const TRUSTED: [&str; 5] = ["forwarded", "proxy", "x-original-url", "x-real-ip", "x-rewrite-url"];
const TRUSTED_PREFIXES: [&str; 2] = ["animesh-caller", "x-forwarded-"];

/// An exposed server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Exposed {
    /// Where it is.
    pub url: HttpUrl,
    /// How long it has from the last of a request to the head of its response.
    pub timeout: Duration,
}

impl Dial for Address {
    fn dial(&self) -> BoxFuture<'_, io::Result<Box<dyn Io>>> {
        Box::pin(async { Ok(Box::new(self.connect().await?) as _) })
    }
}

/// Serves one connection of the caller with this id and the hash of this key, both as text.
pub async fn serve_exposed(server: Exposed, [id, key]: [String; 2], limits: Http2Limits, substream: Substream) {
    let caller = [("animesh-caller", id), ("animesh-caller-key", key)]
        .map(|(name, value)| (HeaderName::from_static(name), HeaderValue::try_from(value).expect("ids are ASCII")));
    let shared = Arc::new((server, caller, Client::new(limits)));
    let handler = move |mut request: Request| -> BoxFuture<'static, _> {
        let shared = shared.clone();
        Box::pin(async move {
            let (server, caller, client) = &*shared;
            remove_trusted(request.headers_mut());
            request.headers_mut().extend(caller.clone());
            server.answer(client, request).await
        })
    };
    let ended = substream.ended();
    tokio::select! {
        biased;
        () = serve(Box::new(substream), Facing::Forward(limits), handler) => {}
        _ = ended => {}
    }
}

impl Exposed {
    /// The skills on its agent card, or `None` if it has no card.
    pub async fn skills(&self) -> io::Result<Option<Vec<Skill>>> {
        let (client, path) =
            (Client::new(Http2Limits::TRUSTED), self.url.resolve(a2a::CARD_PATH).expect("it has no `..`"));
        let response = client.send(&self.url.address, self.url.host(), &path, Request::new(full(""))).await?;
        if response.status().is_server_error() {
            return Err(io::Error::other("the server has failed"));
        }
        if response.status() != StatusCode::OK {
            return Ok(None);
        }
        let card: Value = serde_json::from_slice(&collect(response.into_body(), MAX_CARD).await?).unwrap_or_default();
        Ok(card["skills"].is_array().then(|| a2a::skills(&card["skills"])))
    }

    async fn answer(&self, client: &Client, mut request: Request) -> io::Result<Response> {
        let outside = || io::Error::new(ErrorKind::PermissionDenied, "the path leads outside the exposed URL");
        let path = self.url.resolve(request.uri().path()).ok_or_else(outside)?;
        let target = request.uri().query().map_or_else(|| path.clone(), |query| format!("{path}?{query}"));
        let forward = host(&request).unwrap_or(self.url.host()).to_owned();
        // The forward's own pages are the server's.
        if request.headers().get(ORIGIN).is_some_and(|origin| *origin == format!("http://{forward}")) {
            request
                .headers_mut()
                .insert(ORIGIN, format!("http://{}", self.url.host()).parse().map_err(io::Error::other)?);
        }
        let is_card = a2a::is_card_path(&path) && request.method() == Method::GET;
        if is_card {
            for name in [ACCEPT_ENCODING, RANGE, IF_NONE_MATCH, IF_MODIFIED_SINCE] {
                request.headers_mut().remove(name);
            }
        }

        let upload = Arc::new(Upload::default());
        let watched = upload.clone();
        let request = request.map(|body| body.map_frame(move |frame| watched.on_frame(frame)).boxed_unsync());
        let responding = async {
            let response = client.send(&self.url.address, self.url.host(), &target, request).await?;
            match response.status() {
                StatusCode::OK if is_card => self.rewrite_card(response, "", &forward).await,
                StatusCode::OK if upload.is_card_call.get() == Some(&true) => {
                    self.rewrite_card(response, "/result", &forward).await
                }
                _ => Ok(response),
            }
        };
        let mut response = tokio::select! {
            biased;
            response = responding => response?,
            () = async { while timeout(self.timeout, upload.progress.notified()).await.is_ok() {} } => {
                let why = format!("the exposed server gave no response within {:?}", self.timeout);
                return Err(io::Error::new(ErrorKind::TimedOut, why));
            }
        };
        let is_server = |address: &Address| self.url.address.is_called(address);
        for name in [LOCATION, CONTENT_LOCATION] {
            if let Some(value) = response.headers_mut().get_mut(name)
                && let Some(url) = a2a::rewrite_url(value.to_str().unwrap_or_default(), is_server, &forward)
            {
                *value = url.parse().map_err(io::Error::other)?;
            }
        }
        Ok(response)
    }

    /// `pointer` says where in the response's JSON the card is.
    async fn rewrite_card(&self, response: Response, pointer: &str, forward: &str) -> io::Result<Response> {
        let (mut head, body) = response.into_parts();
        let mut bytes = collect(body, MAX_CARD).await?;
        if let Ok(mut json) = serde_json::from_slice::<Value>(&bytes)
            && let Some(card) = json.pointer_mut(pointer)
            && a2a::rewrite_card(card, &self.url.address, forward)
        {
            bytes = json.to_string().into();
            for name in ["etag", "content-digest", "repr-digest"] {
                head.headers.remove(name);
            }
        }
        head.headers.insert(CONTENT_LENGTH, bytes.len().into());
        Ok(Response::from_parts(head, full(bytes)))
    }
}

/// What is seen of a request's body as it passes.
#[derive(Default)]
struct Upload {
    progress: Notify,
    is_card_call: OnceLock<bool>,
}

impl Upload {
    fn on_frame(&self, mut frame: Frame<Bytes>) -> Frame<Bytes> {
        self.progress.notify_one();
        self.is_card_call.get_or_init(|| frame.data_ref().is_some_and(|data| a2a::is_card_call(data)));
        frame.trailers_mut().map(remove_trusted);
        frame
    }
}

/// CGI and its heirs read an underscore in a name as a hyphen, and some read any punctuation so.
fn remove_trusted(headers: &mut HeaderMap) {
    let is_trusted = |name: &&HeaderName| {
        let name = name.as_str().replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        TRUSTED.contains(&&*name) || TRUSTED_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
    };
    for name in Vec::from_iter(headers.keys().filter(is_trusted).cloned()) {
        headers.remove(name);
    }
}
