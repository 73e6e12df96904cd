//! Subscribers of named topics that are not each other's peers.

use animesh_tests::sim::for_each_seed;
use animesh_tests::topics::{Setup, run};

#[test]
fn subscribers_meet_through_the_directory_and_nobody_else_is_sent_their_messages() {
    for_each_seed(1, |seed| {
        let outcome = run(seed, Setup { topics: 8, dials: 3, directory: None });
        assert_eq!((outcome.missing, outcome.stray, outcome.finds), (0, 0, 0));
    });
}

#[test]
fn where_directories_overflow_a_few_finds_for_each_topic_bring_its_subscribers_together() {
    const DIRECTORY: usize = 256 << 10;
    for_each_seed(1, |seed| {
        let outcome = run(seed, Setup { topics: 20, dials: 3, directory: Some(DIRECTORY) });
        assert_eq!((outcome.missing, outcome.stray), (0, 0));
        assert!((1..=3 * 20).contains(&outcome.finds), "{} FINDs", outcome.finds);
        assert!(outcome.largest_directory <= DIRECTORY);
    });
}
