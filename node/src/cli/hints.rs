//! The flags and commands that resolve a library's errors. The libraries know of neither.

use std::error::Error;

/// The message of `error`, and what to type about it.
pub fn describe(error: &(dyn Error + 'static)) -> String {
    match error.downcast_ref().and_then(for_wallet) {
        Some(hint) => format!("{error}; {hint}"),
        None => error.to_string(),
    }
}

fn for_wallet(error: &animesh_wallet::Error) -> Option<String> {
    use animesh_wallet::Error::*;
    let hint = match error {
        NotAKey { .. } => "`wallet export` and `wallet backup` write such files",
        IsBackup(_) => "`wallet restore` reads it",
        Misnamed(_) => "move it out of the wallet, and add it with `wallet import`",
        NoSuchAccount { similar: Some(similar), .. } => return Some(format!("did you mean {similar}?")),
        NoSuchAccount { .. } => "give a name from `wallet list`, or an address that starts with anim1",
        NoSuchKey { .. } => "see `wallet import`",
        _ => return None,
    };
    Some(hint.into())
}
