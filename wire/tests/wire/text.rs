//! Amounts, addresses and hashes as people type them.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use animesh_wire::{Address, Amount, Hash, PeerAddr};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::arbitrary::{address, hash, number};
use crate::support::seeded;

#[track_caller]
fn refuses<T: FromStr<Err: Display> + Debug>(cases: &[(&str, &str)]) {
    for (text, reason) in cases {
        match text.parse::<T>() {
            Ok(value) => panic!("{text:?} was read as {value:?}"),
            Err(error) => assert!(error.to_string().contains(reason), "{text:?}: {error}"),
        }
    }
}

#[test]
fn amounts() {
    for (text, units, shown) in [
        ("0", 0, "0"),
        ("10", 10_000_000_000, "10"),
        (" 1.50 ANM\r\n", 1_500_000_000, "1.5"),
        (".5anm", 500_000_000, "0.5"),
        ("007.", 7_000_000_000, "7"),
        ("0.000000001000", 1, "0.000000001"),
        ("18446744073.709551615", u64::MAX, "18446744073.709551615"),
    ] {
        assert_eq!(text.parse(), Ok(Amount(units)));
        assert_eq!(Amount(units).to_string(), shown);
    }
    let misshapen = ["", ".", "anm", "-1", "+1", "1,5", "1 000", "1e3", "0x10", "1.2.3", "１"];
    refuses::<Amount>(&misshapen.map(|text| (text, "such as 1.5")));
    refuses::<Amount>(&[("0.0000000001", "nine decimal places"), ("18446744073.709551616", "too large")]);
}

