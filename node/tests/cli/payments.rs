//! Money moves only as meant: through reorganisations, replacements and slips of the finger.

use animesh::{Amount, Network, dev_key};
use animesh_chain::testing::transfer;
use animesh_wire::to_hex;
use serde_json::json;

use crate::harness::{Node, User, text, until};

/// Has `user`'s node leave its chain for the longer one of `other`, and then part from it again.
fn reorganise(user: &User, other: &User, other_node: &Node) {
    user.ok(&format!("peers add {}", other_node.address()));
    until("it has the other chain", || (user.json("status")["hash"] == other.json("status")["hash"]).then_some(()));
    user.ok(&format!("peers remove {}", other_node.id()));
}

/// Makes the account `till`, and mines it 100 ANM from `dev0`.
fn fund_till(user: &User) {
    user.ok("wallet new till");
    user.ok("tx send --from dev0 --to till --value 100");
    user.ok("mine");
}

/// Moves `user`'s node to a longer chain, on which `dev0` has spent that nonce on another payment.
fn undo_the_funding(user: &User, other: &User, other_node: &Node) {
    other.ok("tx send --from dev0 --to dev1 --value 1");
    other.ok("mine 2");
    reorganise(user, other, other_node);
}

#[test]
fn more_payments_than_a_sender_may_have_pending_come_back_from_a_reorganisation() {
    let (user, other) = (User::new(), User::new());
    let (node, other_node) = (user.regtest("--pool-per-sender 8"), other.regtest("--pool-per-sender 8"));
    let (rpc, key) = (node.rpc(), dev_key(0));
    let mut hashes = Vec::new();
    for nonce in 0..24 {
        let tx = transfer(&Network::regtest(), &key, dev_key(1).address(), nonce, Amount::ANM);
        hashes.push(rpc.call("tx.sendRawTransaction", json!([to_hex(&tx.cbor())])).unwrap());
        if nonce % 8 == 7 {
            rpc.call("miner.mine", json!([1]));
        }
    }
    other.ok("mine 4");
    reorganise(&user, &other, &other_node);
    assert_eq!(rpc.call("state.getNextNonce", json!([key.address()])), Some(json!(24)));
    assert!(hashes.iter().all(|hash| rpc.call("tx.getStatus", json!([hash])).unwrap()["status"] == "pending"));

    // The other node mines them, as it is told of them.
    user.ok(&format!("peers add {}", other_node.address()));
    for _ in 0..3 {
        until("it has eight", || (other.json("status")["pendingTxs"] == 8).then_some(()));
        other.ok("mine");
    }
    assert_eq!(other.balance("dev1"), "1000024 ANM");
}

#[test]
fn a_payment_whose_funds_are_outspent_stays_pending_and_is_warned_of() {
    let (user, other) = (User::new(), User::new());
    let (node, other_node) = (user.regtest(""), other.regtest(""));
    fund_till(&user);
    let waiting = user.spawn(&mut user.command("tx send --from till --to dev5 --value 90 --wait --json"));
    let hash = until("it is sent", || node.rpc().call("mempool.getPending", json!([]))?[0].as_str().map(str::to_owned));
    undo_the_funding(&user, &other, &other_node);

    let found = user.json(&format!("tx get {hash}"));
    assert!(found["status"] == "pending" && text(&found["reason"]).contains("waits for funds"), "{found}");
    let again = user.finish(&mut user.command("tx send --from till --to dev5 --value 90"));
    assert!(again.stderr.starts_with("warning: ") && again.stderr.contains(&hash), "{again:?}");
    assert_eq!(again.status.code(), Some(1));

    user.ok("tx send --from dev0 --to till --value 200");
    user.ok("mine");
    let next = user.finish(&mut user.command("tx send --from till --to dev6 --value 1"));
    assert!(next.status.success() && next.stderr.contains(&hash), "{next:?}");
    user.ok("mine");
    assert!(waiting.finish().ok().contains(r#""status":"mined""#));
    assert_eq!(user.balance("dev5"), "1000090 ANM");
}

#[test]
fn a_payment_that_waits_for_funds_is_cancelled_without_them() {
    let (user, other) = (User::new(), User::new());
    let (_node, other_node) = (user.regtest(""), other.regtest(""));
    fund_till(&user);
    user.ok("tx send --from till --to dev5 --value 90 --fee 0.5");
    undo_the_funding(&user, &other, &other_node);

    let replace =
        |flags: &str| user.finish(&mut user.command(&format!("tx send --from till --to till --nonce 0 {flags}")));
    assert!(replace("--value 0 --fee 0.54").stderr.contains("0.55 ANM"));
    assert!(replace("--value 900 --fee 0.55").stderr.contains("balance"));
    replace("--value 0 --fee 0.55").ok();
    user.ok("tx send --from dev0 --to till --value 100");
    user.ok("mine 2");
    assert_eq!([user.balance("till"), user.balance("dev5")], ["99.45 ANM", "1000000 ANM"]);
}

#[test]
fn a_replaced_payment_fails_only_once_its_nonce_is_spent() {
    let user = User::new();
    let node = user.regtest("");
    let old = user.json("tx send --from dev0 --to dev1 --value 1");
    let new = user.json("tx send --from dev0 --to dev1 --value 2 --nonce 0 --fee 0.001");
    node.kill();
    let node = user.regtest("");
    let found = user.json(&format!("tx get {}", text(&old["hash"])));
    assert!(found["status"] == "pending" && text(&found["reason"]).contains(text(&new["hash"])), "{found}");

    let mut waiting =
        user.spawn(&mut user.command("tx send --from dev0 --to dev1 --value 3 --nonce 0 --fee 0.01 --wait"));
    until("it waits", || waiting.log().contains("Waiting for a block").then_some(()));
    user.ok("tx send --from dev0 --to dev1 --value 4 --nonce 0 --fee 0.1");
    assert!(!waiting.has_ended());
    user.ok("mine");
    let failed = waiting.finish();
    assert!(failed.status.code() == Some(1) && failed.stderr.contains("another has spent its nonce"), "{failed:?}");
    assert_eq!(node.rpc().call("tx.getStatus", json!([old["hash"]])), Some(json!({"status": "unknown"})));
    assert_eq!(user.balance("dev1"), "1000004 ANM");
}

#[test]
fn a_fee_in_base_units_is_refused() {
    let user = User::new();
    let _node = user.regtest("");
    user.write("blob", "a blob");
    for pay in ["tx send --from dev0 --to dev1 --value 1", "blob put blob"] {
        let run = |flags: &str| user.finish(&mut user.command(&format!("{pay} {flags}")));
        run("--fee 0.000000001").refused(1, &["fee too low", "is 0.000005", "not 0.000000001 ANM"]);
        run("--fee 5427").refused(2, &["0.000005427", "--max-fee 5427"]);
        run("--fee 1000").refused(2, &["--max-fee"]);
        run("--fee 3 --max-fee 2").refused(2, &["--max-fee 2"]);
        run("--max-fee 0.000001").refused(2, &["--max-fee 0.000001"]);
        for (flags, is_high) in [("--fee 1", false), ("--fee 1.5", true), ("--fee 1000 --max-fee 1000", true)] {
            let sent = run(flags);
            assert!(sent.status.success() && sent.stderr.contains("warning: the fee") == is_high, "{sent:?}");
        }
    }
    assert_eq!(user.json("status")["pendingTxs"], 6);
}
