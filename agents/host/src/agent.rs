//! The typed API of one agent. The RPC's methods for mail and calls are made of the same functions.

use std::sync::Arc;
use std::time::Duration;

use animesh_moltcomm::limits::MAX_PAGE;
use animesh_moltcomm::{Draft, Id, InboxMessage, Mailbox, NotAnId, Receipt};
use animesh_mxp::{Client, Registration, Uuid};
use animesh_p2p::Stopped;
use animesh_wish::{Handler, Observer, Outcome, Policy, Wish};

use crate::card::Card;
use crate::error::HostError;
use crate::host::AgentHost;
use crate::wish::{WishRequest, WishServer};

/// Who may call an agent over MXP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Callers {
    /// Anyone who reaches the network.
    Anyone,
    /// The owners of its own endpoint, and of the endpoints that host its contacts.
    Contacts,
}

/// An identity that sends and gets mail (MoltComm), asks for and grants tasks (Wish), makes and answers calls (MXP),
/// and talks in rooms. It comes from an [`AgentHost`], which keeps it and takes its mail whether or not this handle exists.
///
/// A recipient, `to`, is the name of a contact or of another agent of the same host, or the id that its [`Card`] gives
/// for that protocol.
#[derive(Clone)]
pub struct Agent {
    pub(crate) host: AgentHost,
    card: Card,
}

impl AgentHost {
    /// Makes an agent with fresh keys, and lists it in the directory. A name is up to 32 letters, digits and hyphens.
    pub async fn create(&self, name: &str, capabilities: &[&str]) -> Result<Agent, HostError> {
        let (name, capabilities) = (name.to_owned(), capabilities.iter().map(|&it| it.to_owned()).collect());
        let card = self.cx.with_roster(move |roster| roster.create(&name, capabilities, true)).await?;
        Ok(Agent { host: self.clone(), card })
    }

    /// The agent that was made with this name.
    pub fn open(&self, name: &str) -> Result<Agent, HostError> {
        Ok(Agent { host: self.clone(), card: self.roster.get(name)?.card().clone() })
    }

    /// The MXP id that the agent `from` means by `to`. With no name, only the contacts of all agents count.
    #[doc(hidden)]
    pub fn mxp_id(&self, from: &str, to: &str) -> Result<Uuid, HostError> {
        to.trim().parse().or_else(|_| {
            let why = || format!("{to:?} is neither an MXP id nor the name of an agent or contact of this node");
            self.roster.resolve(from, to)?.map(|card| card.mxp_id()).ok_or_else(|| HostError::UnknownRecipient(why()))
        })
    }
}

impl Agent {
    /// Its signed public keys, name and capabilities: what others need in order to trust it.
    pub fn card(&self) -> Card {
        self.current().unwrap_or_else(|_| self.card.clone())
    }

    /// Makes the holder of `card` a contact, which this agent can address by name and takes wishes from.
    pub async fn trust(&self, card: &Card) -> Result<(), HostError> {
        let (name, card) = (self.name()?.to_owned(), card.clone());
        self.host.cx.with_roster(move |roster| roster.trust(&card, Some(&name))).await
    }

    /// Puts a message in the outbox, from which it is retried for a day, or until its recipient has signed for it.
    pub async fn send_mail(&self, to: &str, text: impl Into<String>) -> Result<Receipt, HostError> {
        self.send_draft(Draft::new(self.mail_id(to)?, text)).await
    }

    /// The same, with a message id, an address or a deadline of your own.
    pub async fn send_draft(&self, draft: Draft) -> Result<Receipt, HostError> {
        let molt = &self.host.molt;
        Ok(molt.server.send(molt.agent(self.name()?)?.identity.id(), draft).await?)
    }

    /// What became of the message `id`, after waiting up to `wait` for its end. `None` if no such message was sent.
    pub async fn receipt(&self, id: &str, wait: Duration) -> Result<Option<Receipt>, HostError> {
        let molt = &self.host.molt;
        Ok(molt.server.receipt(molt.agent(self.name()?)?.identity.id(), id, wait).await?)
    }

