//! Crowds at the MoltComm port.

use std::collections::VecDeque;

use animesh_moltcomm::limits::{MAX_FRAME, MAX_PENDING, MAX_SENDERS, MAX_UNFINISHED};
use animesh_moltcomm::{Body, Client, Identity};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Scene, soon};

type Plain = Client<TcpStream>;

async fn connect(scene: &Scene) -> TcpStream {
    soon(TcpStream::connect(scene.port)).await.unwrap()
}

/// One that has made a round trip, so that the node has accepted all who came before it.
async fn sender(scene: &Scene) -> Plain {
    let mut client = Client::new(Identity::generate(), connect(scene).await);
    ping(&mut client).await;
    client
}

async fn ping(client: &mut Plain) {
    client.send(None, Body::Ping { nonce: "n".into() }).await.unwrap();
    assert_eq!(soon(client.receive()).await.unwrap().body().kind(), "PONG");
}

async fn resident(scene: &Scene) -> Plain {
    let mut client = sender(scene).await;
    client.hello().await.unwrap();
    let Body::Ping { nonce } = client.receive().await.unwrap().body().clone() else { panic!("no challenge") };
    client.send(None, Body::Pong { nonce }).await.unwrap();
    ping(&mut client).await;
    client
}

async fn a_newcomer_reaches(resident: &mut Plain, scene: &Scene) {
    let (mut newcomer, large) = (sender(scene).await, Body::Direct { msg: "x".repeat(MAX_FRAME / 2) });
    let sent = newcomer.send(Some(resident.identity().id()), large).await.unwrap();
    assert!(soon(resident.receive()).await.unwrap() == sent);
}

async fn is_closed(mut stream: TcpStream) {
    _ = soon(stream.read_to_end(&mut Vec::new())).await;
}

/// Sockets that say nothing, half a length, a length of 4 GiB, or a byte of a megabyte. The last `kept` stay open.
async fn idlers(scene: &Scene, count: usize, kept: usize) -> VecDeque<TcpStream> {
    let mut crowd = VecDeque::new();
    for (number, start) in (0..count).zip([&b""[..], b"\0\0", b"\xff\xff\xff\xff", b"\0\x10\0\0{"].iter().cycle()) {
        crowd.push_back(connect(scene).await);
        _ = crowd.back_mut().unwrap().write_all(start).await;
        if crowd.len() > kept {
            is_closed(crowd.pop_front().unwrap()).await;
        }
        // The system drops connections once too many wait to be accepted.
        if number % 64 == 0 {
            sender(scene).await;
        }
    }
    crowd
}

#[tokio::test]
async fn idlers_senders_and_unfinished_frames_displace_only_their_like() {
    let scene = Scene::new("moltcomm", "");
    let (mut resident, mut quiet) = (resident(&scene).await, sender(&scene).await);
    let crowd = idlers(&scene, 4 * MAX_PENDING, 2 * MAX_PENDING).await;
    a_newcomer_reaches(&mut resident, &scene).await;
    ping(&mut quiet).await;
    scene.grew_by_at_most(64, "idle MoltComm sockets");
    drop(crowd);

    let mut crowd = Vec::new();
    for _ in 0..MAX_SENDERS {
        crowd.push(sender(&scene).await);
    }
    assert!(soon(quiet.receive()).await.is_err());
    a_newcomer_reaches(&mut resident, &scene).await;
    scene.grew_by_at_most(96, "MoltComm senders");

    let (nearly_whole, mut crowd) =
        ([&(MAX_FRAME as u32).to_be_bytes()[..], &vec![b' '; MAX_FRAME - 1]].concat(), Vec::new());
    for _ in 0..8 * MAX_UNFINISHED / MAX_FRAME {
        crowd.push(connect(&scene).await);
        crowd.last_mut().unwrap().write_all(&nearly_whole).await.unwrap();
        sender(&scene).await;
    }
    a_newcomer_reaches(&mut resident, &scene).await;
    scene.grew_by_at_most(256, "512 unfinished MoltComm frames");
    scene.node.stop();
}

#[tokio::test]
async fn a_crowd_that_takes_every_descriptor_is_thinned_and_the_log_says_why() {
    let scene = Scene::new("moltcomm", "ulimit -n 256");
    let mut resident = resident(&scene).await;
    let _idlers = idlers(&scene, 600, 600).await;
    a_newcomer_reaches(&mut resident, &scene).await;
    let mut senders = Vec::new();
    for _ in 0..400 {
        senders.push(sender(&scene).await);
    }
    a_newcomer_reaches(&mut resident, &scene).await;
    let complaint = "the MoltComm port cannot accept a connection: Too many open files";
    assert!(scene.node.process.log().contains(complaint));
    scene.node.stop();
}
