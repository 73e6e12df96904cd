//! A MoltComm relay with three clients, which send signed messages in any order, and frames of any bytes.
//!
//! All that the relay writes is a whole frame with a true signature. A DIRECT reaches only a connection that has
//! spoken as its addressee, and every connection ends once its client has hung up.

use std::time::Duration;

use animesh_moltcomm::{Body, Identity, Message, Server};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::time::{sleep, timeout};

use crate::document;
use crate::input::Input;
use crate::moltcomm::{KEYS, signed};
use crate::samples::{noise, on_a_paused_clock};

struct Client {
    stream: DuplexStream,
    heard: Vec<u8>,
    /// The last id or nonce that came, which may be answered.
    echo: String,
    has_spoken_as: [bool; 2],
}

pub fn run(input: &mut Input) {
    on_a_paused_clock(async {
        let station = Server::new(Identity::from_seed(&[9; 32]), None);
        let join = |place: usize| {
            let (stream, far) = duplex(1 << 20);
            station.serve_client(far, ([8, 8, 8, place as u8], 1).into());
            Client { stream, heard: Vec::new(), echo: "none".into(), has_spoken_as: [false; 2] }
        };
        let mut clients = [0, 1, 2].map(join);
        for _ in 0..40 {
            let place = input.below(clients.len());
            match input.below(16) {
                _ if input.is_empty() => break,
                0 => clients[place] = join(place),
                1 => sleep(input.pause()).await,
                2 => _ = clients[place].stream.write_all(input.record()).await,
                _ => clients[place].speak(input).await,
            }
            sleep(Duration::from_millis(1)).await;
            for client in &mut clients {
                client.listen().await;
            }
        }
        for mut client in clients {
            _ = client.stream.shutdown().await;
            _ = client.stream.read_to_end(&mut client.heard).await;
        }
        station.stop();
    });
}

impl Client {
    async fn speak(&mut self, input: &mut Input<'_>) {
        let (speaker, to, echo) =
            (input.below(2), input.pick(&[None, Some(KEYS[0].id()), Some(KEYS[1].id())]), self.echo.clone());
        let body = match input.below(8) {
            0 => Body::hello(&KEYS[speaker], vec!["tcp://8.8.8.8:1".into()]),
            1 => Body::Pong { nonce: echo },
            2 => Body::Ping { nonce: echo },
            3 => Body::Peers { n: Some(input.number()) },
            4 => Body::Ack { reference: echo },
            5 => Body::Error { reference: Some(echo), code: "REPLAY".into(), detail: None },
            _ => Body::Direct { msg: "hello".into() },
        };
        let message = Message::sign(&KEYS[speaker], input.byte().to_string(), to, animesh_guard::unix_ms(), body);
        let mut json = message.to_json();
        if input.below(4) == 1 {
            let edited = document::edited_json(&serde_json::to_value(&message).unwrap(), input);
            json = signed(edited.clone()).unwrap_or_else(|| edited.to_string().into());
        }
        self.has_spoken_as[speaker] = true;
        _ = self.stream.write_all(&[&(json.len() as u32).to_be_bytes(), &json[..]].concat()).await;
    }

    async fn listen(&mut self) {
        while let Ok(Ok(1..)) = timeout(Duration::ZERO, self.stream.read_buf(&mut self.heard)).await {}
        let mut rest = &self.heard[..];
        while let Some((length, after)) = rest.split_first_chunk() {
            let (json, after) = after.split_at(u32::from_be_bytes(*length) as usize);
            let message = Message::verify(json, animesh_guard::unix_ms()).expect("the relay has written a bad message");
            match message.body() {
                Body::Ping { nonce } => self.echo = nonce.clone(),
                Body::Direct { .. } => {
                    let addressee = KEYS.iter().position(|key| Some(key.id()) == message.to());
                    assert!(addressee.is_some_and(|it| self.has_spoken_as[it]), "a DIRECT has gone astray");
                    self.echo = message.id().into();
                }
                _ => {}
            }
            rest = after;
        }
        self.heard.clear();
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let register = |n| [n, 9, n, 0, 0, 1, 0, n, 9, n, 0, 1, 2, 0];
    let start = [&register(0)[..], &register(1), &[0, 9, 0, 2, 7, 3, 0, 1, 9, 1, 1, 4, 4, 0]].concat();
    noise().into_iter().take(8).map(|script| [&start[..], &script].concat()).collect()
}
