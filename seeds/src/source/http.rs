//! One bounded GET. Certificates are checked against the system's roots, and HTTPS is never redirected to HTTP.

use std::sync::Arc;
use std::time::Duration;

use ureq::http::Uri;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use super::Problem;
use super::read::read_text;
use crate::limits::MAX_REDIRECTS;

pub(super) fn check_url(text: &str) -> Result<(), Problem> {
    let has_host = text.parse::<Uri>().is_ok_and(|uri| uri.host().is_some_and(|host| !host.is_empty()));
    has_host.then_some(()).ok_or(Problem::NotASource("the URL is malformed"))
}

/// The URL of the signature beside a document.
pub(super) fn signature_url(url: &str) -> String {
    let (path, query) = url.split_at(url.find(['?', '#']).unwrap_or(url.len()));
    format!("{path}.sig{query}")
}

pub(super) fn get(url: &str, timeout: Duration) -> Result<String, Problem> {
    let uri: Uri = url.parse().map_err(Problem::unreadable)?;
    let roots = rustls_native_certs::load_native_certs().certs;
    let roots = roots.iter().map(|der| Certificate::from_der(der).to_owned()).collect();
    let tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
        .root_certs(RootCerts::Specific(Arc::new(roots)));
    let mut config = ureq::Agent::config_builder()
        .tls_config(tls.build())
        .https_only(uri.scheme_str() == Some("https"))
        .max_redirects(MAX_REDIRECTS)
        .timeout_global(Some(timeout))
        .user_agent(concat!("animesh/", env!("CARGO_PKG_VERSION")));
    if uri.host().is_some_and(is_this_machine) {
        // A proxy's loopback is not ours.
        config = config.proxy(None);
    }
    let response = config.build().new_agent().get(uri).call().map_err(|error| explain(error, timeout))?;
    read_text(response.into_body().into_reader())
}

fn explain(error: ureq::Error, timeout: Duration) -> Problem {
    match error {
        ureq::Error::StatusCode(code) => Problem::unreadable(format_args!("the server answered HTTP {code}")),
        ureq::Error::Timeout(_) => Problem::unreadable(format_args!("no answer within {timeout:?}")),
        ureq::Error::Io(error) => Problem::unreadable(error),
        error => Problem::unreadable(error),
    }
}

fn is_this_machine(host: &str) -> bool {
    let ip = host.trim_matches(['[', ']']).parse::<std::net::IpAddr>();
    host.eq_ignore_ascii_case("localhost") || ip.is_ok_and(|ip| ip.is_loopback())
}
