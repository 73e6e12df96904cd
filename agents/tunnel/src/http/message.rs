//! Requests, responses and their bodies.

use std::io::{self, ErrorKind};

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, Limited};
use hyper::StatusCode;
use hyper::header::{CONTENT_TYPE, HOST, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use tokio::io::{AsyncRead, AsyncWrite};

/// A body that is streamed.
pub type Body = UnsyncBoxBody<Bytes, hyper::Error>;
/// A request with such a body.
pub type Request = hyper::Request<Body>;
/// A response with such a body.
pub type Response = hyper::Response<Body>;

/// A socket or a substream. It is boxed, so that hyper is compiled once.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// A body that is all there.
pub fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed_unsync()
}

/// The whole of a body of up to `limit` bytes.
pub async fn collect(body: Body, limit: usize) -> io::Result<Bytes> {
    match Limited::new(body, limit).collect().await {
        Ok(whole) => Ok(whole.to_bytes()),
        Err(why) if why.is::<hyper::Error>() => Err(io::Error::other(format!("the response was cut short: {why}"))),
        Err(_) => Err(io::Error::other(format!("the response has more than {limit} bytes"))),
    }
}

/// The host that a request is for.
pub fn host(request: &Request) -> Option<&str> {
    let header = || request.headers().get(HOST).map(|host| host.to_str().unwrap_or_default());
    request.uri().authority().map(|authority| authority.as_str()).or_else(header)
}

/// The answer to a request that has failed: 403, 504 or 502, with the cause.
pub(super) fn failure(why: &io::Error) -> Response {
    let mut response = Response::new(full(format!("{why}\n")));
    *response.status_mut() = match why.kind() {
        ErrorKind::PermissionDenied => StatusCode::FORBIDDEN,
        ErrorKind::TimedOut => StatusCode::GATEWAY_TIMEOUT,
        _ => StatusCode::BAD_GATEWAY,
    };
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
