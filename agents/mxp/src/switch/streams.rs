//! Streams. One ends when each sender has closed it, or with an Error to both sides: it never goes on with a gap.

use std::time::Instant;

use uuid::Uuid;

use super::relay::Hop;
use super::{LinkId, Switch, busy};
use crate::limits::{MAX_STREAMS, MAX_TIMEOUT};
use crate::{Code, Direction, Fault, Flags, Frame, Header, Kind};

/// One side of a stream.
pub(super) struct End {
    pub(super) other: LinkId,
    /// The StreamOpen as this side knows it.
    open: Header,
    may_send: bool,
}

impl Switch {
    pub(super) fn open(
        &mut self,
        from: LinkId,
        stream: Uuid,
        target: Uuid,
        direction: Direction,
        frame: Frame<'_>,
        now: Instant,
    ) -> Result<(), Fault> {
        let to = self.route(from, target, now)?;
        if from == to {
            return Err(Fault::new(Code::BAD_STREAM, "the two ends of a stream need a link each"));
        }
        for link in [from, to] {
            let streams = &self.link(link)?.streams;
            if streams.contains_key(&stream) {
                return Err(Fault::new(Code::BAD_STREAM, format_args!("the stream id {stream} is in use")));
            }
            if streams.len() >= MAX_STREAMS {
                return Err(busy("open streams"));
            }
        }
        let open = self.pass(Hop { from, to, subject: stream, patience: MAX_TIMEOUT }, frame, now)?;
        self.link(from)?.streams.insert(stream, End { other: to, open: frame.header, may_send: true });
        self.link(to)?.streams.insert(stream, End { other: from, open, may_send: direction == Direction::BothWays });
        Ok(())
    }

    pub(super) fn pass_piece(
        &mut self,
        from: LinkId,
        stream: Uuid,
        frame: Frame<'_>,
        now: Instant,
    ) -> Result<(), Fault> {
        let Some(end) = self.link(from)?.streams.get_mut(&stream).filter(|end| end.may_send) else {
            return Err(Fault::new(Code::BAD_STREAM, format_args!("the stream {stream} is not open for sending")));
        };
        let (to, is_last) =
            (end.other, frame.header.kind == Kind::STREAM_CLOSE || frame.header.flags.has(Flags::FINAL));
        end.may_send = !is_last;
        if let Err(fault) = self.pass(Hop { from, to, subject: stream, patience: MAX_TIMEOUT }, frame, now) {
            [from, to].into_iter().for_each(|link| self.abort_end(link, stream, &fault, now));
        } else if is_last && self.link(to)?.streams.get(&stream).is_none_or(|end| !end.may_send) {
            self.link(from)?.streams.remove(&stream);
            self.link(to)?.streams.remove(&stream);
        }
        Ok(())
    }

    /// Ends the stream that an Error names, or whose StreamOpen it answers. Says whether there is one.
    pub(super) fn handle_stream_error(&mut self, from: LinkId, frame: Frame<'_>, now: Instant) -> bool {
        let Some(link) = self.links.get_mut(&from) else { return false };
        let fault = Fault::of(frame);
        let answered = || match link.ledger.get(frame.header.id) {
            Some(owed) => owed.stream(),
            None => link.streams.iter().find(|(_, end)| end.open.id == frame.header.id).map(|(&stream, _)| stream),
        };
        let Some(stream) = fault.stream.or_else(answered) else { return false };
        let unread = link.ledger.remove_stream(stream);
        let Some(end) = link.streams.remove(&stream) else {
            // A stream that is closed may still have chunks that now will never be read.
            unread.iter().for_each(|owed| owed.asker.refuse(owed.request, &fault));
            return fault.stream.is_some() || !unread.is_empty();
        };
        self.abort_end(end.other, stream, &fault, now);
        true
    }

    /// Tells one side that its stream is over.
    pub(super) fn abort_end(&mut self, link: LinkId, stream: Uuid, fault: &Fault, now: Instant) {
        let Some(link) = self.links.get_mut(&link) else { return };
        let Some(end) = link.streams.remove(&stream) else { return };
        link.ledger.remove_stream(stream);
        self.meter.refuse(&link.outbox, end.open, &fault.clone().ending(stream), now);
    }
}
