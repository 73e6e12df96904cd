//! The relay: frames for others go on with their bytes unchanged, and in their order.
//!
//! Repeats are passed on, since only the recipient can tell a retry that it needs from one that it does not.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::Station;
use super::link::Link;
use super::serve::InHand;
use crate::limits::MAX_PLACES;
use crate::{Code, Id, Message, Refusal};

/// Frames that wait for a way to another station, by recipient, each with its refusal should there be none.
/// The station's pool bounds them. A recipient is here exactly while a task works for it.
#[derive(Default)]
pub(super) struct Waiting(Mutex<HashMap<Id, Vec<(InHand, Refusal)>>>);

impl Station {
    pub(super) fn forward(&self, frame: InHand, message: Message) -> Result<(), Refusal> {
        let unreachable = || message.refuse(Code::NotForMe, "that id is neither here nor reachable from here");
        let to = message.to().ok_or_else(unreachable)?;
        let client = self.client(to);
        let way_back = {
            let (mut registry, now) = (self.0.registry.lock(), Instant::now());
            match message.body().echo() {
                Some(echo) => registry.way_back(to, echo, now),
                None => {
                    registry.note_way_back(&message, &frame.link, now);
                    None
                }
            }
        };
        // A requester may be registered on one connection and waiting on another.
        if let Some(asker) = way_back.filter(|asker| client.as_ref().is_none_or(|client| !Arc::ptr_eq(client, asker))) {
            let passed = pass_on(&frame, &asker, unreachable);
            return client.map_or(passed, |client| pass_on(&frame, &client, unreachable));
        }
        if let Some(client) = client {
            return pass_on(&frame, &client, unreachable);
        }
        if self.0.network.is_none() || frame.link.visitor().is_none() {
            return Err(unreachable());
        }
        let frame = frame.wait_in(&self.0.for_route, &message)?;
        let mut waiting = self.0.waiting.0.lock();
        if !waiting.contains_key(to) {
            self.spawn(self.clone().carry(to.clone()));
        }
        waiting.entry(to.clone()).or_default().push((frame, unreachable()));
        Ok(())
    }

    async fn carry(self, to: Id) {
        loop {
            let link = self.way_to(&to).await;
            let frames = self.0.waiting.0.lock().get_mut(&to).map(std::mem::take).unwrap_or_default();
            for (frame, unreachable) in frames {
                let passed = match &link {
                    Some(link) => pass_on(&frame, link, || unreachable),
                    None => Err(unreachable),
                };
                passed.unwrap_or_else(|refusal| frame.link.refuse(&refusal));
            }
            let mut waiting = self.0.waiting.0.lock();
            if waiting.get(&to).is_none_or(Vec::is_empty) {
                waiting.remove(&to);
                return;
            }
        }
    }

    async fn way_to(&self, to: &Id) -> Option<Arc<Link>> {
        let network = self.0.network.as_ref().filter(|_| to.as_str().parse::<Id>().is_ok())?;
        if network.sightings(to).is_empty() {
            network.search(to).await;
        }
        for sighting in network.sightings(to).into_iter().take(MAX_PLACES) {
            if let Ok(link) = self.link_to_station(sighting.place).await {
                return Some(link);
            }
        }
        self.client(to)
    }
}

fn pass_on(frame: &InHand, link: &Link, unreachable: impl FnOnce() -> Refusal) -> Result<(), Refusal> {
    match link.send(&frame.json) {
        true => Ok(()),
        false if link.is_open() => {
            Err(Refusal { code: Code::RateLimit, detail: "the recipient is too far behind".into(), ..unreachable() })
        }
        false => Err(unreachable()),
    }
}
