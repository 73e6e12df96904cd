//! Conversations that keep to the protocol.

use tokio::sync::mpsc;

use super::*;
use crate::limits::{MAX_GIFT, MAX_WISH};

#[tokio::test]
async fn only_a_contact_s_whole_key_is_admitted_unless_non_contacts_are() {
    let who = async |mut wish: Conversation| wish.answer(Answer::Gift(Gift::of(json!(wish.request().asker)))).await;
    let bob = Bob::new(who);
    assert_eq!(res(bob.ask(json!({})).await)["contact"], true);
    assert_eq!(reason(bob.asked_by("eve", task(json!({})), &mut ()).await), Reason::TrustIssue);
    let namesake = Identity::new("alice", &[7; 32]).unwrap();
    assert_eq!(reason(ask(bob.connect(), &namesake, &bob.peer(), task(json!({})), &mut ()).await), Reason::TrustIssue);

    let bob = Bob::with(Arc::new(who), |policy| policy.strangers = true);
    let eve = res(bob.asked_by("eve", task(json!({})), &mut ()).await);
    assert_eq!((&eve["contact"], &eve["proven"]), (&json!(false), &json!(true)));
    assert_eq!(reason(bob.ask_in_wishp("alice").await), Reason::PolicyViolation);

    let bob = Bob::with(Arc::new(who), |policy| policy.wishp = true);
    let claimed = json!({"from": identity("alice").id(), "key": null, "proven": false, "contact": false});
    assert_eq!(res(bob.ask_in_wishp("alice").await), claimed);
    assert_eq!(reason(bob.ask_in_wishp("eve").await), Reason::TrustIssue);

    let bob = Bob::with(Arc::new(who), |policy| policy.wishp_from = vec![identity("eve").id().into()]);
    assert_eq!(res(bob.ask_in_wishp("eve").await)["proven"], false);
    assert_eq!(reason(bob.ask_in_wishp("alice").await), Reason::PolicyViolation);
}

#[tokio::test]
async fn negotiation_ends_after_three_rounds() {
    let bob = Bob::new(async |mut wish: Conversation| {
        let counter =
            |n| answer(json!({"counter": {"opts": [{"id": 1}, {"id": 2, "d": "fewer", "mod": {"docs": n}}]}}));
        let mut docs = 1000;
        while wish.answer(counter(docs / 10)).await.is_ok() {
            docs /= 10;
        }
        wish.answer(Answer::Gift(Gift::of(json!(wish.request())))).await
    });
    let wish = task(json!({"act": "translate", "data": {"docs": 1000, "lang": "en"}}));
    let last = res(bob.asked_by("alice", wish.clone(), &mut Agreeable::default()).await);
    assert_eq!((&last["rev"], &last["sel_opt"]), (&json!(3), &json!(2)));
    assert_eq!(last["task"], json!({"act": "translate", "data": {"docs": 1, "lang": "en"}}));
    assert!(matches!(bob.asked_by("alice", wish, &mut ()).await, Ok(Outcome::Countered(it)) if it.opts.len() == 2));
}

#[tokio::test]
async fn a_thousand_reports_leave_room_for_the_gift() {
    let bob = Bob::new(async |mut wish: Conversation| {
        for step in 0..=1000 {
            wish.answer(answer(json!({"progress": {"prog": step / 10}}))).await?;
        }
        wish.answer(Answer::Gift(Gift::of("done"))).await
    });
    let mut seen = Agreeable::default();
    assert_eq!(res(bob.asked_by("alice", task(json!({})), &mut seen).await), "done");
    assert!(seen.0.is_sorted() && seen.0.len() < 96 && seen.0.last() > Some(&96), "{:?}", seen.0);
}

#[tokio::test]
async fn gifts_and_wishes_reach_their_limits_and_no_further() {
    let bob = Bob::new(async |mut wish: Conversation| {
        let length = wish.request().task["length"].as_u64().unwrap() as usize;
        wish.answer(Answer::Gift(Gift::of("x".repeat(length)))).await
    });
    let padded = |length| json!({"length": 1, "data": "x".repeat(length)});
    assert_eq!(res(bob.ask(padded(MAX_WISH - 200)).await), "x");
    assert_eq!(bob.ask(padded(MAX_WISH)).await.unwrap_err().code, ErrorCode::MessageTooLarge);
    assert_eq!(bob.ask(json!({"length": MAX_GIFT})).await.unwrap_err().code, ErrorCode::MessageTooLarge);
    for _ in 0..4 {
        assert_eq!(res(bob.ask(json!({"length": MAX_GIFT - 200})).await).as_str().unwrap().len(), MAX_GIFT - 200);
    }
    assert!(bob.ask(json!({"length": MAX_GIFT / 2})).await.is_ok());
    assert_eq!(bob.ask(json!({"length": MAX_GIFT - 200})).await.unwrap_err().code, ErrorCode::ResourceExhausted);
}

