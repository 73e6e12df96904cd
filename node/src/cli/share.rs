//! `animesh share`: hand a proof envelope to the node.

use std::path::{Path, PathBuf};

use animesh::{Header, HeaderFields, Share};
use animesh_guard::decode_text;
use animesh_rpc::api::{Hex, SubmitShare};
use animesh_wire::{Topic, parse_hex};
use clap::ValueHint;
use serde_json::{Value, json};

use super::context::Context;
use super::failure::{Doing, Result, fail};
use super::files;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a share and relay it
    Submit {
        /// An envelope as CBOR, as that in hex, or as JSON {type, body, nullifier}; or the header of a hash share as
        /// CBOR, hex or JSON. - is standard input
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
    },
}

pub fn run(Command::Submit { file }: Command, context: &Context) -> Result {
    let share = read(&file)?;
    let answer = context.client()?.try_call(SubmitShare { share: Hex::encode(&share.cbor()), nonce: None })?;
    let id = answer.doing(format_args!("the share in {} was refused", file.display()))?;
    context.out.result(&json!({"id": id, "type": share.proof_type()}), format_args!("Submitted share {id}."))
}

fn read(path: &Path) -> Result<Share> {
    /// Hex in UTF-16, with room for white space.
    const EXPANSION: usize = 8;
    let bytes = files::read(path, EXPANSION * Topic::SHARES.size_limit())?;
    if bytes.is_empty() {
        fail!("{} is empty; expected a share's envelope", path.display());
    }
    // A CBOR map starts with a byte that no text starts with.
    let share = match bytes[0] {
        0xa0..=0xbf => from_cbor(&bytes),
        _ => decode_text(&bytes)
            .map_err(|why| format!("it is neither CBOR nor text: {why}"))
            .and_then(|it| from_text(&animesh_guard::unfenced(it))),
    };
    share.doing(format_args!("{} is not a share", path.display()))
}

fn from_cbor(bytes: &[u8]) -> Result<Share, String> {
    Share::from_cbor(bytes).or_else(|error| {
        Header::from_cbor(bytes).map(|header| Share::of_header(&header)).map_err(|_| error.to_string())
    })
}

fn from_text(text: &str) -> Result<Share, String> {
    if !text.trim_start().starts_with('{') {
        let digits: String = text.chars().filter(|c| !c.is_whitespace() && *c != '"').collect();
        return from_cbor(&parse_hex(&digits).map_err(|why| format!("it is not CBOR or JSON, and as hex, {why}"))?);
    }
    let json: Value = serde_json::from_str(text).map_err(|error| error.to_string())?;
    let bytes = |key: &str| match json[key].as_str() {
        Some(digits) => parse_hex(digits).map_err(|why| format!("in `{key}`, {why}")),
        None => Err(format!("`{key}` must be there, as hex")),
    };
    if json.get("parent").is_some() {
        let fields: HeaderFields = serde_json::from_value(json).map_err(|error| error.to_string())?;
        return Ok(Share::of_header(&fields.into()));
    }
    let proof_type = json["type"].as_u64().ok_or("`type` must be there, as a number")?;
    // Read back, so that it is held to the same limits as one that came as CBOR.
    from_cbor(&Share::new(proof_type, &bytes("body")?, &bytes("nullifier")?).cbor())
}
