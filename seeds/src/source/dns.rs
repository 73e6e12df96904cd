//! DNS seeds. All of a name's record types are asked for at once, and one that fails does not hide the others.

use std::cmp::Reverse;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use animesh_wire::{Host, IpFamily, PeerAddr, Transport};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{RData, RecordType};

use super::list::parse_addr;
use super::{FetchOptions, Problem, Seed};
use crate::text::{printable, quote};

const DNS_PORT: u16 = 53;
/// How long the other queries may take once one has given addresses. Some resolvers drop types they do not know.
const GRACE: Duration = Duration::from_secs(1);

/// What is asked: a prefix to the name, a type, and the transport that its addresses stand for.
const QUERIES: [(&str, RecordType, Transport); 8] = [
    ("", RecordType::TXT, Transport::Quic),
    ("_animica._udp.", RecordType::SRV, Transport::Quic),
    ("_animica._tcp.", RecordType::SRV, Transport::Tcp),
    ("_p2p._udp.", RecordType::SRV, Transport::Quic),
    ("_p2p._tcp.", RecordType::SRV, Transport::Tcp),
    ("", RecordType::SRV, Transport::Quic),
    ("", RecordType::A, Transport::Quic),
    ("", RecordType::AAAA, Transport::Quic),
];

/// The position of the first query for SRV records.
const FIRST_SRV: usize = 1;

/// A name whose records list seeds: `dns:NAME`, or `dns://SERVER[:PORT]/NAME` to ask one name server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DnsSeed {
    name: String,
    server: Option<SocketAddr>,
}

/// TXT records for a zone file, under `name`.
pub fn to_zone(seeds: &[Seed], name: &str) -> String {
    /// The longest string in a TXT record. Longer texts are split, and readers join them.
    const MAX_STRING: usize = 255;
    let line = |seed: &Seed| {
        let asn = seed.asn.map(|asn| format!(",asn={asn}")).unwrap_or_default();
        let weight = seed.weight.map(|weight| format!(",w={weight}")).unwrap_or_default();
        let text = format!("ma={}{asn}{weight}", seed.addr);
        let strings: Vec<_> = text.as_bytes().chunks(MAX_STRING).map(String::from_utf8_lossy).collect();
        format!("{name} 300 IN TXT \"{}\"\n", strings.join("\" \""))
    };
    seeds.iter().map(line).collect()
}

impl DnsSeed {
    pub(super) async fn look_up(&self, options: &FetchOptions) -> Result<Vec<Seed>, Problem> {
        let resolver = &self.resolver(options).map_err(|error| Problem::Dns(printable(&error.to_string())))?;
        // A name of one label, such as a Kubernetes service's, is completed from the system's search list. No other is,
        // or a wildcard in a local domain could answer for a public seed.
        let root = if self.name.contains('.') { "." } else { "" };
        let ask = |(order, (prefix, kind, transport))| async move {
            (order, transport, resolver.lookup(format!("{prefix}{}{root}", self.name), kind).await)
        };
        let mut answers: FuturesUnordered<_> = QUERIES.into_iter().enumerate().map(ask).collect();
        let mut deadline = tokio::time::Instant::now() + options.timeout;
        let (mut found, mut problem) = (Vec::new(), None);
        while let Ok(Some((order, transport, answer))) = tokio::time::timeout_at(deadline, answers.next()).await {
            match answer {
                Ok(lookup) => {
                    for seed in lookup.answers().iter().filter_map(|record| self.read(&record.data, transport)) {
                        match seed {
                            Ok(seed) => found.push((order, seed)),
                            Err(why) => {
                                tracing::warn!("{self}: {why}; that record is left out");
                                problem = Some(Problem::Dns(why));
                            }
                        }
                    }
                }
                Err(error) if error.is_no_records_found() => {}
                Err(error) => drop(problem.get_or_insert(Problem::Dns(printable(&error.to_string())))),
            }
            if !found.is_empty() {
                deadline = deadline.min(tokio::time::Instant::now() + GRACE);
            }
        }
        if found.is_empty() {
            let silence = Problem::Dns(format!("no answer within {:?}", options.timeout));
            return Err(problem.unwrap_or(if answers.is_empty() { Problem::NoRecords } else { silence }));
        }
        // TXT records, then SRV records of all transports by priority and weight, then addresses.
        found.sort_by_key(|(order, seed)| match seed.priority {
            Some(priority) => (FIRST_SRV, priority, Reverse(seed.weight), *order),
            None => (*order, 0, Reverse(None), 0),
        });
        Ok(found.into_iter().map(|(_, seed)| seed).collect())
    }

