//! The session's timers, on a clock that jumps.

use animesh_wire::{Features, MessageId, NodeId, Version};

use super::*;

const SECOND: Duration = Duration::from_secs(1);

struct Story {
    session: Session,
    start: Instant,
    now: Instant,
}

impl Story {
    fn identifying() -> Self {
        let start = Instant::now();
        Self { session: Session::new(Hash::ZERO, 1, start), start, now: start }
    }

    fn ready() -> Self {
        let mut story = Self::identifying();
        let action = story.session.handle_message(Message::Identify(Identify::default()), story.now);
        assert!(matches!(action, Some(Action::Ready(_))));
        story
    }

    /// Jumps to the next timeout, which must have something to do.
    fn next(&mut self) -> Action {
        self.now = self.now.max(self.session.poll_timeout());
        self.session.handle_timeout(self.now, 0).expect("the timeout was asked for")
    }

    fn ping(&mut self) -> Ping {
        match self.next() {
            Action::Send(Message::Ping(ping)) => ping,
            other => panic!("expected a PING, got {other:?}"),
        }
    }

    /// Runs until a BYE or for an hour, and returns its reason and time.
    fn until_bye(&mut self, answer_pings: bool) -> Option<(String, Duration)> {
        while self.now - self.start < 3600 * SECOND {
            match self.next() {
                Action::Close(CloseReason::Local(bye)) => return Some((bye.reason, self.now - self.start)),
                Action::Send(Message::Ping(ping)) if answer_pings => {
                    self.session.handle_message(Message::Pong(ping), self.now);
                }
                _ => {}
            }
        }
        None
    }

    fn frames(&mut self, seqs: impl IntoIterator<Item = u32>) -> Option<Action> {
        let header = |seq| FrameHeader { id: MessageId(0), seq, flags: Flags(0), checksum: [0; 8], payload_len: 0 };
        seqs.into_iter().find_map(|seq| self.session.handle_frame(&header(seq), self.now))
    }
}

#[test]
fn identify_has_three_seconds() {
    assert_eq!(Story::identifying().until_bye(true), Some(("no IDENTIFY within 3 s".into(), 3 * SECOND)));
}

#[test]
fn pings_start_at_once_and_come_every_15_s_with_jitter() {
    let (mut story, mut gaps) = (Story::ready(), Vec::new());
    for _ in 0..100 {
        let (before, ping) = (story.now, story.ping());
        gaps.push(story.now - before);
        let pong = story.session.handle_message(Message::Pong(ping), story.now + SECOND);
        assert_eq!(pong, Some(Action::RoundTrip(SECOND)));
    }
    assert_eq!(gaps.remove(0), Duration::ZERO);
    assert!(gaps.iter().all(|gap| (13 * SECOND..=17 * SECOND).contains(gap)));
    assert!(gaps.iter().any(|&gap| gap < 14 * SECOND) && gaps.iter().any(|&gap| gap > 16 * SECOND));
}

#[test]
fn a_peer_has_45_s_for_a_pong_that_answers_a_ping() {
    assert_eq!(Story::ready().until_bye(true), None);

    let mut story = Story::ready();
    let ping = story.ping();
    assert_eq!(story.session.handle_message(Message::Pong(Ping { nonce: !ping.nonce, ..ping }), story.now), None);
    assert_eq!(story.until_bye(false), Some(("no PONG for 45 s".into(), 45 * SECOND)));
}

#[test]
fn a_late_pong_counts_once_however_often_liveness_is_probed() {
    let mut story = Story::ready();
    let first = story.ping();
    while story.session.poll_timeout() < story.start + 44 * SECOND {
        story.ping();
        story.session.probe_liveness(false, story.now);
    }
    let late = story.start + 44 * SECOND;
    assert_eq!(story.session.handle_message(Message::Pong(first), late), Some(Action::RoundTrip(44 * SECOND)));
    assert_eq!(story.session.handle_message(Message::Pong(first), late), None);
}

#[test]
fn only_an_authenticated_duplicate_shortens_a_silent_connections_timeout() {
    for (proved, speaks, ends_at) in [(false, false, 45), (true, false, 2), (true, true, 45)] {
        let mut story = Story::ready();
        story.session.probe_liveness(proved, story.now);
        story.frames(speaks.then_some(1));
        assert_eq!(story.until_bye(false).unwrap().1, ends_at * SECOND);
    }
}

#[test]
fn a_frame_may_be_missing_for_two_minutes() {
    let mut story = Story::ready();
    story.frames([1, 6, 3, 2, 5, 5, 1, 0]);
    assert_eq!(story.until_bye(true), Some(("frame 4 is missing after 120 s".into(), 120 * SECOND)));

    let mut story = Story::ready();
    story.frames([4, 2, 1, 3]);
    assert_eq!(story.until_bye(true), None);
}

#[test]
fn seq_wraps() {
    let mut story = Story::ready();
    story.session.gaps.highest = u64::from(u32::MAX) - 2;
    story.frames([1, u32::MAX, 0]);
    assert_eq!(story.session.gaps.oldest(), Some((u32::MAX - 1, story.now)));
    story.frames([u32::MAX - 1]);
    assert_eq!(story.until_bye(true), None);
}

#[test]
fn gaps_are_bounded() {
    let mut story = Story::ready();
    assert_eq!(story.frames((1..=MAX_GAPS as u32).map(|n| 2 * n)), None);
    assert!(matches!(story.frames([1 << 20]), Some(Action::Close(_))));
}

#[test]
fn our_own_stall_is_not_held_against_the_peer() {
    let mut story = Story::ready();
    story.session.handle_stall(story.now + 200 * SECOND);
    assert_eq!(story.until_bye(false).unwrap().1, 200 * SECOND + CATCH_UP);
}

#[test]
fn rare_bad_frames_are_forgiven() {
    let mut story = Story::ready();
    for minute in 0..100 {
        assert_eq!(story.session.handle_malformed(&DecodeError::Checksum, story.now + minute * 60 * SECOND), None);
    }
}

#[test]
fn a_key_outside_the_policy_is_refused() {
    let (version, node_id, features) = (Version::CURRENT, NodeId::default(), Features::NONE);
    let hello = Hello { version, node_id, chain_id: 1, alg_policy_root: Hash::ZERO, features };
    assert_eq!(mismatch(&hello, &[SigAlg::ML_DSA_65], &hello, SigAlg::ML_DSA_65), None);
    let refusal = Bye::new(ByeCode::POLICY, "the key is sphincs, and this network allows only ml-dsa-65");
    assert_eq!(mismatch(&hello, &[SigAlg::ML_DSA_65], &hello, SigAlg::SPHINCS), Some(refusal));
}