#[test]
fn amounts_in_json_are_hex_quantities() {
    assert_eq!(serde_json::to_string(&Amount(255)).unwrap(), r#""0xff""#);
    assert_eq!(serde_json::from_str::<Amount>(r#""0xFF""#).unwrap(), Amount(255));
    for wrong in ["255", r#""255""#, r#""0x""#, r#""0x+1""#, r#""0x10000000000000000""#] {
        assert!(serde_json::from_str::<Amount>(wrong).is_err(), "{wrong}");
    }
}

#[test]
fn addresses() {
    let text = Address([7; 34]).to_string();
    assert_eq!(format!(" {}\n", text.to_uppercase()).parse(), Ok(Address([7; 34])));
    let hrp = |prefix| bech32::Hrp::parse(prefix).unwrap();
    refuses::<Address>(&[
        ("", "starts with anim1"),
        (&bech32::encode::<bech32::Bech32m>(hrp("bc"), &[7; 34]).unwrap(), "starts with anim1"),
        (&text[..text.len() - 1], "checksum"),
        (&bech32::encode::<bech32::Bech32>(hrp("anim"), &[7; 34]).unwrap(), "checksum"),
        (&bech32::encode::<bech32::Bech32m>(hrp("anim"), &[7; 32]).unwrap(), "34 bytes"),
        (&bech32::encode::<bech32::Bech32m>(hrp("anim1x"), &[7; 34]).unwrap(), "standard form"),
    ]);
}

#[test]
fn hashes() {
    let digits = "aB".repeat(32);
    for text in [digits.clone(), format!("0x{digits}"), format!(" 0X{digits}\n")] {
        assert_eq!(text.parse(), Ok(Hash([0xab; 32])));
    }
    refuses::<Hash>(&[("0xabc", "found 3"), ("", "found 0"), ("0xé", "'é' is not a hex digit")]);
    refuses::<Hash>(&[(&format!("0x0x{digits}"), "'x' is not a hex digit")]);
}

#[test]
fn peer_addresses() {
    let id = "ab".repeat(32);
    for (text, standard) in [
        ("192.0.2.1:30334", "/ip4/192.0.2.1/udp/30334/quic-v1"),
        ("[::1]:30334", "/ip6/::1/udp/30334/quic-v1"),
        ("[::ffff:192.0.2.1]:1", "/ip4/192.0.2.1/udp/1/quic-v1"),
        ("Seed.Example.:7", "/dns/seed.example/udp/7/quic-v1"),
        (" /IP4/192.0.2.1/UDP/1/QUIC/\r\n", "/ip4/192.0.2.1/udp/1/quic-v1"),
        ("/ip4/192.0.2.1/udp/1/quic-v1/alpn/animica/1", "/ip4/192.0.2.1/udp/1/quic-v1"),
        ("/ip6/2001:db8:0::1/tcp/65535", "/ip6/2001:db8::1/tcp/65535"),
        ("/dns4/seed.example/tcp/0/ws", "/dns4/seed.example/tcp/0/ws"),
        ("/dns6/seed.example/tcp/443/tls/ws", "/dns6/seed.example/tcp/443/wss"),
        (&format!("/dns/192.0.2.1/tcp/1/p2p/0x{id}"), &format!("/ip4/192.0.2.1/tcp/1/p2p/{id}")),
    ] {
        assert_eq!(text.parse::<PeerAddr>().unwrap().to_string(), standard);
        assert_eq!(text.parse::<PeerAddr>(), standard.parse());
    }
    refuses::<PeerAddr>(&[
        ("", "HOST:PORT"),
        ("seed.example", "HOST:PORT"),
        ("http://seed.example:80", "HOST:PORT"),
        ("::1:30334", "brackets"),
        ("192.0.2.256:1", "neither an IP address nor a DNS name"),
        ("seed example:1", "neither an IP address nor a DNS name"),
        ("seed.example:65536", "up to 65535"),
        ("/ip4/192.0.2.1/tcp/+1", "up to 65535"),
        ("/ip4/::1/tcp/1", "no IPv4 address"),
        ("/ip4/192.0.2.1/udp/1", "/udp/PORT/quic-v1"),
        ("/onion/x/tcp/1", "must start with"),
        ("/ip4/192.0.2.1/tcp/1/p2p/12D3KooW", "64 hex digits"),
        (&format!("/ip4/192.0.2.1/tcp/1/p2p/{id}/p2p/{id}"), "only /p2p/NODE-ID"),
        (&"a".repeat(100_000), "too long"),
    ]);
}

/// Text made of the pieces that the parsers look for.
fn near_misses() -> impl Strategy<Value = String> {
    const PIECES: &[&str] = &[
        "/",
        "/ip4/",
        "/ip6/",
        "/dns/",
        "/tcp/",
        "/udp/1/quic-v1",
        "/tcp/1",
        "/ws",
        "/p2p/",
        "192.0.2.1",
        "::",
        "[",
        "]",
        ":",
        ".",
        "1",
        "0x",
        "a",
        "anim1",
        "anm",
        " ",
        "é",
        "\u{1b}",
        "%",
    ];
    vec(select(PIECES), 0..7).prop_map(|pieces| pieces.concat())
}

fn reads_back_or_explains<T>(text: &str) -> Result<(), TestCaseError>
where
    T: FromStr<Err: Display> + Display + Debug + PartialEq,
{
    match text.parse::<T>() {
        Ok(value) => prop_assert_eq!(value.to_string().parse().ok(), Some(value)),
        Err(error) => prop_assert!(!error.to_string().contains(char::is_control)),
    }
    Ok(())
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn what_is_shown_reads_back(units in number(), address in address(), hash in hash()) {
        prop_assert_eq!(Amount(units).to_string().parse(), Ok(Amount(units)));
        prop_assert_eq!(address.to_string().parse(), Ok(address));
        prop_assert_eq!(hash.to_string().parse(), Ok(hash));
    }

    #[test]
    fn one_mistyped_character_never_gives_an_address(address in address(), index: Index, typed in b'0'..=b'z') {
        let mut text = address.to_string().into_bytes();
        let meant = std::mem::replace(index.get_mut(&mut text), typed);
        prop_assert_eq!(String::from_utf8(text)?.parse::<Address>().is_ok(), meant == typed);
    }

    #[test]
    fn any_text_is_read_or_refused_in_one_line(texts in vec(near_misses(), 30)) {
        for text in &texts {
            reads_back_or_explains::<Amount>(text)?;
            reads_back_or_explains::<Address>(text)?;
            reads_back_or_explains::<Hash>(text)?;
            reads_back_or_explains::<PeerAddr>(text)?;
        }
    }
}
