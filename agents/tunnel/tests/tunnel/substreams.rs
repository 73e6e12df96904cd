use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use animesh_tunnel::limits::*;
use animesh_tunnel::mux::{Role, Session, Substream, UnreadBytes};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

/// Both ends of a session.
pub struct Pair {
    pub opener: Session,
    acceptor: Session,
    accepted: mpsc::UnboundedReceiver<Substream>,
    unread: UnreadBytes,
}

impl Pair {
    pub fn new() -> Self {
        let ((near, far), (sender, accepted), unread) =
            (tokio::io::duplex(64 << 10), mpsc::unbounded_channel(), UnreadBytes::default());
        let (opener, driver) = Session::new(Role::Opener, UnreadBytes::default());
        tokio::spawn(driver.run(near, IDLE_TIMEOUT, |_, _| panic!("the acceptor opens nothing")));
        let (acceptor, driver) = Session::new(Role::Acceptor, unread.clone());
        tokio::spawn(driver.run(far, IDLE_TIMEOUT, move |_, substream| sender.send(substream).unwrap()));
        Self { opener, acceptor, accepted, unread }
    }

    pub async fn open(&mut self) -> (Substream, Substream) {
        (self.opener.open("").unwrap(), self.accepted.recv().await.unwrap())
    }
}

pub fn random(size: usize, seed: u64) -> Vec<u8> {
    let mut data = vec![0; size];
    StdRng::seed_from_u64(seed).fill_bytes(&mut data);
    data
}

/// Writes until the writer has to wait, and counts the bytes.
async fn fill(writer: &mut Substream) -> usize {
    let mut written = 0;
    while let Ok(Ok(more)) = timeout(Duration::from_secs(1), writer.write(&[7; MAX_FRAME])).await {
        written += more;
    }
    written
}

#[tokio::test(start_paused = true)]
async fn stalled_substreams_hold_their_first_window_and_hold_up_no_other() {
    let (mut pair, mut stalled, data) = (Pair::new(), Vec::new(), random(20 << 20, 1));
    for _ in 0..100 {
        let (mut near, far) = pair.open().await;
        assert!((INITIAL_WINDOW - 1024..=INITIAL_WINDOW).contains(&fill(&mut near).await));
        stalled.push((near, far));
    }
    let ((mut near, mut far), mut arrived) = (pair.open().await, Vec::new());
    let write = async { near.write_all(&data).await.and(near.shutdown().await) };
    tokio::try_join!(write, far.read_to_end(&mut arrived)).unwrap();
    assert!(arrived == data);
    far.write_all(b"still open this way").await.unwrap();
    near.read_exact(&mut [0; 19]).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_window_grows_while_its_reader_keeps_up_and_its_bytes_are_given_back() {
    let mut pair = Pair::new();
    let ((mut near, mut far), mut window) = (pair.open().await, 0);
    for _ in 0..10 {
        window = fill(&mut near).await;
        far.read_exact(&mut vec![0; window]).await.unwrap();
    }
    assert!((MAX_WINDOW / 2..=MAX_WINDOW).contains(&window), "{window}");
    fill(&mut near).await;
    assert!(pair.unread.get() > MAX_WINDOW / 2);
    drop(far);
    assert_eq!(pair.unread.get(), 0);
}

#[tokio::test(start_paused = true)]
async fn only_a_finish_reads_as_a_clean_end_and_what_came_before_is_read_first() {
    let mut pair = Pair::new();
    let why = io::Error::new(ErrorKind::PermissionDenied, "no\x1b more");
    for (ending, expected) in
        [("finish", None), ("drop", Some(ErrorKind::ConnectionReset)), ("reset", Some(why.kind()))]
    {
        let (mut near, mut far) = pair.open().await;
        near.write_all(b"last words").await.unwrap();
        match ending {
            "finish" => near.shutdown().await.unwrap(),
            "reset" => near.reset(&why),
            _ => {}
        }
        drop(near);
        let mut read = Vec::new();
        let error = far.read_to_end(&mut read).await.err();
        assert_eq!((&*read, error.as_ref().map(io::Error::kind)), (&b"last words"[..], expected));
        assert!(ending != "reset" || error.unwrap().to_string() == r"no\u{1b} more");
        assert!(far.write_all(&vec![0; 2 * INITIAL_WINDOW]).await.is_err());
    }
    assert_eq!((pair.opener.count(), pair.acceptor.count()), (0, 0));

    let (mut near, _far) = pair.open().await;
    pair.acceptor.close(&why);
    assert_eq!(near.read_u8().await.unwrap_err().kind(), why.kind());
    assert_eq!(pair.opener.open("").unwrap_err().kind(), why.kind());
    pair.opener.closed().await;
}

#[tokio::test(start_paused = true)]
async fn substreams_are_bounded_in_number_and_in_idle_time() {
    let (pair, start) = (Pair::new(), Instant::now());
    let mut open = Vec::from_iter((0..MAX_SUBSTREAMS).map(|_| pair.opener.open("").unwrap()));
    assert_eq!(pair.opener.open("").unwrap_err().kind(), ErrorKind::ConnectionRefused);
    assert_eq!(open[0].read_u8().await.unwrap_err().kind(), ErrorKind::TimedOut);
    assert!((IDLE_TIMEOUT..2 * IDLE_TIMEOUT).contains(&start.elapsed()));
}

#[tokio::test(start_paused = true)]
async fn a_place_in_a_quota_is_held_until_the_last_bytes_have_left() {
    let ((session, driver), place) = (Session::new(Role::Opener, UnreadBytes::default()), Arc::new(()));
    let mut substream = session.open("").unwrap();
    substream.hold(place.clone());
    substream.write_all(b"unsent").await.unwrap();
    drop((substream, session));
    assert_eq!(Arc::strong_count(&place), 2);
    driver.run(tokio::io::join(tokio::io::empty(), tokio::io::sink()), IDLE_TIMEOUT, |_, _| {}).await;
    assert_eq!(Arc::strong_count(&place), 1);
}

#[tokio::test(start_paused = true)]
async fn a_splice_passes_a_reset_on_although_both_directions_are_full() {
    for has_finished in [false, true] {
        let mut pair = Pair::new();
        let ((mut client, left), (right, server)) = (pair.open().await, pair.open().await);
        tokio::spawn(left.splice(right));
        let (mut reader, mut writer) = tokio::io::split(server);
        let echo = tokio::spawn(async move { tokio::io::copy(&mut reader, &mut writer).await });
        fill(&mut client).await;
        if has_finished {
            client.shutdown().await.unwrap();
        }
        drop(client);
        let echoed = timeout(2 * CLOSE_TIMEOUT, echo).await.expect("the server is still waiting").unwrap();
        assert!(has_finished || echoed.is_err());
    }
}

#[tokio::test]
async fn a_socket_s_reset_is_no_clean_end_although_a_write_has_seen_it_first() {
    let (listener, mut pair) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Pair::new());
    let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let ((mut client, substream), (mut server, _)) = (pair.open().await, listener.accept().await.unwrap());
    tokio::spawn(substream.splice_tcp(socket));
    // Nothing is read, so the splice waits for credit while it goes on writing.
    server.write_all(&vec![0; INITIAL_WINDOW + 1]).await.unwrap();
    client.write_u8(1).await.unwrap();
    server.read_u8().await.unwrap();
    server.set_zero_linger().unwrap();
    drop(server);
    client.write_u8(2).await.unwrap();
    assert!(client.read_to_end(&mut Vec::new()).await.is_err());
}
