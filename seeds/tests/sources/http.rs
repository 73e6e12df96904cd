//! Lists and documents from a web server.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::time::Duration;

use animesh_seeds::{FetchOptions, MAX_VALIDITY, Now, Seed, SigningKey, sign_document, to_document};

use crate::{addrs, assert_refused};

const ADDR: &str = "/ip4/192.0.2.1/tcp/1";

/// Serves `pages`, and a few paths that misbehave. Returns the base URL.
fn serve(pages: Vec<(&'static str, String)>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let base = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        let mut held = Vec::new();
        for mut stream in listener.incoming().flatten() {
            let head: Vec<_> =
                BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
            let path = head.first().and_then(|line| line.split(' ').nth(1)).unwrap_or_default();
            let mut reply =
                |status: &str, body: &str| write!(stream, "HTTP/1.1 {status}\r\nConnection: close\r\n\r\n{body}");
            let _ = match (path, pages.iter().find(|(known, _)| *known == path)) {
                (_, Some((_, body))) => reply("200 OK", body),
                ("/moved", _) => reply("302 Found\r\nContent-Length: 0\r\nLocation: /list", ""),
                ("/loop", _) => reply("302 Found\r\nContent-Length: 0\r\nLocation: /loop", ""),
                ("/cut", _) => reply("200 OK\r\nContent-Length: 999", ADDR),
                ("/endless", _) => {
                    reply("200 OK", "").and_then(|()| (0..).try_for_each(|_| stream.write_all(&[b'#'; 65536])))
                }
                ("/stalls", _) => reply("200 OK", "# soon\n").map(|()| held.push(stream)),
                _ => reply("404 Not Found", ""),
            };
        }
    });
    base
}

#[tokio::test]
async fn a_list_is_fetched_within_bounds() {
    let base = serve(vec![("/list", format!("\u{feff}{ADDR}\r\n")), ("/page", "<!doctype html>".into())]);
    let get = async |path| addrs(&format!("{base}{path}"), &FetchOptions::default()).await;
    assert_eq!(get("/list").await.unwrap(), [ADDR]);
    assert_eq!(get("/moved").await.unwrap(), [ADDR]);
    assert_refused(get("/gone").await, "/gone: cannot read it: the server answered HTTP 404");
    assert_refused(get("/page").await, "/page, line 1");
    assert_refused(get("/loop").await, "redirects");
    assert_refused(get("/cut").await, "cannot read it");
    assert_refused(get("/endless").await, "too large");
    let hasty = FetchOptions { timeout: Duration::from_millis(200), ..FetchOptions::default() };
    assert_refused(addrs(&format!("{base}/stalls"), &hasty).await, "/stalls: cannot read it");
}

#[tokio::test]
async fn a_document_from_a_url_must_be_signed_by_the_given_key() {
    let (key, now) = (SigningKey::generate(), Now::system().unix());
    let document = to_document(
        &[Seed { addr: ADDR.parse().unwrap(), asn: None, weight: None, priority: None }],
        1337,
        now,
        MAX_VALIDITY,
    );
    let signature = sign_document("", document.as_bytes(), &key, now).unwrap().signature;
    let base = serve(vec![
        ("/s.json?v=1", document.clone()),
        ("/s.json.sig?v=1", signature),
        ("/unsigned.json", document),
        ("/list", ADDR.into()),
    ]);
    let get =
        async |path, keys| addrs(&format!("{base}{path}"), &FetchOptions { keys, ..FetchOptions::default() }).await;
    assert_eq!(get("/s.json?v=1", vec![key.public_key()]).await.unwrap(), [ADDR]);
    assert_refused(get("/s.json?v=1", vec![SigningKey::generate().public_key()]).await, "signature does not match");
    assert_refused(get("/s.json?v=1", vec![]).await, "the publisher's key");
    assert_refused(get("/unsigned.json", vec![key.public_key()]).await, "unsigned.json.sig is missing");
    assert_refused(get("/list", vec![key.public_key()]).await, "plain list");
}

#[tokio::test]
async fn https_refuses_a_certificate_that_nobody_vouches_for() {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let key = rustls::pki_types::PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    let config = rustls::ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![made.cert.der().clone()], key.into());
    let mut session = rustls::ServerConnection::new(config.unwrap().into()).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}/list", listener.local_addr().unwrap());
    std::thread::spawn(move || session.complete_io(&mut listener.accept()?.0));
    assert_refused(addrs(&url, &FetchOptions::default()).await, "certificate");
}
