//! Services through the typed API, between two endpoints on loopback. Alice offers them, and trusts Bob.

use std::io::ErrorKind;

use animesh_host::card::AgentKey;
use animesh_host::services::{Access, Server, ServiceKind, read_request, request};
use animesh_host::{Agent, HostError};
use animesh_wire::NodeId;
use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::agents::{Pair, pair, soon};

pub const ANY_PORT: &str = "127.0.0.1:0";

/// It echoes until the client has finished, and then says "bye".
async fn echo() -> Server {
    let listener = animesh_guard::Listener::bind(ANY_PORT.parse().unwrap()).unwrap();
    let server = Server::tcp(&listener.local_addr().unwrap().to_string()).unwrap();
    tokio::spawn(async move {
        while let Ok((mut socket, _)) = listener.accept().await {
            tokio::spawn(async move {
                let (mut reader, mut writer) = socket.split();
                tokio::io::copy(&mut reader, &mut writer).await?;
                writer.write_all(b"bye").await
            });
        }
    });
    server
}

async fn refusal(caller: &Agent, to: &str, service: &str) -> String {
    soon(caller.service(to, service)).await.err().map(|why| why.to_string()).unwrap_or_default()
}

#[tokio::test]
async fn connections_share_a_circuit_and_half_close() {
    let Pair { endpoints: _endpoints, hosts, alice, bob } = pair().await;
    let _exposure = alice.expose("Echo", echo().await, Access::Contacts).await.unwrap();
    let forward = bob.forward(&alice.card().agent_id(), "echo", ANY_PORT.parse().unwrap(), &[]).await.unwrap();
    // Each takes four descriptors of this process, which may have only 1,024.
    let open = (0..150).map(async |n| {
        let mut socket = TcpStream::connect(forward.local_addr()).await.unwrap();
        socket.write_u32(n).await.unwrap();
        assert_eq!(socket.read_u32().await.unwrap(), n);
        socket
    });
    let mut sockets = soon(join_all(open)).await;
    assert_eq!((hosts[0].overlay.stats().paths, hosts[0].services.exposed()[0].connections), (1, 150));
    let mut last = String::new();
    sockets[0].shutdown().await.unwrap();
    soon(sockets[0].read_to_string(&mut last)).await.unwrap();
    assert_eq!(last, "bye");
    drop(forward);
    assert_eq!(soon(sockets[1].read_u8()).await.unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[tokio::test]
async fn a_private_service_looks_like_none_and_distrust_ends_its_connections() {
    let Pair { endpoints: _endpoints, hosts, alice, bob } = pair().await;
    // Carol shares Bob's node, and so its key.
    let (carol, dave, to) = (
        hosts[1].create("carol", &[]).await.unwrap(),
        hosts[1].create("dave", &[]).await.unwrap(),
        alice.card().agent_id(),
    );
    alice.trust(&dave.card()).await.unwrap();
    let only = Access::Only(vec![bob.card().identity(), carol.card().identity()]);
    let mut _exposed = Vec::new();
    for (name, access) in [("contacts", Access::Contacts), ("only", only), ("public", Access::Public)] {
        _exposed.push(alice.expose(name, echo().await, access).await.unwrap());
    }
    for (caller, allowed) in
        [(&bob, &["contacts", "only", "public"][..]), (&dave, &["contacts", "public"]), (&carol, &["public"])]
    {
        assert!(caller.services_of(&to).await.unwrap().iter().map(|service| &service.name).eq(allowed));
        let unknown = refusal(caller, &to, "unknown").await;
        assert!(unknown.contains("no such service"));
        for name in ["contacts", "only", "public"] {
            assert_eq!(refusal(caller, &to, name).await, if allowed.contains(&name) { "" } else { &unknown });
        }
    }
    assert!(matches!(bob.service("nobody", "public").await, Err(HostError::UnknownRecipient(_))));

    let mut changes = hosts[1].overlay.changes();
    while hosts[1].overlay.discover_with_services("public").await.is_empty() {
        soon(changes.changed()).await.unwrap();
    }
    let listed = hosts[1].overlay.with_services([hosts[1].overlay.lookup(&to), hosts[1].overlay.lookup(&to)].concat());
    let [(_, listed), (_, again)] = &listed[..] else { panic!("{listed:?}") };
    assert!(again.is_empty());
    assert_eq!(Vec::from_iter(listed.iter().map(|it| (&*it.name, it.kind))), [("public", ServiceKind::Tcp)]);

    // Bob's key is what was allowed, so it outlasts a rotation.
    hosts[1].roster.rotate("bob").unwrap();
    let service = bob.service(&to, "only").await.unwrap();
    let mut substream = service.connect().await.unwrap();
    substream.write_u8(1).await.unwrap();
    assert_eq!(soon(substream.read_u8()).await.unwrap(), 1);
    hosts[0].roster.distrust("bob", None).unwrap();
    assert_eq!(soon(substream.read_u8()).await.unwrap_err().kind(), ErrorKind::PermissionDenied);
    assert_eq!(soon(service.connect()).await.unwrap_err().kind(), ErrorKind::PermissionDenied);
}

#[test]
fn a_proof_holds_only_between_the_nodes_that_it_names() {
    let (agent, [a, b, c]) = (AgentKey::generate("bob", Vec::new(), 1).unwrap(), [1, 2, 3].map(|n| NodeId([n; 32])));
    let bytes = request(&agent, [a, b], agent.card().identity(), Some("api"));
    assert_eq!(
        [[a, b], [c, b], [a, c], [b, a]].map(|nodes| read_request(&bytes, nodes).is_ok()),
        [true, false, false, false]
    );
}

#[tokio::test]
async fn a_program_answers_a_service_and_a_server_that_is_down_is_named() {
    let Pair { endpoints: _endpoints, hosts: _hosts, alice, bob } = pair().await;
    let (mut listener, to) = (alice.listen("own", Access::Contacts).await.unwrap(), alice.card().mxp_id().to_string());
    assert!(alice.listen("OWN", Access::Public).await.is_err());
    let mut near = bob.service(&to, "own").await.unwrap().connect().await.unwrap();
    let (caller, mut far) = soon(listener.accept()).await.unwrap();
    far.write_u8(7).await.unwrap();
    assert_eq!((caller, soon(near.read_u8()).await.unwrap()), (bob.card(), 7));
    alice.unexpose("own").await.unwrap();
    assert!(soon(listener.accept()).await.is_none() && soon(near.read_u8()).await.is_err());

    // It is bound, so that no other test gets its port, and does not listen.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(ANY_PORT.parse().unwrap()).unwrap();
    let server = Server::tcp(&closed.local_addr().unwrap().to_string()).unwrap();
    let _exposure = alice.expose("down", server, Access::Contacts).await.unwrap();
    let why = soon(bob.service(&to, "down").await.unwrap().connect().await.unwrap().read_u8()).await.unwrap_err();
    assert!(why.to_string().starts_with("the exposed server is down"), "{why}");
}

#[tokio::test]
async fn files_come_only_from_contacts() {
    let Pair { endpoints: _endpoints, hosts, alice, bob } = pair().await;
    let (dir, to) = (tempfile::tempdir().unwrap(), alice.card().agent_id());
    let (path, carol) = (dir.path().join("notes"), hosts[1].create("carol", &[]).await.unwrap());
    std::fs::write(&path, "text").unwrap();
    let mut receiver = alice.receive_files(dir.path().join("in")).await.unwrap();
    let sending = async {
        assert!(
            carol.send_file(&to, &path, |_, _| {}).await.unwrap_err().to_string().contains("is not receiving files")
        );
        bob.send_file(&to, &path, |_, _| {}).await.unwrap()
    };
    let (sent, received) = soon(async { tokio::join!(sending, receiver.next()) }).await;
    let (sender, received) = received.unwrap();
    assert_eq!((sender, received.unwrap()), (bob.card(), sent));
    assert_eq!(std::fs::read(dir.path().join("in/notes")).unwrap(), b"text");
    assert!(bob.services_of(&to).await.unwrap().is_empty());
}
