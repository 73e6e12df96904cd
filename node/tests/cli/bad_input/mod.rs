//! What a user can get wrong. Each gets one sentence that names the cause, and nothing on disk changes.

mod sweep;

use std::net::{TcpListener, UdpSocket};
use std::os::unix::fs::PermissionsExt;

use animesh::{Hash, Network, Share, dev_key};
use animesh_chain::testing::Builder;

use crate::harness::{LOCAL, User};

#[test]
fn a_mistyped_value_is_a_wrong_call() {
    let user = User::new();
    let address = dev_key(1).address().to_string();
    let mistyped = address.replacen('q', "p", 1);
    let pay = |to: &str, value: &str| format!("tx send --from dev0 --to {to} --value {value}");
    let run = |flags: &str| format!("run {LOCAL} {flags}");
    for (command, words) in [
        (pay(&mistyped, "1"), &["--to", &mistyped, "checksum"][..]),
        (pay(&address[..30], "1"), &["--to", "checksum"]),
        (pay("0x52908400098527886E0F7030069857D2E4169EE7", "1"), &["--to", "anim1"]),
        (pay("dev10", "1"), &["no account named dev10"]),
        (pay("dev1", "1,5"), &["--value", "\"1,5\"", "1.5"]),
        (pay("dev1", "-1"), &["--value", "\"-1\""]),
        (pay("dev1", "1e3"), &["--value", "\"1e3\""]),
        (pay("dev1", "0.0000000001"), &["--value", "nine decimal places"]),
        (pay("dev1", "99999999999"), &["--value", "too large"]),
        (run("--peer /ip4/127.0.0.1/udp/30334"), &["--peer", "quic-v1"]),
        (run("--peer 127.0.0.1:0"), &["--peer", "port"]),
        (run("--peer /ip4/127.0.0.1/tcp/1/p2p/abc"), &["--peer", "64 hex digits"]),
        (run("--listen 127.0.0.1:65536"), &["--listen", "65535"]),
        (run("--rpc-listen nowhere"), &["--rpc-listen", "127.0.0.1:8545"]),
        (run("--network mainnet"), &["\"mainnet\"", "devnet, regtest"]),
        (run("--sig-alg rsa"), &["\"rsa\"", "ml-dsa-65"]),
        (run("--coinbase nobody"), &["no account named nobody"]),
        (run("--upload-limit fast"), &["--upload-limit", "2MB/s"]),
        (run("--pool-size 128"), &["--pool-size", "128MiB"]),
        (run("--log loud"), &["--log", "debug"]),
        ("devnet --nodes 0".into(), &["--nodes", "from 1 to"]),
        ("mine -1".into(), &["\"-1\"", "1 or more"]),
        ("block tip-ish".into(), &["\"tip-ish\"", "height"]),
        ("tx get 0x12".into(), &["\"0x12\"", "64 hex digits"]),
        ("load --payload 1MiB".into(), &["--payload", "131072"]),
    ] {
        user.is_refused(&command, 2, words);
    }
    let unknown = user.finish(&mut user.command("stauts"));
    assert!(unknown.status.code() == Some(2) && unknown.stderr.contains("'status'"), "{unknown:?}");
}

#[test]
fn a_command_that_needs_a_node_says_that_there_is_none() {
    let user = User::new();
    for command in ["status", "peers", "mine", "block 0", "wallet balance dev0", "load", "seeds export"] {
        user.is_refused(command, 1, &["no node is running in data", "--data-dir data run"]);
    }
    user.is_refused("db verify", 1, &["no chain in data"]);
    let _node = user.regtest("--rpc-listen off");
    user.finish(&mut user.command("status")).refused(1, &["RPC is off"]);
}

