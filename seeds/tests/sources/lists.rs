//! Plain lists, as people save and paste them.

use animesh_seeds::FetchOptions;

use crate::{ID, addrs, addrs_in, assert_refused};

fn clean() -> Vec<String> {
    let pinned = format!("/dns/seed.example/tcp/30335/ws/p2p/{ID}");
    vec!["/ip4/192.0.2.1/tcp/30333".into(), "/ip6/::1/udp/30334/quic-v1".into(), pinned]
}

#[tokio::test]
async fn every_encoding_gives_the_same_addresses() {
    let text = format!("# Zürich\n{}\n", clean().join("\n"));
    let mut files = vec![text.chars().map(|c| c as u8).collect(), format!("{text}\u{1a}").into_bytes()];
    for text in [text.clone(), text.replace('\n', "\r\n"), text.replace('\n', "\r")] {
        let marked = format!("\u{feff}{text}");
        files.extend([u16::to_le_bytes, u16::to_be_bytes].map(|unit| marked.encode_utf16().flat_map(unit).collect()));
        files.extend([marked.into_bytes(), text.into_bytes()]);
    }
    files.push([clean().join("\n").as_bytes(), b" # Z\xfcrich\n// Z\xfcrich"].concat());
    for file in files {
        assert_eq!(addrs_in(&file, &FetchOptions::default()).await, Ok(clean()), "{file:?}");
    }
}

#[tokio::test]
async fn no_encoding_is_guessed() {
    let text = format!("# Zürich\n{}\n", clean().join("\n"));
    let mut files = vec![b"192.0.2.1:1\xa0".to_vec(), b"{\"note\": \"# Z\xfcrich\"}".to_vec()];
    files.extend([u16::to_le_bytes, u16::to_be_bytes].map(|unit| text.encode_utf16().flat_map(unit).collect()));
    for text in [format!("\u{feff}{text}"), text] {
        files.extend(
            [u32::to_le_bytes, u32::to_be_bytes].map(|unit| text.chars().map(u32::from).flat_map(unit).collect()),
        );
    }
    for file in files {
        assert_refused(addrs_in(&file, &FetchOptions::default()).await, "save the file as UTF-8");
    }
}

#[tokio::test]
async fn every_way_of_writing_gives_the_same_addresses() {
    let [a, b, c] = clean().try_into().unwrap();
    for text in [
        format!("\n\n  {a}\t\n\n{b} # home\n#/ip4/192.0.2.9/tcp/1\n{c}#work"),
        format!("\"{a}\",\n'{b}',\n“{c}”;\n,,\n"),
        format!("{a},{b}, {c}"),
        format!("```text\n// exported\n{a}\n{b}\n```\n```{c}```"),
        format!("[\"{a}\", \"[::1]:30334\",\n \"{c}\"]"),
        format!("[{a}, [::1]:30334]\n[{c}]"),
        format!("[{a}]\n[[::1]:30334, {c}]"),
        format!("- {a}\n- `{b}`\n* {c}\u{a0}"),
        format!("{a}\n{b}\n{c}").to_uppercase(),
        format!("{a}/\n{a}\n[0:0::1]:30334/\n/ip6/::1/udp/30334/quic/alpn/animica/1\n\u{feff}{c}\n{a}"),
    ] {
        assert_eq!(addrs_in(&text, &FetchOptions::default()).await, Ok(clean()), "{text}");
    }
}

#[tokio::test]
async fn a_bad_line_is_quoted_with_its_file_and_number() {
    let options = FetchOptions::default();
    for bad in
        ["/ip4/192.0.2/tcp/1", "192.0.2.1:70000", "192.0.2.1:0", "::1:30334", "192.0.2.1:1 at home", "seed.example"]
    {
        let error = addrs_in(format!("# seeds\r\n\r\n{bad}\r\n"), &options).await.unwrap_err().to_string();
        assert!(error.contains("seeds.txt, line 3: ") && error.contains(&format!("\"{bad}\"")), "{error}");
    }
    let error = addrs_in(format!("\x1b[2J{}", "x".repeat(100_000)), &options).await.unwrap_err().to_string();
    assert!(!error.contains('\x1b') && error.len() < 1000, "{error}");
}

#[tokio::test]
async fn what_is_no_list_is_refused_with_the_reason() {
    let options = FetchOptions::default();
    assert_refused(
        addrs_in(b"PK\x03\x04\x14\0\0\0\x08", &options).await,
        "seeds.txt: line 1 is not UTF-8 text; save the file as UTF-8",
    );
    assert_refused(addrs_in("#\n".repeat(600_000), &options).await, "too large");
    assert_refused(
        addrs_in(String::from_iter((1..5000).map(|n| format!("[::1]:{n}\n"))), &options).await,
        "4999 addresses",
    );
    assert_refused(addrs("no/such/seeds.txt", &options).await, "no/such/seeds.txt: cannot read it");
    assert_refused(addrs("ftp://seed.example/list", &options).await, "only http and https");
    assert_refused(addrs("dns:", &options).await, "no DNS name");
    assert_eq!(addrs_in("# none yet\n", &options).await, Ok(vec![]));
}

#[tokio::test]
async fn addresses_are_a_source_themselves() {
    let options = FetchOptions::default();
    assert_eq!(addrs(&clean().join(","), &options).await, Ok(clean()));
    assert_eq!(addrs("Seed.Example:7", &options).await.unwrap(), ["/dns/seed.example/udp/7/quic-v1"]);
    assert_refused(addrs("/ip4/192.0.2.1/udp/1", &options).await, "is not a peer address");
    assert_refused(addrs("192.0.2.1", &options).await, "HOST:PORT");
    assert_refused(addrs("#seed.example:7", &options).await, "only a comment");
}
