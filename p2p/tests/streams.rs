//! Named streams between whole endpoints.

use std::io::ErrorKind;

use animesh_overlay::limits::RESUME_TIMEOUT;
use animesh_p2p::{Endpoint, EndpointConfig};
use animesh_wire::NetworkId;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// An endpoint that dials `peer` and nobody else.
async fn endpoint(peer: Option<&Endpoint>) -> Endpoint {
    let mut config = EndpointConfig::new(NetworkId::named("test"));
    config.listen = Some(vec!["127.0.0.1:0".parse().unwrap()]);
    config.peers = peer.map(Endpoint::listen_addrs).unwrap_or_default();
    config.discover = false;
    Endpoint::start(config).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_crosses_a_middle_endpoint_right_after_the_start() {
    let middle = endpoint(None).await;
    let (near, far) = (endpoint(Some(&middle)).await, endpoint(Some(&middle)).await);
    let mut listener = far.listen("upload/1").unwrap();
    let (mut opened, mut accepted) =
        (near.connect(far.id(), "upload/1").await.unwrap(), listener.accept().await.unwrap());
    assert_eq!((opened.remote_id(), accepted.remote_id()), (far.id(), near.id()));

    let data = Vec::from_iter((0..3_000_000_u32).map(|n| (n % 251) as u8));
    let upload = async {
        opened.write_all(&data).await?;
        opened.shutdown().await?;
        opened.read_u64().await
    };
    let receive = async {
        let mut arrived = Vec::new();
        accepted.read_to_end(&mut arrived).await?;
        assert!(arrived == data);
        accepted.write_u64(arrived.len() as u64).await
    };
    assert_eq!(tokio::try_join!(upload, receive).unwrap().0, data.len() as u64);
    assert_eq!(Vec::from_iter(near.peers().iter().map(|peer| peer.node_id)), [middle.id()]);
    assert_eq!(near.connect(far.id(), "other/1").await.unwrap_err().kind(), ErrorKind::Unsupported);

    far.shutdown().await.unwrap();
    assert!(listener.accept().await.is_none());
    assert_eq!(accepted.write_u8(0).await.unwrap_err().kind(), ErrorKind::BrokenPipe);
}

#[tokio::test]
async fn a_shutdown_first_delivers_the_streams_that_are_finished() {
    for is_dropped in [false, true] {
        let far = endpoint(None).await;
        let (near, mut listener) = (endpoint(Some(&far)).await, far.listen("upload/1").unwrap());
        let (mut stream, _idle) =
            (near.connect(far.id(), "upload/1").await.unwrap(), near.connect(far.id(), "upload/1").await.unwrap());
        let upload = async {
            stream.write_all(&[7; 200_000]).await.unwrap();
            if is_dropped {
                drop(stream)
            } else {
                stream.shutdown().await.unwrap()
            }
            near.shutdown().await.unwrap();
        };
        let receive = async { tokio::io::copy(&mut listener.accept().await.unwrap(), &mut tokio::io::sink()).await };
        assert_eq!(tokio::join!(upload, receive).1.unwrap(), 200_000);
    }
}

#[tokio::test]
async fn the_agents_protocols_are_reserved() {
    let own = endpoint(None).await;
    assert_eq!(own.listen("mxp/1").unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(own.connect(own.id(), "wish/1").await.unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[tokio::test]
async fn what_has_arrived_can_be_read_while_a_lost_path_is_waited_for() {
    let far = endpoint(None).await;
    let (near, mut listener) = (endpoint(Some(&far)).await, far.listen("upload/1").unwrap());
    let mut stream = near.connect(far.id(), "upload/1").await.unwrap();
    stream.write_all(&[7; 100_000]).await.unwrap();
    drop(stream);
    near.shutdown().await.unwrap();
    let (mut accepted, mut sink) = (listener.accept().await.unwrap(), tokio::io::sink());
    let read = tokio::time::timeout(RESUME_TIMEOUT / 2, tokio::io::copy(&mut accepted, &mut sink));
    assert_eq!(read.await.unwrap().unwrap(), 100_000);
}
