//! What asking and serving share.

use animesh_rpc::api::AnswerWish;
use animesh_wish::{Answer, Decline, Reason};

pub const OWNER_DECLINED: &str = "the owner declined this wish";

/// The answer that declines `wish`.
pub fn decline(wish: u64, reason: Reason, message: &str) -> AnswerWish {
    AnswerWish { wish, answer: Answer::Decline(Decline::new(reason, message)) }
}

/// A line that the user types, or `None` if standard input has ended.
pub fn typed_line() -> Option<String> {
    std::io::stdin().lines().next()?.ok().map(|line| line.trim().to_ascii_lowercase())
}
