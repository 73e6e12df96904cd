//! Which jobs run, what each asks for next, and how they end.

use std::time::Instant;

use animesh_chain::blobs::limits::PROTECTED_FOR;
use animesh_chain::blobs::{BlobError, Protection};
use animesh_wire::{BlobManifest, ConnectionId, Hash, Kind, Message, Want};
use rand::seq::SliceRandom;

use super::job::{Download, Job};
use super::limits::{MAX_JOBS, MAX_JOBS_OF_PEER};
use super::{BlobAction, BlobFetcher, FetchError};

impl BlobFetcher {
    pub(super) fn finish(&mut self, commitment: Hash, mut result: Result<(), FetchError>) {
        let Some(job) = self.jobs.remove(&commitment) else { return };
        if job.download.is_some() {
            result = self.store.pause(&commitment).map_err(FetchError::from).and(result);
            self.jobs.values_mut().for_each(|job| job.lacks_room = false);
        }
        match &result {
            Ok(()) => {
                self.fetched.insert(commitment, ());
                self.peers.values_mut().for_each(|source| _ = source.forget_partial(&commitment));
                let announcement = self.store.status(&commitment).and_then(|held| held.announcement());
                self.actions.extend(announcement.map(BlobAction::Announce));
            }
            Err(FetchError::NotFound(_)) => job.candidates.iter().for_each(|&peer| self.offer(peer, commitment)),
            Err(_) => {}
        }
        self.actions.push_back(BlobAction::Finished(commitment, result));
    }

    /// Does all that the last event made possible.
    pub(super) fn advance(&mut self, now: Instant) {
        self.end_seedings(now);
        loop {
            while self.start_job() {}
            let mut jobs: Vec<_> = self.jobs.iter().map(|(commitment, job)| (!job.wanted, *commitment)).collect();
            jobs.sort_unstable();
            for &(_, commitment) in &jobs {
                if let Some(result) = self.advance_job(commitment, now) {
                    self.finish(commitment, result);
                }
            }
            if self.jobs.len() == jobs.len() {
                return;
            }
        }
    }

    fn start_job(&mut self) -> bool {
        if self.count_jobs(false) >= MAX_JOBS {
            return false;
        }
        let parts = |peer| self.jobs.values().filter(move |job| job.involves(peer) || job.candidates.contains(&peer));
        let after = ConnectionId(self.last_served.0.saturating_add(1));
        let next = self.peers.range(after..).chain(self.peers.range(..after)).find_map(|(&peer, source)| {
            let commitment = self.offers.next_of(peer)?;
            let may_start = source.takes_more() && source.owes(&commitment).is_none();
            (may_start && parts(peer).count() < MAX_JOBS_OF_PEER).then_some((peer, commitment))
        });
        let Some((peer, commitment)) = next else { return false };
        self.last_served = peer;
        let candidates = self.offers.take(commitment).into_iter().collect();
        if !self.holds(&commitment) {
            self.jobs.insert(commitment, Job { candidates, ..Job::default() });
        }
        true
    }

    /// Sends a job's next requests, or returns how it has ended.
    fn advance_job(&mut self, commitment: Hash, now: Instant) -> Option<Result<(), FetchError>> {
        // The user may have put it meanwhile.
        if self.holds(&commitment) {
            return Some(Ok(()));
        }
        let others_download = self.jobs.iter().any(|(other, job)| *other != commitment && job.download.is_some());
        self.take_sent_manifests(commitment);
        let job = self.jobs.get_mut(&commitment)?;
        let request = |hashes, want| Message::GetData { kind: Kind::BLOB, hashes, want };
        for peer in job.ask_manifest(commitment, &mut self.peers, now) {
            self.actions.push_back(BlobAction::Send(peer, request(vec![commitment], Want::META)));
        }
        let Some(manifest) = job.holders.values().next() else {
            return job.asked.is_empty().then_some(Err(FetchError::NotFound(commitment)));
        };
        let is_stuck = job.sources().next().is_none() || job.download.as_ref().is_some_and(|d| d.missing.is_empty());
        if is_stuck && !job.lacks_room {
            let paid = self.offers.payment(commitment, manifest.info.size);
            let info = paid.map_or(manifest.info, |paid| paid.blob.info);
            let manifest = BlobManifest { info, leaves: manifest.leaves.clone() };
            let protection =
                paid.filter(|_| !job.wanted).map(|paid| Protection { payer: paid.payer, until: now + PROTECTED_FOR });
            self.store.end_protections(now);
            match self.store.begin(&manifest, paid.map(|paid| paid.blob.tx), protection) {
                Ok(leaves) if leaves.is_empty() => return Some(Ok(())),
                Ok(mut leaves) => {
                    // Neighbours that fetch different chunks can trade them.
                    if self.peers.values().any(|source| source.supports_partial) {
                        leaves.shuffle(&mut self.rng);
                    }
                    job.download = Some(Download::new(manifest, paid.is_some(), &leaves, now));
                }
                Err(BlobError::NoRoom { needed, .. })
                    if others_download && job.download.is_none() && needed <= self.store.room_for_others() =>
                {
                    job.lacks_room = true;
                }
                Err(error) => return Some(Err(error.into())),
            }
        }
        for (peer, leaves) in job.ask_chunks(commitment, &mut self.peers, now) {
            self.actions.push_back(BlobAction::Send(peer, request(leaves, Want::ALL)));
        }
        if job.starves_at(&commitment, &self.peers).is_some_and(|at| now >= at) {
            // Each is asked once more, in case it has the whole by now.
            for peer in Vec::from_iter(job.sources()) {
                job.remove(peer);
                let source = self.peers.get_mut(&peer)?;
                source.stalls += 1;
                job.candidates.extend(source.forget_partial(&commitment).then_some(peer));
            }
            return self.advance_job(commitment, now);
        }
        None
    }

    /// Takes the manifests that a job's candidates have sent unasked.
    fn take_sent_manifests(&mut self, commitment: Hash) {
        let candidates = self.jobs.get(&commitment).into_iter().flat_map(|job| &job.candidates);
        let sent = candidates.filter_map(|&peer| {
            let source = self.peers.get(&peer).filter(|source| source.backoff_until.is_none())?;
            Some((peer, source.partial(&commitment)?.manifest.clone()))
        });
        for (peer, manifest) in Vec::from_iter(sent) {
            if !self.add_holder(peer, manifest) {
                self.peers.entry(peer).and_modify(|source| _ = source.forget_partial(&commitment));
            }
        }
    }
}
