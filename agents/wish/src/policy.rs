//! Consent: who may ask an agent, in which dialect, and on what terms.

use std::time::Duration;

use crate::codes::Reason;
use crate::handler::Asker;
use crate::identity::Contact;
use crate::key::PublicKey;
use crate::limits::STAGE_TIME;
use crate::payload::Decline;

/// Who may ask an agent, and how long its handler gets. By default nobody may.
#[derive(Clone, Debug)]
pub struct Policy {
    /// Those whose keys are trusted.
    pub contacts: Vec<Contact>,
    /// Whether anyone else may ask.
    pub strangers: bool,
    /// Whether the dialect of wishp is spoken to all who may ask. In it, anyone can claim to be a contact.
    pub wishp: bool,
    /// Ids that may ask in that dialect in any case.
    pub wishp_from: Vec<String>,
    /// Conversations at once. Those who are not proven contacts get only half of them.
    pub max_conversations: usize,
    /// How long the handler has to accept, decline or counter.
    pub decision_time: Duration,
    /// How long it has for the task. The task's own `con.max_time` may shorten it.
    pub task_time: Duration,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            contacts: Vec::new(),
            strangers: false,
            wishp: false,
            wishp_from: Vec::new(),
            max_conversations: 64,
            // The asker is told before it gives up.
            decision_time: STAGE_TIME - Duration::from_secs(5),
            task_time: STAGE_TIME,
        }
    }
}

impl Policy {
    pub(crate) fn recognise(&self, id: &str, key: Option<PublicKey>) -> Asker {
        let contact = self.contacts.iter().find(|contact| Some(contact.key()) == key);
        Asker { from: contact.map_or(id, Contact::id).into(), key, proven: key.is_some(), contact: contact.is_some() }
    }

    pub(crate) fn consents(&self, asker: &Asker) -> Result<(), Decline> {
        let is_known = match asker.proven {
            true => asker.contact,
            false if self.wishp_from.contains(&asker.from) => true,
            false if self.wishp => self.contacts.iter().any(|contact| contact.id() == asker.from),
            false => return Err(Decline::new(Reason::PolicyViolation, "this agent does not allow the wishp dialect")),
        };
        let refusal = || Decline::new(Reason::TrustIssue, "this agent takes wishes only from its contacts");
        if is_known || self.strangers { Ok(()) } else { Err(refusal()) }
    }
}
