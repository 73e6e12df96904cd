//! What a node keeps in its data directory, and when it refuses one.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use animesh::{Amount, Config, Network, Node, RpcListen, SigAlg, TxStatus};

use crate::harness::*;

fn snapshot(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| if path.is_dir() { snapshot(&path) } else { [(path.clone(), fs::read(path).unwrap())].into() })
        .collect()
}

/// Starts a node that must be refused with `words`, and with nothing changed under `dir`.
async fn assert_refused(config: Config, dir: &Path, words: &str) {
    let before = snapshot(dir);
    let error = Node::start(config).await.err().expect("the node is refused").to_string();
    assert!(error.contains(words), "{error}");
    assert!(before == snapshot(dir), "files changed although: {error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restarted_node_keeps_its_identity_its_chain_and_what_its_user_submitted() {
    let dir = tempfile::tempdir().unwrap();
    let first = start(config_in(dir.path())).await;
    let mined = first.submit_tx(transfer(0, 0, Amount::ANM)).await.unwrap();
    let (id, head) = (first.id(), first.mine(3).await.unwrap());
    let waiting = first.submit_tx(transfer(0, 1, Amount::ANM)).await.unwrap();
    first.shutdown().await.unwrap();

    let again = start(config_in(dir.path())).await;
    assert_eq!((again.id(), again.head()), (id, head));
    assert!(matches!(again.tx_status(mined).unwrap(), TxStatus::Mined { height } if height.0 == 1));

    let late = node().await;
    connect(&late, &again).await;
    reaches(&late, &head).await;
    until(&late, "the waiting transaction", |late| late.tx_status(waiting).unwrap() == TxStatus::Pending).await;
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn secrets_are_for_their_owner_alone() {
    use std::os::unix::fs::PermissionsExt;
    let dir = tempfile::tempdir().unwrap();
    let _node = start(config_in(dir.path())).await;
    for secret in ["node.key", "rpc.token"] {
        assert_eq!(fs::metadata(dir.path().join(secret)).unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_taken_port_creates_nothing() {
    let (parent, other) = (tempfile::tempdir().unwrap(), node().await);
    let dir = parent.path().join("new");
    let mut config = config_in(&dir);
    config.listen = Some(vec![other.listen_addrs()[0].clone().pinned(None)]);
    assert_refused(config, parent.path(), "the port is in use").await;

    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mut config = config_in(&dir);
    config.rpc = RpcListen::At(taken.local_addr().unwrap());
    assert_refused(config, parent.path(), "cannot listen for RPC").await;
    assert!(!dir.exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_directory_that_does_not_fit_is_refused_untouched() {
    let dir = tempfile::tempdir().unwrap();
    let (dir, config) = (dir.path(), || config_in(dir.path()));
    let holder = start(config()).await;
    assert!(Node::start(config()).await.err().unwrap().to_string().contains("is locked"));
    holder.shutdown().await.unwrap();

    let mut other = config();
    other.network = Network::devnet();
    assert_refused(other, dir, "belongs to the network regtest").await;
    let mut other = config();
    other.sig_alg = Some(SigAlg::DILITHIUM3);
    assert_refused(other, dir, "is ml-dsa-65, not dilithium3").await;

    for file in ["layout.json", "node.key"] {
        let path = dir.join(file);
        let sound = fs::read_to_string(&path).unwrap();
        fs::write(&path, sound.replace("\"version\": 1", "\"version\": 2")).unwrap();
        assert_refused(config(), dir, "format version 2").await;
        fs::write(&path, &sound[..sound.len() / 2]).unwrap();
        assert_refused(config(), dir, "is damaged").await;
        fs::write(&path, sound).unwrap();
    }
    start(config()).await;
}
