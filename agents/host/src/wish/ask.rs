//! One conversation on an agent's behalf.

use std::io::ErrorKind;
use std::sync::Arc;

use animesh_wish::{Accept, Counter, Decline, Fault, Observer, Outcome, Payload, Peer, Progress, Reason, Url, Wish};
use serde::{Deserialize, Serialize};

use super::agent::WishAgent;
use super::route;
use crate::context::HostContext;
use crate::error::HostError;

/// A step of a conversation.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs, reason = "the others are the protocol's stages")]
pub enum WishEvent {
    /// There is a stream to the agent `to`, by `via`. `trusted` says whether its key is a contact's.
    Reached {
        to: String,
        via: String,
        trusted: bool,
    },
    Welcome(Payload),
    Accept(Accept),
    Progress(Progress),
    Counter(Counter),
}

/// A wish that is fit to be sent, with its sender and recipient.
pub(crate) struct WishRequest {
    from: Arc<WishAgent>,
    to: String,
    url: Option<Url>,
    wish: Wish,
    is_wishp: bool,
}

impl WishRequest {
    /// `to` is a name, an id or a `wish://` URL.
    pub fn new(from: Arc<WishAgent>, to: &str, wish: Wish, is_wishp: bool) -> Result<Self, String> {
        let url = to.contains("://").then(|| to.parse::<Url>()).transpose().map_err(|why| why.to_string())?;
        let to = url.as_ref().map_or(to.trim(), |url| &url.agent).to_owned();
        wish.check(from.me().id(), &to).map_err(|fault| fault.to_string())?;
        Ok(Self { from, to, url, wish, is_wishp })
    }

    /// Refuses a recipient whose key would have to come from the directory, where anyone can claim its short id.
    pub fn check_contact(&self, cx: &HostContext) -> Result<(), HostError> {
        let why = || format!("{:?} is not a contact of {}; trust its card first", self.to, self.from.me().name());
        if route::trusted(cx, &self.from, &self.to)?.is_empty() {
            Err(HostError::UnknownRecipient(why()))
        } else {
            Ok(())
        }
    }

    /// Holds the conversation. `on_reached` gets the [`WishEvent::Reached`], and `observer` all that follows.
    pub async fn send(
        self,
        cx: &HostContext,
        on_reached: impl FnOnce(WishEvent),
        observer: &mut impl Observer,
    ) -> Result<Outcome, Fault> {
        let (peer, trusted) = match self.is_wishp {
            true => (Peer::Wishp(self.to), false),
            false => route::identify(cx, &self.from, &self.to).await.map(|(it, trusted)| (Peer::Known(it), trusted))?,
        };
        let (stream, via) = match route::reach(cx, &self.from, &peer, self.url.as_ref()).await {
            Err(full) if full.kind() == ErrorKind::ResourceBusy => {
                return Ok(Outcome::Declined(Decline::for_now(Reason::Overloaded, full.to_string())));
            }
            reached => reached?,
        };
        on_reached(WishEvent::Reached { to: peer.id().into(), via: via.into(), trusted });
        animesh_wish::ask(stream, self.from.agent.identity(), &peer, self.wish, observer).await
    }
}
