//! The log: which events it takes, and their two forms.
//!
//! Every event is exactly one line, and nothing in it can steer a terminal, whoever wrote the text that it quotes.

use std::fmt::Debug;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use animesh_guard::{json, printable, steers_terminal};
use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::{FormatFields, debug_fn};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;

use super::hints::with_hint;
use super::line_queue::AboveBars;

/// Short names for `--log`, each with the crates and modules that do that job.
const PARTS: [(&str, &[&str]); 10] = [
    ("net", &["animesh_net", "animesh_p2p::router"]),
    ("peers", &["animesh_seeds", "animesh_p2p::peers", "animesh_p2p::nat"]),
    ("gossip", &["animesh_gossip", "animesh_fullnode::relay"]),
    ("sync", &["animesh_sync", "animesh_fullnode::sync"]),
    ("chain", &["animesh_chain", "animesh_fullnode::import"]),
    ("mining", &["animesh_fullnode::mining"]),
    ("blobs", &["animesh_chain::blobs", "animesh_fullnode::blobs"]),
    ("rpc", &["animesh_rpc"]),
    (
        "agents",
        &["animesh_host", "animesh_overlay", "animesh_wish", "animesh_moltcomm", "animesh_mxp", "animesh_mailbox"],
    ),
    ("cli", &["animesh::cli", "animesh_wallet", "animesh_mcp"]),
];

static IS_JSON: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

/// Reads `--log`: a level for all of animesh, and `name=level` for a part of it, a module or a library.
pub fn filter(text: &str) -> Result<Targets, String> {
    let level = |word: &str| match word.trim().parse::<LevelFilter>() {
        Ok(level) if !word.trim().is_empty() => Ok(level),
        _ => Err(format!("{word:?} is not a log level: choose off, error, warn, info, debug or trace")),
    };
    text.split(',').try_fold(filter_at(LevelFilter::WARN), |filter, directive| {
        let (name, word) = directive.split_once('=').unwrap_or(("animesh", directive));
        let (name, level) = (name.trim().replace('-', "_"), level(word)?);
        let short = name.strip_prefix("animesh::").unwrap_or(&name);
        match PARTS.iter().find(|(part, _)| part.eq_ignore_ascii_case(short)) {
            Some((_, targets)) => Ok(filter.with_targets(targets.iter().map(|target| (*target, level)))),
            None if name.is_empty() => {
                Err(format!("name a module before the `=`, or one of {}", PARTS.map(|(part, _)| part).join(", ")))
            }
            None => Ok(filter.with_target(name, level)),
        }
    })
}

/// Our own crates at `level`. Libraries speak only when they are asked for by name.
pub fn filter_at(level: LevelFilter) -> Targets {
    Targets::new().with_target("animesh", level)
}

pub fn start(filter: Targets, format: Format) {
    IS_JSON.store(format == Format::Json, Relaxed);
    let text = tracing_subscriber::fmt::layer()
        .fmt_fields(text_fields())
        .with_writer(|| AboveBars)
        .with_ansi(console::colors_enabled_stderr())
        .with_target(filter.iter().any(|(_, level)| level > LevelFilter::INFO));
    let lines = if is_json() { JsonLines.boxed() } else { text.boxed() };
    tracing_subscriber::registry().with(lines).with(filter).init();
}

fn text_fields() -> impl for<'a> FormatFields<'a> + Send + Sync {
    let field = debug_fn(|out, field, value| match (field.name(), printable(&format!("{value:?}"))) {
        ("message", text) => out.write_str(&with_hint(&text)),
        (name, text) => write!(out, "{name}={text}"),
    });
    field.delimited(" ")
}

/// Whether everything on standard error has to be a line of JSON.
pub fn is_json() -> bool {
    IS_JSON.load(Relaxed)
}

/// Writes what would otherwise be a plain message on standard error as a line of JSON. No filter holds it back.
pub fn write_unfiltered(level: Level, text: &str) {
    let message = console::strip_ansi_codes(text);
    write_json(level, "animesh::cli", Map::from_iter([("message".into(), message.into())]));
}

struct JsonLines;

impl<S: Subscriber> Layer<S> for JsonLines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Fields(Map::new());
        event.record(&mut fields);
        write_json(*event.metadata().level(), event.metadata().target(), fields.0);
    }
}

fn write_json(level: Level, target: &str, fields: Map<String, Value>) {
    let _ = std::io::Write::write_all(&mut AboveBars, json_line(level, target, fields).as_bytes());
}

fn json_line(level: Level, target: &str, mut fields: Map<String, Value>) -> String {
    fields.insert("timestamp".into(), format!("{:.6}", jiff::Timestamp::now()).into());
    fields.insert("level".into(), level.as_str().into());
    fields.insert("target".into(), target.into());
    // JSON itself escapes only the first 32 controls.
    json::escape(&Value::Object(fields).to_string(), steers_terminal) + "\n"
}

struct Fields(Map<String, Value>);

impl Fields {
    fn put(&mut self, field: &Field, value: impl Into<Value>) {
        self.0.insert(field.name().into(), value.into());
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        let text = format!("{value:?}");
        match text.parse::<u64>() {
            Ok(height) if field.name() == "height" => self.put(field, height),
            _ if field.name() == "message" => self.put(field, with_hint(&text)),
            _ => self.put(field, text),
        }
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.put(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.put(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.put(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.put(field, value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.put(field, value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peers_text_can_neither_start_a_line_nor_steer_a_terminal() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let log = tracing_subscriber::fmt().fmt_fields(text_fields()).with_writer(file.reopen().unwrap());
        let text = "a\n\x1b[2J\u{202e}";
        tracing::subscriber::with_default(log.with_ansi(false).finish(), || tracing::warn!(agent = %text, "{text}"));
        let (line, shown) = (std::fs::read_to_string(file).unwrap(), r"a\n\u{1b}[2J\u{202e}");
        assert!(line.ends_with(&format!("{shown} agent={shown}\n")), "{line:?}");
    }

    #[test]
    fn a_json_line_keeps_hostile_text_whole_and_harmless() {
        let text = "<b>猫\"\n\x1b[2J\u{7f}\u{9b}\u{202e}\\";
        let line = json_line(Level::WARN, "animesh", Map::from_iter([("message".into(), text.into())]));
        assert_eq!(printable(line.trim_end()), line.trim_end());
        assert_eq!(serde_json::from_str::<Value>(&line).unwrap()["message"], text);
    }

    #[test]
    fn a_part_or_a_module_has_its_own_level() {
        let chosen = filter("error, sync=debug,animesh::rpc=info").unwrap();
        assert!(chosen.would_enable("animesh_fullnode::sync", &Level::DEBUG));
        assert!(chosen.would_enable("animesh_rpc::server::call", &Level::INFO));
        assert!(!chosen.would_enable("animesh_net", &Level::WARN) && !chosen.would_enable("quinn", &Level::ERROR));
        for wrong in ["", "=debug", "sync=", "sync=loud", "info,,"] {
            assert!(filter(wrong).is_err(), "{wrong}");
        }
    }
}