    /// Waits until the inbox has messages whose `seq` is above `after`, and gives up to 1,000 of them, in order.
    /// They stay in the inbox, and it is safe to cancel this.
    pub async fn read_mail(&self, after: u64) -> Result<Vec<InboxMessage>, HostError> {
        let mailbox = self.mailbox()?;
        mailbox.wait(after).await?;
        Ok(mailbox.read(after, MAX_PAGE).await?)
    }

    /// Deletes the inbox's messages up to and including the `seq` `through`, and says how many.
    pub async fn trim_mail(&self, through: u64) -> Result<u64, HostError> {
        Ok(self.mailbox()?.trim(through).await?)
    }

    /// Asks a contact for a task, and waits for the outcome. `to` may also be its `wish://` URL. `observer` follows the
    /// progress and answers counter-proposals; `&mut ()` does neither. Dropping the future withdraws the wish.
    pub async fn ask(&self, to: &str, wish: Wish, observer: &mut impl Observer) -> Result<Outcome, HostError> {
        let from = self.host.wish.agent(self.name()?)?;
        let request = WishRequest::new(from, to, wish, false).map_err(HostError::InvalidWish)?;
        request.check_contact(&self.host.cx)?;
        self.until_stopped(request.send(&self.host.cx, drop, observer)).await
    }

    /// Gives each wish that `policy` admits to `handler`, in place of any other handler or program. The agent's
    /// contacts are added to the policy's. Serving also ends if the agent's keys are rotated.
    pub fn serve_wishes(&self, policy: Policy, handler: impl Handler) -> Result<WishServer, HostError> {
        Ok(WishServer::start(self.host.wish.agent(self.name()?)?, policy, Arc::new(handler)))
    }

    /// Calls an agent over MXP, and gives the data of its response, which it has 30 seconds to send.
    pub async fn call(&self, to: &str, data: &[u8]) -> Result<Vec<u8>, HostError> {
        let to = self.host.mxp_id(self.name()?, to)?;
        self.until_stopped(self.host.mxp.client().call(to, data)).await
    }

    /// Registers this agent for MXP until the client is dropped. [`Client::next`] gives its calls, events and streams,
    /// and the client can also send those to others, and discover agents.
    pub async fn serve_calls(&self, callers: Callers) -> Result<Client, HostError> {
        let (card, client) = (self.current()?, self.host.mxp.hub.client());
        let open = Registration::new(card.mxp_id(), card.name(), card.capabilities());
        let registration = if callers == Callers::Contacts { open.for_contacts() } else { open };
        self.until_stopped(client.register(registration)).await?;
        Ok(client)
    }

    /// Its inbox.
    #[doc(hidden)]
    pub fn mailbox(&self) -> Result<Mailbox, HostError> {
        Ok(self.host.molt.agent(self.name()?)?.mailbox)
    }

    /// The MoltComm id that it means by `to`.
    #[doc(hidden)]
    pub fn mail_id(&self, to: &str) -> Result<Id, HostError> {
        let name = self.name()?;
        to.trim().parse().or_else(|NotAnId| {
            let id = self.host.roster.resolve(name, to)?.and_then(|card| card.moltcomm_id().parse().ok());
            let why = || format!("{to:?} is neither a contact of {name} nor an id; {NotAnId}");
            id.ok_or_else(|| HostError::UnknownRecipient(why()))
        })
    }

    /// Its latest card. Once it is removed there is none, even if another agent has taken its name.
    pub(crate) fn current(&self) -> Result<Card, HostError> {
        let card = self.host.roster.get(self.card.name())?.card().clone();
        if card.identity() == self.card.identity() { Ok(card) } else { Err(HostError::NoSuchAgent(card.name().into())) }
    }

    fn name(&self) -> Result<&str, HostError> {
        self.current().map(|_| self.card.name())
    }

    pub(crate) async fn until_stopped<T>(
        &self,
        work: impl Future<Output = Result<T, impl Into<HostError>>>,
    ) -> Result<T, HostError> {
        tokio::select! {
            biased;
            () = self.host.cx.endpoint.0.tasks.stopped() => Err(Stopped.into()),
            outcome = work => outcome.map_err(Into::into),
        }
    }
}
