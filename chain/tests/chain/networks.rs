//! Genesis hashes, and network files as people write them.

use animesh_chain::{Network, Retarget, dev_addresses};
use animesh_wire::{Amount, Hash, Height, NodeId, SigAlg};

use crate::{RECIPIENT, anm, assert_says};

#[test]
fn the_built_in_genesis_hashes_are_pinned() {
    assert_eq!(
        Network::devnet().genesis().hash().to_string(),
        "0xd1c0b2941a43797bec39b74481834538fce9ca94b02992108270544fa3223fad"
    );
    assert_eq!(
        Network::regtest().genesis().hash().to_string(),
        "0x531f969a127b2e54a966512b1647e63228efb0a2c1f3f6cfe2cef2742f7d5eae"
    );
}

#[test]
fn the_genesis_commits_to_every_rule_and_to_nothing_else() {
    let changes_genesis = |change: fn(&mut Network)| {
        let mut network = Network::devnet();
        change(&mut network);
        network.genesis() != Network::devnet().genesis()
    };
    let rules: [fn(&mut Network); 12] = [
        |network| network.chain_id += 1,
        |network| network.sig_algs.truncate(1),
        |network| network.genesis_time_ms += 1,
        |network| network.retarget = None,
        |network| network.retarget.as_mut().unwrap().block_time_ms += 1,
        |network| network.retarget.as_mut().unwrap().window_ms += 1,
        |network| network.theta_micro += 1,
        |network| network.theta_min += 1,
        |network| network.share_gap += 1,
        |network| network.block_reward.0 += 1,
        |network| network.share_reward.0 += 1,
        |network| network.allocations.extend([(RECIPIENT, Amount(1))]),
    ];
    assert_eq!(rules.map(changes_genesis), [true; 12]);
    assert!(!changes_genesis(|network| {
        network.name = "other".into();
        network.sig_algs.reverse();
        network.allow_private = false;
        network.seeds.push("dns:seeds.example".into());
        network.allow.push(NodeId([1; 32]));
        network.checkpoints.insert(Height(5), Hash::ZERO);
    }));
}

#[test]
fn a_network_reads_back_from_its_file_in_any_encoding() {
    let (mut network, keys) = Network::generate("a \"quoted\" né\\t", u64::MAX, 2, 1_800_000_000_000);
    assert!(keys.iter().all(|key| network.allocations[&key.address()] == anm(1_000_000)));
    network.seeds.push("C:\\seeds.txt".into());
    network.allow.push(NodeId([1; 32]));
    network.checkpoints.insert(Height(5), Hash([2; 32]));

    let path = tempfile::NamedTempFile::new().unwrap();
    for network in [network, Network::devnet(), Network::regtest()] {
        let text = format!("\u{feff}{}", network.to_toml().replace('\n', "\r\n"));
        let utf16 = |unit: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(unit));
        let (plain, pasted) = (network.to_toml().into(), text.replace(" = ", "\u{a0}= ").into());
        for bytes in [plain, pasted, text.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            std::fs::write(&path, bytes).unwrap();
            assert_eq!(Network::load(&path).as_ref(), Ok(&network));
        }
    }
}

#[test]
fn a_short_file_in_another_style_is_understood() {
    let text = format!(
        "Name = 'lab'\nchainId = '7'\nsig-algs = 'ML-DSA-65'\nblockTimeMs = 1_000\nwindow_ms = 9000\n\
         block_reward = 2\nshare_reward = 0.1\n[allocations]\n{} = '1.5 ANM'",
        RECIPIENT.to_string().to_uppercase()
    );
    let network = Network::from_toml(&text).unwrap();
    assert_eq!((network.chain_id, network.sig_algs), (7, vec![SigAlg::ML_DSA_65]));
    assert_eq!(network.retarget, Some(Retarget { block_time_ms: 1_000, window_ms: 9_000 }));
    assert_eq!((network.block_reward, network.share_reward), (anm(2), Amount(100_000_000)));
    assert_eq!(network.allocations.into_iter().collect::<Vec<_>>(), [(RECIPIENT, Amount(1_500_000_000))]);
}

#[test]
fn each_mistake_is_named() {
    let [first, second, ..] = dev_addresses();
    let twice = format!("[allocations]\n{first} = 1\n{} = 2", first.to_string().to_uppercase());
    let too_much = format!("[allocations]\n{first} = 10000000000\n{second} = 10000000000");
    for (lines, words) in [
        ("blok_reward = 1", "\"blok_reward\" is unknown; did you mean `block_reward`?"),
        ("chainId = 2", "`chain_id` is given twice"),
        ("version = 2\nnovelty = 1", "version 2 and this program reads up to 1"),
        ("theta_micro = -1", "in `theta_micro`, expected a whole number"),
        ("theta_micro = 60000001", "at most 60000000"),
        ("theta_micro = 1", "`theta_min` (3000000) must not be above"),
        ("window_ms = 5", "give both"),
        ("window_ms = 0\nblock_time_ms = 1", "must be above 0"),
        ("block_reward = '1,5'", "\"1,5\" is not an amount"),
        ("block_reward = 123456789.123456789", "in quotes"),
        ("sig_algs = ['rsa']", "expected ml-dsa-65, dilithium3 or sphincs"),
        ("sig_algs = []", "at least one"),
        ("seeds = [", "line 3 is not TOML"),
        ("[allocations]\nanim1oops = 1", "\"anim1oops\" is not an address"),
        ("[checkpoints]\nseeds = []", "`seeds` is out of place"),
        ("[checkpoints]\n5 = '0x12'", "expected 64 hex digits"),
        (&twice, "is given twice"),
        (&too_much, "add up to more than"),
    ] {
        assert_says(Network::from_toml(&format!("name = 'lab'\nchain_id = 1\n{lines}")), words);
    }
    assert_says(Network::from_toml("name = 'lab'"), "`chain_id` is missing");
    assert_says(Network::load("no-such-network.toml"), "cannot use the network file no-such-network.toml");
}
