//! `animesh blob`.

use crate::harness::{User, text};

#[test]
fn a_file_put_on_one_node_is_got_on_another_and_never_overwrites_by_accident() {
    let (alice, bob, content) = (User::new(), User::new(), "0123456789\n".repeat(30_000));
    let first = alice.regtest("");
    alice.write("file", &content);
    let printed = alice.ok("blob put file --ns 7");
    let commitment = printed.trim();
    let held = alice.json("blob list");
    assert_eq!((text(&held["commitment"]), &held["ns"], &held["own"]), (commitment, &7.into(), &true.into()));

    let _second = bob.regtest(&format!("--peer {}", first.address()));
    crate::harness::until("a peer", || (bob.json("status")["peers"] == 1).then_some(()));
    let get = format!("blob get {commitment} -o copy");
    for _ in 0..2 {
        bob.ok(&get);
        assert!(bob.read("copy") == content);
    }
    bob.write("copy", "something else");
    bob.finish(&mut bob.command(&get)).refused(1, &["copy", "--force"]);
    assert_eq!(bob.read("copy"), "something else");
    bob.ok(&format!("{get} --force"));
    assert!(bob.read("copy") == content);
}

#[test]
fn what_cannot_be_a_blob_is_refused_and_costs_nothing() {
    let user = User::new();
    let _node = user.regtest("--blob-budget 100KiB");
    user.write("empty", "");
    user.write("large", vec![1; 200_000]);
    user.write("huge", vec![1; 32 * 1024 * 1024 + 1]);
    user.is_refused("blob put empty", 1, &["empty", "at least one byte"]);
    user.is_refused("blob put huge", 1, &["huge", "too large"]);
    user.is_refused("blob put large", 1, &["budget"]);
    user.is_refused("blob put absent", 1, &["cannot read absent"]);
    user.is_refused(&format!("blob get 0x{} -o copy", "1".repeat(64)), 1, &["does not hold"]);
    user.is_refused("blob get 0x12 -o copy", 2, &["COMMITMENT"]);
    user.is_refused("run --port-mapping 1.2.3", 2, &["--port-mapping", "IPv4"]);
    assert_eq!(user.json("status")["pendingTxs"], 0);
}
