//! Using the chain: `tx`, `mine`, `block`, `share` and `load`.

use animesh::{Amount, Network, Share};
use animesh_chain::testing::Builder;
use serde_json::json;

use crate::harness::{LOCAL, User, as_people_save, text, until};

#[test]
fn a_payment_is_pooled_mined_and_shown() {
    let user = User::new();
    let _node = user.regtest("");
    let alice = user.json("wallet new alice");
    user.write("note.txt", "for the bicycle");
    let sent = user.json("tx send --from dev0 --to alice --value 1.5 --payload note.txt");
    assert_eq!((&sent["status"], &sent["to"], &sent["nonce"]), (&json!("pending"), &alice["address"], &json!(0)));
    assert_eq!(sent["value"], "0x59682f00");
    assert_eq!(user.json("tx send --from dev0 --to alice --value .25")["nonce"], 1);

    let head = user.json("mine 2");
    assert_eq!((&head["height"], user.height()), (&json!(2), 2));
    let found = user.json(&format!("tx get {}", text(&sent["hash"])));
    assert_eq!((&found["status"], &found["height"]), (&json!("mined"), &json!(1)));
    assert_eq!(found["payload"], format!("0x{}", hex::encode("for the bicycle")));
    assert_eq!(user.json("block 1")["txids"][0], sent["hash"]);
    assert_eq!(user.json(&format!("block {}", text(&head["hash"]))), user.json("block"));
    assert!(user.ok("block 1").contains(text(&sent["hash"])));
    assert_eq!(user.balance("alice"), "1.75 ANM");
    assert_eq!(user.json(&format!("wallet balance {}", text(&alice["address"])))["balance"], "0x684ee180");

    // The rewards can be spent, and so can what was received.
    user.ok("tx send --from node --to dev2 --value 9");
    user.ok("tx send --from alice --to dev2 --value 1");
    user.ok("mine --coinbase dev3");
    assert_eq!(user.balance("dev2"), "1000010 ANM");
    assert!(user.balance("dev3").starts_with("1000005.00001"));
}

#[test]
fn wait_ends_with_the_block_or_says_why_not() {
    let user = User::new();
    let _node = user.regtest("");
    let pay = "tx send --from dev0 --to dev1 --value 1 --wait";
    let waiting = user.spawn(&mut user.command(&format!("{pay} --json")));
    until("it suggests mining", || waiting.log().contains(" mine`").then_some(()));
    user.ok("mine");
    assert!(waiting.finish().ok().contains(r#""status":"mined""#));
    user.finish(&mut user.command(&format!("{pay} --timeout 100ms"))).refused(1, &["still pending"]);
}

#[test]
fn a_share_is_read_in_every_form_and_is_paid() {
    let user = User::new();
    let _node = user.regtest("");
    let share: Share = Builder::new(&Network::regtest()).share();
    let header = animesh::Header::from_cbor(share.body()).unwrap();
    let (body, nullifier) = (hex::encode(share.body()), hex::encode(share.nullifier()));
    let mut forms = vec![share.cbor().to_vec(), share.body().to_vec()];
    forms.extend(as_people_save(&format!("0x{}\n", hex::encode_upper(share.cbor()))));
    forms.extend(as_people_save(&format!("{:#}\n", json!({"type": 0, "body": body, "nullifier": nullifier}))));
    forms.push(serde_json::to_vec(&header).unwrap());
    for form in forms {
        user.write("share", form);
        assert_eq!(user.json("share submit share")["id"], json!(share.id()));
    }
    let held = || serde_json::from_value(user.json(&format!("wallet balance {}", header.coinbase))["balance"].take());
    let before: Amount = held().unwrap();
    user.ok("mine");
    assert_eq!(user.json("block 1")["proofids"], json!([share.id()]));
    assert_eq!(held().ok(), before.checked_add(Network::regtest().share_reward));
}

#[test]
fn load_reports_what_was_pooled_and_mined() {
    let user = User::new();
    let node = user.regtest("--mine");
    let report = user.json("load --count 40 --rate 100 --payload 1kB");
    for stage in [&report["pooled"], &report["mined"]] {
        assert_eq!(stage["count"], 40, "{report}");
        assert!((0.1..=103.0).contains(&stage["perSecond"].as_f64().unwrap()), "{report}");
        assert!(stage["ms"]["p50"].as_f64() <= stage["ms"]["max"].as_f64(), "{report}");
    }
    node.stop();
    assert_eq!(user.json("db verify")["txs"], 40);

    let _node = user.regtest("");
    let unmined = user.json("load --count 3 --patience 200ms");
    assert_eq!((&unmined["pooled"]["count"], &unmined["mined"]["count"]), (&json!(3), &json!(0)));
    assert_eq!(user.json("load --count 5 --mine")["mined"]["count"], 5);
}

#[test]
fn a_network_of_one_s_own_funds_fresh_keys() {
    let user = User::new();
    let made = user.json("network new lab --accounts 2 --block-time 100ms --chain-id 77");
    assert_ne!(made["accounts"][0]["address"], user.json("network new other")["accounts"][0]["address"]);
    let node = user.node(&mut user.command(&format!("run --json --network lab.toml --mine --hash-rate 50000 {LOCAL}")));
    assert_eq!((&node.info["chainId"], &node.info["genesis"]), (&json!(77), &made["genesis"]));
    user.ok("tx send --from lab-0 --to lab-1 --value 2 --wait");
    assert_eq!(user.balance("lab-1"), "1000002 ANM");
    user.finish(&mut user.command("tx send --from lab-0 --to dev1 --value 2")).refused(2, &["dev1", "public", "lab"]);
    node.stop();

    assert_eq!(user.json("network new third")["dataDir"], "third-data");
    user.is_refused("network new lab", 1, &["lab.toml already exists"]);
    user.is_refused("network new fourth -o missing/fourth.toml", 1, &["no directory missing"]);
    user.is_refused("network new devnet", 2, &["built-in"]);
}

#[test]
fn a_block_is_found_by_the_short_hash_that_we_print() {
    let user = User::new();
    let node = user.regtest("");
    user.ok("mine 600");
    let rpc = node.rpc();
    let hash_at = |height| rpc.call("chain.getBlockByNumber", json!([height])).unwrap()["header"]["hash"].take();
    let hashes: Vec<String> = (1..=600).map(|height| text(&hash_at(height))[2..].to_owned()).collect();
    let is_unique = |hash: &&String| hashes.iter().filter(|other| other[..8] == hash[..8]).count() == 1;
    // About one short hash in twenty has only decimal digits.
    for is_decimal in [true, false] {
        let fits = |hash: &&String| hash[..8].parse::<u64>().is_ok_and(|number| number > 600) == is_decimal;
        let hash = hashes.iter().filter(is_unique).find(fits).unwrap();
        for typed in [hash[..8].to_owned(), format!("0x{}…", hash[..8].to_uppercase())] {
            assert_eq!(text(&user.json(&format!("block {typed}"))["header"]["hash"])[2..], **hash);
        }
    }
    // Proof of work leaves four digits some 3,300 values, so 600 blocks share several.
    let shared = hashes.iter().find(|hash| hashes.iter().filter(|other| other[..4] == hash[..4]).count() == 2).unwrap();
    user.finish(&mut user.command(&format!("block 0x{}", &shared[..4]))).refused(1, &["ambiguous", shared]);
    user.finish(&mut user.command("block ffffffff")).refused(1, &["no block's hash starts with ffffffff"]);
    user.finish(&mut user.command("block 99999999")).refused(1, &["starts with 99999999", "at height 600"]);
    assert_eq!(user.json("block 007")["header"]["height"], 7);
}
