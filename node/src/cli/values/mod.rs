//! The values of flags, as people type them. Each refusal says what would have been right.

pub mod paths;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use animesh_wire::{Hash, NodeId, PeerAddr, SigAlg};

type Parsed<T> = Result<T, String>;

/// A whole number within `range`. Underscores may group its digits.
pub fn number(range: RangeInclusive<u64>) -> impl Fn(&str) -> Parsed<u64> + Clone + Send + Sync {
    move |text| {
        let number = text.trim().replace('_', "").parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| match (range.start(), range.end()) {
            (least, &u64::MAX) => format!("{text:?} is not a whole number of {least} or more"),
            (least, most) => format!("{text:?} is not a whole number from {least} to {most}"),
        })
    }
}

pub fn switch(text: &str) -> Parsed<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("{text:?} is neither true nor false")),
    }
}

pub fn sig_alg(text: &str) -> Parsed<SigAlg> {
    SigAlg::from_name(text)
        .ok_or_else(|| format!("{text:?} is not a signature algorithm: choose ml-dsa-65, dilithium3 or sphincs"))
}

pub fn hash(text: &str) -> Parsed<Hash> {
    text.parse().map_err(|why| format!("{text:?} is not a hash: {why}"))
}

pub fn node_id(text: &str) -> Parsed<NodeId> {
    text.parse().map_err(|why| format!("{text:?} is not a node id: {why}"))
}

/// An address that can be dialled, unlike some that can be listened on.
pub fn dialable(text: &str) -> Parsed<PeerAddr> {
    match text.parse::<PeerAddr>().map_err(|error| error.to_string())? {
        address if address.port == 0 => Err(format!("{text:?} cannot be dialled: it needs the real port, not 0")),
        address => Ok(address),
    }
}

/// `HOST:PORT` of this machine. A port alone, or with `localhost`, is on loopback.
pub fn socket(text: &str) -> Parsed<SocketAddr> {
    let lower = text.trim().to_ascii_lowercase();
    let bare = lower.trim_start_matches("http://").trim_end_matches('/');
    let on_loopback = bare.trim_start_matches("localhost").trim_start_matches(':').parse();
    (bare.parse().ok())
        .or_else(|| Some(SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), on_loopback.ok()?)))
        .ok_or_else(|| format!("{text:?} is not an IP address with a port, such as 127.0.0.1:8545 or [::1]:8545"))
}

/// A number and the unit after it, in lower case.
fn quantity(text: &str) -> Option<(f64, String)> {
    let text = text.trim().replace('_', "").to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    Some((number.parse().ok()?, unit.trim().to_owned()))
}

/// A time such as `500ms`, `30s`, `10m`, `1h` or `7d`. A number alone is seconds.
pub fn duration(text: &str) -> Parsed<Duration> {
    /// Short enough to add to any clock.
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
    let time = quantity(text).and_then(|(number, unit)| {
        let seconds = match unit.as_str() {
            "ms" => 0.001,
            "" | "s" | "sec" | "second" | "seconds" => 1.0,
            "m" | "min" | "minute" | "minutes" => 60.0,
            "h" | "hour" | "hours" => 3_600.0,
            "d" | "day" | "days" => 86_400.0,
            _ => return None,
        };
        Duration::try_from_secs_f64(number * seconds).ok().filter(|time| !time.is_zero() && *time <= CENTURY)
    });
    time.ok_or_else(|| format!("{text:?} is not a length of time, such as 30s, 10m, 1h or 7d"))
}

/// A number of bytes, such as `4096`, `500kB` or `128MiB`.
pub fn size(text: &str) -> Parsed<u64> {
    let bytes = quantity(text).and_then(|(number, unit)| {
        let scale: u64 = match unit.as_str() {
            "" | "b" if number.fract() == 0.0 => 1,
            "k" | "kb" => 1_000,
            "m" | "mb" => 1_000_000,
            "g" | "gb" => 1_000_000_000,
            "kib" => 1 << 10,
            "mib" => 1 << 20,
            "gib" => 1 << 30,
            _ => return None,
        };
        Some(number * scale as f64).filter(|bytes| *bytes < u64::MAX as f64)
    });
    bytes.map(|bytes| bytes as u64).ok_or_else(|| format!("{text:?} is not a size, such as 4096, 500kB or 128MiB"))
}

/// Bytes a second, such as `2MB` or `2MiB/s`, or bits a second, such as `50Mbit`.
pub fn rate(text: &str) -> Parsed<u64> {
    let lower = text.trim().to_ascii_lowercase();
    let amount = lower.trim_end_matches("/s");
    let bytes = match amount.strip_suffix("bit").or_else(|| amount.strip_suffix("bps")) {
        Some(bits) => size(bits).map(|bits| bits / 8),
        None => size(amount),
    };
    bytes.ok().filter(|bytes| *bytes > 0).ok_or_else(|| format!("{text:?} is not a rate, such as 2MB/s or 50Mbit/s"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_are_read_with_their_units() {
        assert_eq!(duration("1.5 h"), Ok(Duration::from_secs(5_400)));
        assert_eq!(duration("250ms"), Ok(Duration::from_millis(250)));
        assert_eq!(size("128 MiB"), Ok(128 << 20));
        assert_eq!(size("1_000"), Ok(1_000));
        assert_eq!(rate("50Mbit/s"), Ok(6_250_000));
        assert_eq!(rate("2MB/s"), Ok(2_000_000));
        assert_eq!(socket("localhost:80"), socket("80"));
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        for text in ["", "-1", "1,5", "1e3", "5 parsecs", "99999999999999999999999"] {
            assert!(duration(text).is_err() && size(text).is_err() && rate(text).is_err(), "{text}");
        }
        assert!(size("1.024").is_err());
    }
}
