//! The flags and commands that resolve a library's errors. The libraries know of neither.

use std::error::Error;

use animesh_rpc::ClientError;
use animesh_rpc::api::{Cause, RpcError};
use animesh_rpc::payment::PaymentError;

/// The message of `error`, and what to type about it.
pub fn describe(error: &(dyn Error + 'static)) -> String {
    let hint = error.downcast_ref().and_then(for_wallet).or_else(|| for_payment(error.downcast_ref()?));
    match hint.or_else(|| for_agents(error)) {
        Some(hint) => format!("{error}; {hint}"),
        None => error.to_string(),
    }
}

fn for_payment(error: &PaymentError) -> Option<String> {
    match error {
        PaymentError::Behind(_) => Some("`tx send` and `blob put` do not wait if given --nonce".into()),
        PaymentError::Unacknowledged { .. } => Some("`tx get` does that".into()),
        _ => None,
    }
}

/// The same refusals come from the agents' files and from a running node.
fn for_agents(error: &(dyn Error + 'static)) -> Option<String> {
    let cause = match (error.downcast_ref(), error.downcast_ref()) {
        (Some(ClientError::Refused(RpcError { data, .. })), _) | (_, Some(RpcError { data, .. })) => *data,
        _ => Cause::of(error.downcast_ref()?),
    };
    let hint = match cause? {
        Cause::NoSuchAgent => "`animesh agent list` shows those it has",
        Cause::NoSuchContact => "`animesh agent contacts` shows them",
        Cause::TrustedByAll => "without --for, `agent distrust` is for all",
        Cause::Other => return None,
    };
    Some(hint.into())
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
