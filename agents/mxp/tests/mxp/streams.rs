//! Streams: whole, paced by their reader, or visibly cut short.

use std::pin::pin;
use std::task::Poll;

use animesh_mxp::limits::{CHUNK, WINDOW};
use animesh_mxp::*;

use crate::harness::{Site, next_call, soon, with};

async fn next_stream(agent: &Client) -> (StreamReceiver, Option<StreamSender>) {
    let Ok(Incoming::Stream { receiver, sender, .. }) = soon(agent.next()).await else { panic!("no stream came") };
    (receiver, sender)
}

async fn collect(mut receiver: StreamReceiver) -> Result<Vec<u8>, Fault> {
    let mut all = Vec::new();
    while let Some(chunk) = soon(receiver.next()).await? {
        all.extend(chunk.data);
    }
    Ok(all)
}

#[tokio::test]
async fn a_reader_that_stops_holds_up_its_stream_and_nothing_else() {
    let site = Site::new();
    let ((agent, id), caller) = (site.agent().await, site.client().await);
    let data = Vec::from_iter((0..3 * WINDOW * CHUNK).map(|n| (n % 251) as u8));
    let (mut sender, _) = caller.open_stream(id, Direction::OneWay, Options::default()).await.unwrap();
    let (receiver, back) = next_stream(&agent).await;
    assert!(back.is_none());
    let mut sending = pin!(async {
        sender.send(&data).await?;
        sender.finish().await
    });
    for _ in 0..4 {
        assert!(std::future::poll_fn(|cx| Poll::Ready(sending.as_mut().poll(cx))).await.is_pending());
        tokio::join!(caller.call(id, b""), async { next_call(&agent).await.respond(b"") }).0.unwrap();
    }
    assert_eq!(site.hub.stats().waiting, WINDOW);
    let (sent, received) = tokio::join!(sending, collect(receiver));
    assert!(sent.is_ok() && received.unwrap() == data);
    assert_eq!((site.hub.stats().streams, site.hub.stats().waiting), (0, 0));
}

#[tokio::test]
async fn each_direction_is_closed_by_itself() {
    let site = Site::new();
    let ((agent, id), caller) = (site.agent().await, site.client().await);
    let (mut sender, receiver) = caller.open_stream(id, Direction::BothWays, with(Flags::COMPRESSED)).await.unwrap();
    let asking = async {
        sender.send(b"question").await.unwrap();
        sender.finish().await.unwrap();
        collect(receiver.unwrap()).await.unwrap()
    };
    let answering = async {
        let (receiver, Some(mut sender)) = next_stream(&agent).await else { panic!("it goes one way") };
        sender.send(&collect(receiver).await.unwrap().to_ascii_uppercase()).await.unwrap();
        sender.finish().await.unwrap();
    };
    assert_eq!(tokio::join!(asking, answering).0, b"QUESTION");
    assert_eq!(site.hub.stats().streams, 0);
}

#[tokio::test]
async fn a_stream_that_is_cut_short_fails_on_the_other_side() {
    let site = Site::new();
    let ((agent, id), caller) = (site.agent().await, site.client().await);
    let open = async |id| caller.open_stream(id, Direction::OneWay, Options::default()).await.unwrap().0;
    assert_eq!(soon(open(random_id()).await.finish()).await.unwrap_err().code, Code::NOT_FOUND);

    drop(open(id).await);
    assert_eq!(collect(next_stream(&agent).await.0).await.unwrap_err().code, Code::FAILED);

    let refusing = async { drop(next_stream(&agent).await) };
    assert_eq!(tokio::join!(soon(open(id).await.finish()), refusing).0.unwrap_err().code, Code::FAILED);

    let (_sender, (receiver, _)) = (open(id).await, next_stream(&agent).await);
    caller.close().await;
    assert_eq!(collect(receiver).await.unwrap_err().code, Code::AGENT_GONE);
    assert_eq!((site.hub.stats().streams, site.hub.stats().waiting), (0, 0));
}
