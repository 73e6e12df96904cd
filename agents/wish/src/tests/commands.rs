//! Programs as handlers, well-behaved and not.

use super::*;

fn shell(script: &str, is_dialogue: bool) -> Bob {
    Bob::new(Command::new(&format!("sh -c {}", shlex::try_quote(script).unwrap()), is_dialogue).unwrap())
}

#[tokio::test]
async fn the_task_is_standard_input_and_the_output_is_json_or_text() {
    let task = json!({"act": "$(exit 1); `false`", "data": "x".repeat(150_000)});
    assert_eq!(res(shell("cat", false).ask(task.clone()).await), task);
    let text = res(shell("echo $WISH_FROM $WISH_PROVEN; echo private >&2", false).ask(task).await);
    assert_eq!(text, format!("{} true\n", identity("alice").id()));
    assert_eq!(
        res(Bob::new(Command::new("printf '%s|' 'a b' $HOME", false).unwrap()).ask(json!({})).await),
        "a b|$HOME|"
    );
    assert_eq!(Command::new("'open", false).unwrap_err(), CommandError::Words);
    assert_eq!(Command::new("./absent x", false).unwrap_err(), CommandError::NotFound("./absent".into()));
}

#[tokio::test]
async fn a_dialogue_counters_reports_and_declines() {
    let script = r#"read wish; echo '{"counter": {"opts": [{"id": 4, "mod": {"n": 2}}]}}'
        read wish; echo '{"progress": {"prog": 40}}'; printf '{"gift": {"res": %s}}' "$wish""#;
    let mut seen = Agreeable::default();
    let revised = res(shell(script, true).asked_by("alice", task(json!({})), &mut seen).await);
    assert_eq!((&revised["task"], &revised["sel_opt"], seen.0), (&json!({"data": {"n": 2}}), &json!(4), vec![40]));
    let script = r#"echo '{"decline": {"r": "insufficient_offer"}}'"#;
    assert_eq!(reason(shell(script, true).ask(json!({})).await), Reason::InsufficientOffer);
}

#[tokio::test]
async fn one_that_crashes_floods_or_talks_nonsense_is_reported() {
    for (script, is_dialogue, code, words) in [
        ("echo half; exit 3", false, ErrorCode::TaskFailed, "exit status: 3"),
        ("kill -KILL $$", false, ErrorCode::TaskFailed, "SIGKILL"),
        ("echo 18446744073709551617", false, ErrorCode::TaskFailed, "number 18446744073709551617"),
        ("echo [1e400]", false, ErrorCode::TaskFailed, "number 1e400"),
        (r#"echo '{"gift": {"res": 1e-400}}'"#, true, ErrorCode::TaskFailed, "number 1e-400"),
        ("yes", false, ErrorCode::MessageTooLarge, "wrote more"),
        ("yes >&2", false, ErrorCode::MessageTooLarge, "wrote more"),
        ("true", true, ErrorCode::TaskFailed, "without an answer"),
        ("echo hello", true, ErrorCode::TaskFailed, "not an answer"),
        (r#"yes '{"accept": {}}'"#, true, ErrorCode::TaskFailed, "accepted already"),
        (r#"yes '{"progress": {}}'"#, true, ErrorCode::ResourceExhausted, "10000 lines"),
    ] {
        let fault = shell(script, is_dialogue).ask(json!({})).await.unwrap_err();
        assert!(fault.code == code && fault.msg.contains(words), "{script}: {fault}");
    }
}

/// A grandchild holds a named pipe open, so the pipe's end is the proof that it is dead.
#[tokio::test]
async fn children_end_with_their_handler() {
    for (ending, limit) in [("wait", 3), ("echo 1", 60), ("wait", 60)] {
        let dir = tempfile::tempdir().unwrap();
        let pipe = dir.path().join("pipe");
        assert!(std::process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());
        let bob = shell(&format!("exec 3>'{}'; sleep 600 & {ending}", pipe.display()), false);
        let asking = tokio::spawn(async move { bob.ask(json!({"con": {"max_time": limit}})).await });
        let mut pipe = tokio::task::spawn_blocking(|| std::fs::File::open(pipe)).await.unwrap().unwrap();
        match (ending, limit) {
            (_, 3) => assert_eq!(asking.await.unwrap().unwrap_err().code, ErrorCode::Timeout),
            ("wait", _) => asking.abort(),
            _ => assert_eq!(res(asking.await.unwrap()), 1),
        }
        let end = tokio::task::spawn_blocking(move || std::io::copy(&mut pipe, &mut std::io::sink()));
        timeout(PATIENCE / 2, end).await.unwrap().unwrap().unwrap();
    }
}