#[tokio::test]
async fn tips_packages_and_documents_reach_the_handler() {
    let (taken, mut documents) = mpsc::channel(1);
    let bob = Bob::new(move |mut wish: Conversation| {
        let taken = taken.clone();
        async move {
            if wish.request().knock.c != Category::DocumentShare {
                return echo(wish).await;
            }
            wish.answer(answer(json!({"accept": {"will_read": true}}))).await.unwrap();
            // The second is only taken after the conversation is over.
            for _ in 0..3 {
                taken.send(wish.request().task.clone()).await.unwrap();
            }
        }
    });
    let reference = json!({"type": "doc", "loc": "meis://example.test/a.md", "hash": animesh_wire::to_hex(&[3; 32])});
    let subject = json!({"title": "Batches", "data": reference});
    for category in [Category::Tip, Category::KnowledgeTransfer, Category::Question] {
        assert_eq!(res(bob.asked_by("alice", Wish::new(category, payload(&subject)), &mut ()).await), subject);
    }
    let shared = bob.asked_by("alice", Wish::new(Category::DocumentShare, payload(&subject)), &mut ()).await;
    assert!(matches!(shared, Ok(Outcome::Received(grant)) if grant.more["will_read"] == true));
    for _ in 0..3 {
        assert_eq!(documents.recv().await.unwrap(), subject);
    }
}

#[tokio::test]
async fn a_handler_that_panics_or_stalls_is_reported() {
    let handler = async |wish: Conversation| match wish.request().task["act"] == "panic" {
        true => std::panic::resume_unwind(Box::new(())),
        false => wish.ended().await,
    };
    let bob = Bob::with(Arc::new(handler), |policy| policy.decision_time = Duration::from_millis(300));
    assert_eq!(bob.ask(json!({"act": "panic"})).await.unwrap_err().code, ErrorCode::InternalError);
    let fault = bob.ask(json!({})).await.unwrap_err();
    assert_eq!((fault.code, json!(fault.det)), (ErrorCode::Timeout, json!({"at_stage": 4})));
}

#[tokio::test]
async fn under_review_each_revision_needs_approval_and_a_full_queue_is_busy() {
    let queue = Arc::new(WishQueue::new(Arc::default()));
    let bob = Arc::new(Bob::with(queue.clone(), |policy| (policy.max_conversations, policy.wishp) = (1, true)));
    let asking = || {
        let bob = bob.clone();
        tokio::spawn(async move { bob.asked_by("alice", task(json!({})), &mut Agreeable::default()).await })
    };
    assert_eq!(reason(asking().await.unwrap()), Reason::ResourceUnavailable);
    queue.reset(true);
    queue.extend_lease(PATIENCE);
    let outcome = asking();
    let id = queue.next(PATIENCE).await.unwrap().id;
    assert_eq!([reason(asking().await.unwrap()), reason(bob.ask_in_wishp("alice").await)], [Reason::Busy; 2]);

    let gift = || queue.clone().answer(id, Answer::Gift(Gift::of(1)));
    assert_eq!(gift().await, Err(WishQueueError::NotApproved(id)));
    queue.approve(id, 0).unwrap();
    let revised = queue.clone().answer(id, answer(json!({"counter": {"opts": [{"id": 1}]}}))).await.unwrap().unwrap();
    assert!(!revised.approved);
    assert_eq!(
        (gift().await, queue.approve(id, 0)),
        (Err(WishQueueError::NotApproved(id)), Err(WishQueueError::Revised(id)))
    );
    queue.approve(id, 1).unwrap();
    assert_eq!(gift().await, Ok(None));
    assert_eq!(res(outcome.await.unwrap()), 1);
    assert_eq!(queue.watch(id, true, PATIENCE).await, None);

    let outcome = asking();
    queue.next(PATIENCE).await.unwrap();
    queue.reset(false);
    assert_eq!(outcome.await.unwrap().unwrap_err().code, ErrorCode::InternalError);
}

#[tokio::test]
async fn the_hundred_and_first_knock_is_limited_and_ten_more_block() {
    let bob = Bob::new(echo);
    let mut reasons = Vec::new();
    while reasons.last() != Some(&Some(Reason::Blocked)) {
        reasons.push(if let Outcome::Declined(no) = bob.ask(json!({})).await.unwrap() { no.r } else { None });
    }
    let count = |wanted| reasons.iter().filter(|&&reason| reason == wanted).count();
    assert!(matches!((count(None), count(Some(Reason::RateLimited))), (100..=101, 10)), "{reasons:?}");
    let entry = bob.agent.blocklist().borrow().entries()[0].clone();
    assert_eq!((entry.r, entry.by, entry.c), (BlockReason::RateLimitViolations, 2, 10));
}

#[tokio::test]
async fn every_ending_is_thanked_with_its_context_in_one_sequence_of_counters() {
    let (welcome, accept) = ((2, 2, json!({"st": 1})), (4, 4, json!({"st": 1})));
    for (replies, counter, context) in [
        (vec![(2, 2, json!({"st": 2, "r": "overloaded"}))], 3, 2),
        (vec![(2, 2, json!({"st": 3}))], 3, 2),
        (vec![welcome.clone(), (4, 4, json!({"st": 2, "r": 3, "alt": "less"}))], 5, 2),
        (vec![welcome.clone(), accept.clone(), (5, 5, json!({"prog": 50})), (6, 6, json!({"ok": true}))], 7, 1),
        (vec![welcome, accept, (255, 5, json!({"code": 8}))], 6, 3),
    ] {
        let thank = raw::follow_a_script(replies, None).await.1.pop().unwrap();
        assert_eq!((thank.stage as u8, thank.counter, &thank.payload["ctx"]), (7, counter, &json!(context)));
    }
}
