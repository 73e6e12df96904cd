//! HTTP responses. Each is whole before it is sent.

use std::fmt::Display;

use bytes::Bytes;
use http_body_util::Full;
use hyper::StatusCode;
use hyper::header::{CONTENT_TYPE, HeaderName};

pub(super) type Response = hyper::Response<Full<Bytes>>;

pub(super) fn respond(status: StatusCode, headers: &[(HeaderName, &str)], body: Bytes) -> Response {
    let head = headers.iter().fold(hyper::Response::builder(), |head, (name, value)| head.header(name, *value));
    head.status(status).body(Full::new(body)).expect("our headers are valid")
}

/// One line of plain text.
pub(super) fn text(status: StatusCode, line: impl Display) -> Response {
    respond(status, &[(CONTENT_TYPE, "text/plain; charset=utf-8")], format!("{line}\n").into())
}
