//! The half of a proxy that faces the server: one connection, which is kept alive and made again when it has closed.

use std::error::Error;
use std::io;

use animesh_guard::BoxFuture;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use hyper::client::conn::{http1, http2};
use hyper::header::{CONTENT_LENGTH, HOST, HeaderValue, TRANSFER_ENCODING};
use hyper::rt::Executor;
use hyper::{Uri, Version};
use hyper_util::rt::TokioIo;
use tokio::sync::{Mutex, watch};

use super::message::{Body, Io, Request, Response, full};
use crate::limits::*;

/// Connects to a server.
pub trait Dial: Sync {
    /// A new connection.
    fn dial(&self) -> BoxFuture<'_, io::Result<Box<dyn Io>>>;
}

/// What one HTTP/2 connection may hold.
#[derive(Clone, Copy)]
pub struct Http2Limits {
    pub(super) streams: u32,
    pub(super) window: u32,
}

impl Http2Limits {
    /// For our own user, and for contacts.
    pub const TRUSTED: Self = Self { streams: MAX_HTTP2_STREAMS, window: HTTP2_WINDOW };
    /// For anyone else.
    pub const PUBLIC: Self = Self { streams: MAX_PUBLIC_HTTP2_STREAMS, window: PUBLIC_HTTP2_WINDOW };
    /// Bytes of each stream that wait to be sent: one frame.
    pub(super) const SEND_BUFFER: usize = 16 << 10;
}

/// Runs hyper's tasks until a guard is dropped.
#[derive(Clone)]
pub(super) struct Tasks(watch::Sender<()>);

impl Tasks {
    pub(super) fn new() -> (Self, watch::Receiver<()>) {
        let (sender, guard) = watch::channel(());
        (Self(sender), guard)
    }
}

impl<F: Future + Send + 'static> Executor<F> for Tasks {
    fn execute(&self, task: F) {
        let (guard, task) = (self.0.clone(), Box::pin(task));
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = task => {}
                () = guard.closed() => {}
            }
        });
    }
}

enum Sender {
    Http1(http1::SendRequest<Body>),
    Http2(http2::SendRequest<Body>),
}

/// The connection to a server for one client's requests. Dropping it closes that, also in the middle of a body.
pub struct Client {
    sender: Mutex<Option<Sender>>,
    limits: Http2Limits,
    tasks: Tasks,
    _guard: watch::Receiver<()>,
}

impl Client {
    /// One that has not connected yet.
    pub fn new(limits: Http2Limits) -> Self {
        let (tasks, _guard) = Tasks::new();
        Self { sender: Mutex::default(), limits, tasks, _guard }
    }

    /// Sends a request for `target`, a path and a query, at `host`.
    pub async fn send(
        &self,
        server: &dyn Dial,
        host: &str,
        target: &str,
        mut request: Request,
    ) -> io::Result<Response> {
        let uri = if request.version() == Version::HTTP_2 {
            request.headers_mut().remove(HOST);
            Uri::builder().scheme("http").authority(host)
        } else {
            *request.version_mut() = Version::HTTP_11;
            request.headers_mut().insert(HOST, host.parse().map_err(io::Error::other)?);
            // Unless it is told, hyper drops the streamed body of a GET.
            if request.body().size_hint().exact().is_none()
                && !request.body().is_end_stream()
                && !request.headers().contains_key(CONTENT_LENGTH)
            {
                request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
            Uri::builder()
        };
        *request.uri_mut() = uri.path_and_query(target).build().map_err(io::Error::other)?;
        loop {
            // A server may close a connection that was idle just as a request is sent on it.
            let (head, body) = request.into_parts();
            let copy = (head.method.is_idempotent() && body.is_end_stream()).then(|| head.clone());
            let mut slot = self.sender.lock().await;
            let is_reused = match &mut *slot {
                Some(Sender::Http1(sender)) => sender.ready().await.is_ok(),
                Some(Sender::Http2(sender)) => sender.ready().await.is_ok(),
                None => false,
            };
            let sender = match slot.take().filter(|_| is_reused) {
                Some(sender) => sender,
                None => self.handshake(server.dial().await?, head.version).await.map_err(|why| cause(&why))?,
            };
            let sending: BoxFuture<'_, _> = match slot.insert(sender) {
                Sender::Http1(sender) => Box::pin(sender.try_send_request(Request::from_parts(head, body))),
                Sender::Http2(sender) => Box::pin(sender.try_send_request(Request::from_parts(head, body))),
            };
            drop(slot);
            let mut error = match sending.await {
                Ok(response) => return Ok(response.map(BodyExt::boxed_unsync)),
                Err(error) => error,
            };
            let copy = copy.filter(|_| error.error().is_incomplete_message() || io_source(error.error()).is_some());
            match error.take_message().or(copy.map(|head| Request::from_parts(head, full("")))) {
                Some(again) if is_reused => request = again,
                _ => return Err(cause(error.error())),
            }
            *self.sender.lock().await = None;
        }
    }

    async fn handshake(&self, io: Box<dyn Io>, version: Version) -> hyper::Result<Sender> {
        if version == Version::HTTP_2 {
            let mut builder = http2::Builder::new(self.tasks.clone());
            builder.max_header_list_size(MAX_HEAD as u32).max_send_buf_size(Http2Limits::SEND_BUFFER);
            builder
                .initial_stream_window_size(self.limits.window)
                .initial_connection_window_size(4 * self.limits.window);
            let (sender, connection) = builder.handshake(TokioIo::new(io)).await?;
            self.tasks.execute(connection);
            return Ok(Sender::Http2(sender));
        }
        let mut builder = http1::Builder::new();
        builder
            .max_buf_size(MAX_HEAD)
            .max_header_size(MAX_HEAD)
            .max_headers(MAX_HEADERS)
            .preserve_header_case(true)
            .title_case_headers(true);
        let (sender, connection) = builder.handshake(TokioIo::new(io)).await?;
        self.tasks.execute(connection.with_upgrades());
        Ok(Sender::Http1(sender))
    }
}

fn sources(error: &hyper::Error) -> impl Iterator<Item = &(dyn Error + 'static)> {
    std::iter::successors(error.source(), |&error| error.source())
}

fn io_source(error: &hyper::Error) -> Option<&io::Error> {
    sources(error).find_map(|error| error.downcast_ref())
}

/// A substream's own reason is passed on as it is.
fn cause(error: &hyper::Error) -> io::Error {
    match io_source(error).filter(|why| why.get_ref().is_some()) {
        Some(why) => io::Error::new(why.kind(), why.to_string()),
        None => {
            io::Error::other(format!("the server gave no HTTP response: {}", sources(error).last().unwrap_or(error)))
        }
    }
}
