//! Pairing through a server.

use animesh_mailbox::{PairError, Pairing};
use futures_util::SinkExt;
use serde_json::json;
use tokio_tungstenite::tungstenite::Message;

use crate::harness::{PATIENCE, Server, options, until};

/// The second side types the code with `typo` after it, and takes only an offer that is `wanted`.
async fn pair(server: &Server, typo: &str, wanted: &[u8]) -> (Result<Vec<u8>, PairError>, Result<(), PairError>) {
    let url = server.address.to_string().parse().unwrap();
    let mut a = Pairing::start(&url, None).await.unwrap();
    let mut b = Pairing::start(&url, Some(format!("{}{typo}", a.code()).parse().unwrap())).await.unwrap();
    let judge = |theirs: &[u8]| if theirs == wanted { Ok(()) } else { Err("unwanted".into()) };
    tokio::join!(a.swap(b"a", PATIENCE, |theirs| Ok(theirs.to_vec())), b.swap(b"b", PATIENCE, judge))
}

#[tokio::test]
async fn both_sides_succeed_or_neither() {
    let server = Server::plain().await;
    assert!(matches!(pair(&server, "\n", b"a").await, (Ok(theirs), Ok(())) if theirs == b"b"));
    assert!(matches!(pair(&server, "s", b"a").await, (Err(PairError::WrongCode), Err(PairError::WrongCode))));
    assert!(matches!(pair(&server, "", b"z").await, (Err(PairError::Rejected), Err(PairError::Unusable(_)))));
    until(|| server.moods() == json!({"happy": 1, "scary": 1, "errory": 1})).await;
}

#[tokio::test]
async fn a_server_s_refusal_is_shown_as_text() {
    let server = Server::start(None, options(|it| it.error = Some("closed\x1b[2J".into()))).await;
    let error = Pairing::start(&server.address.to_string().parse().unwrap(), None).await.err().unwrap();
    assert!(error.to_string().ends_with(r"refused: closed\u{1b}[2J"), "{error}");
}

/// Starts at a server that allocates `nameplate`, and says much that the protocol does not know.
async fn start_at_a_talkative_server(nameplate: &str) -> Result<Pairing, PairError> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = listener.local_addr().unwrap().to_string().parse().unwrap();
    let server = async {
        let mut socket = tokio_tungstenite::accept_async(listener.accept().await.unwrap().0).await.unwrap();
        for known in [
            json!({"type": "welcome", "welcome": {"motd": "hi", "new": 1}}),
            json!({"type": "allocated", "nameplate": nameplate, "new": 1}),
            json!({"type": "claimed", "mailbox": "m", "new": 1}),
        ] {
            for message in [json!({"type": "new"}), json!([]), known] {
                _ = socket.send(Message::binary(message.to_string())).await;
            }
        }
        socket
    };
    tokio::join!(Pairing::start(&url, None), server).0
}

#[tokio::test]
async fn a_server_puts_no_words_into_our_code() {
    assert!(matches!(start_at_a_talkative_server("7-any-words").await, Err(PairError::Refused { .. })));
}

#[tokio::test]
async fn what_a_server_adds_to_the_protocol_is_ignored() {
    let pairing = start_at_a_talkative_server("5").await.unwrap();
    assert!(pairing.code().to_string().starts_with("5-") && pairing.motd() == Some("hi"));
}
