//! The arguments that say which topic is meant.

use animesh::topics::{MAX_NAME, TopicError};

#[derive(Clone, clap::Args)]
pub struct Topic {
    /// The topic: any name of 1 to 256 bytes
    #[arg(value_parser = name)]
    pub name: String,

    /// Use the unsigned topic of this name, whose messages have no sender and are told apart by their content
    #[arg(long)]
    pub unsigned: bool,
}

fn name(text: &str) -> Result<String, TopicError> {
    if (1..=MAX_NAME).contains(&text.len()) { Ok(text.into()) } else { Err(TopicError::Name) }
}
