//! Calls that a function in the hub's process answers, on the task that read them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use uuid::Uuid;

use crate::limits::MAX_PAYLOAD;
use crate::payload::Prefix;
use crate::session::{Flush, Outbox};
use crate::{Code, Fault, Flags, Frame, Header, Kind};

pub(crate) type Handler = Arc<dyn Fn(Uuid, &[u8]) -> Result<Vec<u8>, Fault> + Send + Sync>;

/// A call that the switch has routed. It is answered once the switch is unlocked, since a handler may use the hub.
pub(crate) struct HandledCall {
    pub handler: Handler,
    pub requester: Outbox,
    pub target: Uuid,
    pub header: Header,
    pub payload: Vec<u8>,
}

impl HandledCall {
    pub(crate) fn answer(self, flush: Flush) {
        if let Err(fault) = self.respond(flush) {
            self.requester.refuse(self.header, &fault);
        }
    }

    fn respond(&self, flush: Flush) -> Result<(), Fault> {
        let payload = Frame { header: self.header, payload: &self.payload }.unpack(MAX_PAYLOAD)?;
        let (_, data) = Prefix::split(Kind::CALL, &payload)?;
        let answer = catch_unwind(AssertUnwindSafe(|| (self.handler)(self.target, data)))
            .map_err(|_| Fault::new(Code::FAILED, "the agent panicked"))??;
        let flags = if self.header.flags.is_packed() { Flags::COMPRESSED } else { Flags::NONE };
        self.requester.pack_and_send(flush, Header { kind: Kind::RESPONSE, flags, ..self.header }, &[&answer])
    }
}