    fn resolver(&self, options: &FetchOptions) -> Result<TokioResolver, hickory_resolver::net::NetError> {
        let mut builder = match self.server.or(options.name_server) {
            None => TokioResolver::builder_tokio()?,
            Some(server) => {
                let mut config = NameServerConfig::udp_and_tcp(server.ip());
                config.connections.iter_mut().for_each(|connection| connection.port = server.port());
                TokioResolver::builder_with_config(
                    ResolverConfig::from_name_servers(vec![config]),
                    TokioRuntimeProvider::default(),
                )
            }
        };
        builder.options_mut().timeout = options.timeout / 3;
        builder.build()
    }

    /// The seed in one record; `None` if the record is about something else.
    fn read(&self, record: &RData, transport: Transport) -> Option<Result<Seed, String>> {
        let at_default_port = |ip: IpAddr| PeerAddr::new(SocketAddr::new(ip, transport.default_port()), transport);
        match record {
            RData::A(ip) => Some(Ok(at_default_port(ip.0.into()).into())),
            RData::AAAA(ip) => Some(Ok(at_default_port(ip.0.into()).into())),
            RData::TXT(txt) => read_txt(&String::from_utf8_lossy(&txt.txt_data.concat())),
            RData::SRV(srv) if !srv.target.is_root() => {
                let transport = if self.name.contains("._tcp.") { Transport::Tcp } else { transport };
                let addr = parse_addr(&format!("{}:{}", srv.target.to_ascii(), srv.port));
                let (weight, priority) = (Some(srv.weight.into()), Some(srv.priority));
                Some(addr.map(|addr| Seed { addr: PeerAddr { transport, ..addr }, asn: None, weight, priority }))
            }
            _ => None,
        }
    }
}

/// The seed in a TXT record; `None` if the record is about something else.
pub fn read_txt(text: &str) -> Option<Result<Seed, String>> {
    let value = |wanted: &str| {
        let mut pairs = text.trim_matches('"').split([',', ';']).filter_map(|pair| pair.split_once('='));
        pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(wanted)).map(|(_, value)| value.trim())
    };
    let number = |key| value(key)?.trim_start_matches(['A', 'S', 'a', 's']).parse().ok();
    let addr = parse_addr(value("ma")?).map_err(|why| format!("in the TXT record {}, {why}", quote(text)));
    Some(addr.map(|addr| Seed { addr, asn: number("asn"), weight: number("w"), priority: None }))
}

/// Reads a name server's address: an IP address, with or without a port.
pub fn parse_name_server(text: &str) -> Option<SocketAddr> {
    let text = text.trim();
    text.parse().ok().or_else(|| Some(SocketAddr::new(text.trim_matches(['[', ']']).parse().ok()?, DNS_PORT)))
}

impl FromStr for DnsSeed {
    type Err = Problem;

    /// Reads what follows `dns:`.
    fn from_str(text: &str) -> Result<Self, Problem> {
        let text = text.trim().trim_end_matches('/');
        let (server, name) = match text.strip_prefix("//") {
            Some(rest) => rest.split_once('/').unwrap_or(("", rest)),
            None => ("", text),
        };
        let not_a_server = Problem::NotASource("the name server in dns://SERVER/NAME must be an IP address");
        let server = (!server.is_empty()).then(|| parse_name_server(server).ok_or(not_a_server)).transpose()?;
        match format!("/dns/{name}/tcp/1").parse() {
            Ok(PeerAddr { host: Host::Dns(name, IpFamily::Any), .. }) => Ok(Self { name, server }),
            _ => Err(Problem::NotASource("what follows dns: is no DNS name")),
        }
    }
}

impl fmt::Display for DnsSeed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.server {
            Some(server) => write!(f, "dns://{server}/{}", self.name),
            None => write!(f, "dns:{}", self.name),
        }
    }
}