#[test]
fn a_port_in_use_is_named() {
    let user = User::new();
    let (udp, tcp) = (UdpSocket::bind("127.0.0.1:0").unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (udp_port, tcp_port) = (udp.local_addr().unwrap().port(), tcp.local_addr().unwrap().port());
    for command in ["run --listen 127.0.0.1:0", "devnet"] {
        for (flag, port) in [
            ("--listen 127.0.0.1:", udp_port),
            ("--listen /ip4/127.0.0.1/tcp/", tcp_port),
            ("--rpc-listen 127.0.0.1:", tcp_port),
        ] {
            let command = format!("{command} --rpc-listen 127.0.0.1:0 {flag}{port}");
            user.is_refused(&command, 1, &[&port.to_string(), "in use"]);
        }
    }
}

#[test]
fn a_data_directory_that_cannot_be_used_is_left_alone() {
    let user = User::new();
    let run = format!("run {LOCAL}");
    user.write("file", "");
    user.is_refused(&format!("{run} --data-dir file"), 2, &["file is not a directory"]);
    user.is_refused(&format!("{run} --data-dir file/data"), 2, &["file/data"]);

    let node = user.regtest("");
    for command in [&run, "db verify", "db export chain"] {
        user.finish(&mut user.command(command)).refused(1, &["data is locked"]);
    }
    assert_eq!(user.height(), 0, "the running node can still be reached");
    node.stop();

    user.is_refused(&format!("{run} --network devnet"), 2, &["regtest", "devnet", "--data-dir"]);
    user.is_refused("devnet --rpc-listen 127.0.0.1:0", 2, &["regtest", "devnet", "--data-dir"]);
    user.is_refused(&format!("{run} --sig-alg sphincs"), 2, &["ml-dsa-65", "sphincs"]);
    user.write("data/node.key", "{}");
    user.is_refused(&run, 1, &["node.key is damaged"]);
    user.write("data/layout.json", r#"{"version": 999}"#);
    user.is_refused(&run, 1, &["version 999", "upgrade"]);
}

#[test]
fn a_wrong_setting_has_the_status_on_which_systemd_does_not_restart() {
    assert!(include_str!("../../../../deploy/systemd/animesh.service").contains("\nRestartPreventExitStatus=2\n"));
    let user = User::new();
    let key = animesh_seeds::SigningKey::generate().public_key();
    let (now, day) = (animesh_guard::unix_ms() / 1000, std::time::Duration::from_secs(86_400));
    user.write("unsigned.json", animesh_seeds::to_document(&[], Network::devnet().chain_id, now, day));
    user.write("list.txt", "127.0.0.1:1\n");
    user.write("bad.txt", "127.0.0.1:1\nnowhere\n");
    user.write("forged.json", "{}");
    user.write("forged.json.sig", "AAAA");
    let manifest_key =
        format!("--moltcomm-manifest-key {}", animesh_moltcomm::Identity::from_seed(&[1; 32]).key().as_str());
    for (flags, words) in [
        ("--seeds absent.txt".into(), "absent.txt"),
        ("--seeds bad.txt".into(), "bad.txt, line 2"),
        (format!("--seeds unsigned.json --seeds-key {key}"), "unsigned.json.sig is missing"),
        (format!("--seeds list.txt --seeds-key {key}"), "has no signature"),
        ("--moltcomm-manifest forged.json".into(), "--moltcomm-manifest-key"),
        (format!("--moltcomm-manifest forged.json {manifest_key}"), "forged.json is refused"),
        (format!("--moltcomm-manifest list.txt {manifest_key}"), "list.txt.sig"),
        (format!("--moltcomm-manifest absent.json {manifest_key}"), "absent.json"),
        ("--wish-listen 127.0.0.1:7 --mailbox-listen 127.0.0.1:7".into(), "both name port 7"),
    ] {
        user.is_refused(&format!("run {LOCAL} {flags}"), 2, &[words]);
    }
    // A disk may yet be mounted.
    std::os::unix::fs::symlink("/unmounted/disk", user.path("data")).unwrap();
    user.is_refused(&format!("run {LOCAL}"), 1, &["data is a link to /unmounted/disk"]);
}

#[test]
fn an_unwritable_data_directory_is_named() {
    let user = User::new();
    std::fs::create_dir(user.path("data")).unwrap();
    std::fs::set_permissions(user.path("data"), PermissionsExt::from_mode(0o500)).unwrap();
    // Permissions do not hold for root, but nobody can make a directory in /proc.
    let dir = if rustix::process::geteuid().is_root() { "/proc/animesh" } else { "data" };
    user.is_refused(&format!("run {LOCAL} --data-dir {dir}"), 2, &["cannot", dir]);
    user.is_refused(&format!("wallet new --data-dir {dir}"), 1, &["cannot", dir]);
}

#[test]
fn a_bad_network_file_is_named() {
    let user = User::new();
    let good = Network::regtest().to_toml();
    for (content, words) in [
        (good.replace("share_gap", "share_gab"), "`share_gap`"),
        (good.replace("version = 1", "version = 9"), "upgrade"),
        (good.replace("\"1000000\"", "\"1,000,000\""), "1,000,000"),
    ] {
        user.write("net.toml", content);
        user.is_refused(&format!("run {LOCAL} --network net.toml"), 2, &["net.toml", words]);
    }
}

#[test]
fn what_the_chain_refuses_is_refused_by_the_rule_s_name() {
    let user = User::new();
    let node = user.regtest("");
    let pay = |flags: &str| format!("tx send --from dev0 --to dev1 {flags}");
    user.ok(&pay("--value 1"));
    user.ok("mine");
    user.ok(&pay("--value 900000"));
    let share = Builder::new(&Network::regtest()).share();
    user.write("forged", Share::new(0, share.body(), &[7; 32]).cbor());
    user.write("cut", &share.cbor()[..40]);
    user.write("empty", "");
    user.write("large", vec![0xa3; 3 << 20]);
    for (command, words) in [
        (pay("--value 2000000"), "insufficient balance"),
        (pay("--value 900000"), "double spend"),
        (pay("--value 1 --nonce 0"), "nonce too low"),
        (pay("--value 1 --nonce 1"), "10% higher"),
        (pay("--value 1 --fee 0.000000001"), "fee too low"),
        (pay("--value 1 --payload large"), "too large"),
        ("share submit forged".into(), "wrong nullifier"),
        ("share submit cut".into(), "cut is not a share"),
        ("share submit empty".into(), "empty"),
        ("share submit large".into(), "too large"),
        ("share submit absent".into(), "cannot read absent"),
        ("block 7".into(), "the head is at height 1"),
        (format!("block {}", Hash::ZERO), "no block"),
        (format!("tx get {}", Hash::ZERO), "no transaction"),
    ] {
        user.finish(&mut user.command(&command)).refused(1, &[words]);
    }
    user.ok("mine");
    node.stop();
    assert_eq!(user.json("db verify")["txs"], 2);
}
