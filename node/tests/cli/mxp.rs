//! `mxp serve`, `discover`, `call` and `stream`, between two nodes.

use serde_json::{Value, json};

use crate::harness::{Node, Process, User, text, until};

/// Serves with a shell script, and gives the agent's id once that has begun.
fn serve(user: &User, words: &str, script: &str) -> (Process, String) {
    let mut command = user.command(&format!("--json mxp serve {words}"));
    let process = user.spawn(command.args(["--exec", &format!("sh -c '{script}'")]).env("PATH", "/usr/bin:/bin"));
    let serving: Value = serde_json::from_str(&process.line()).unwrap();
    (process, text(&serving["id"]).to_owned())
}

fn until_found(user: &User, capability: &str, is_right: impl Fn(&[Value]) -> bool) {
    until(&format!("{capability} is listed"), || {
        is_right(&user.lines(&format!("mxp discover {capability}"))).then_some(())
    });
}

#[track_caller]
fn fails(user: &User, words: &str, code: &str) {
    user.finish(&mut user.command(words)).refused(1, &[code]);
}

/// Two nodes, of which the first has an MXP port.
fn two_nodes() -> ([User; 2], [Node; 2], String) {
    let users = [User::new(), User::new()];
    let first = users[0].regtest("--mxp-listen 127.0.0.1:0");
    let second = users[1].regtest(&format!("--peer {}", first.address()));
    let url = format!("mxp://{}", text(&first.info["services"]["mxp"]));
    (users, [first, second], url)
}

#[test]
fn an_agent_on_another_node_is_found_called_and_streamed_to() {
    let ([here, there], nodes, url) = two_nodes();
    let card = there.json("agent new crier --capability shout");
    until_found(&here, "shout", |agents| matches!(agents, [agent] if agent["status"] == "Offline"));
    let (server, id) = serve(&there, "crier", "tr a-z A-Z");
    assert_eq!(id, card["mxp_id"]);
    until_found(&here, "shout", |agents| agents[0]["status"] == "Online" && agents[0]["node"] == nodes[1].id());

    assert_eq!(here.ok(&format!("mxp call {id} hello --trace 00c0ffee00c0ffee")), "HELLO\n");
    for log in [nodes[0].process.log(), nodes[1].process.log(), server.log()] {
        assert!(log.contains("00c0ffee00c0ffee"), "{log}");
    }
    assert_eq!(here.json(&format!("mxp call {url}/crier hello --compress"))["text"], "HELLO");
    assert_eq!(here.ok(&format!("mxp call {id} news --event")), "Delivered.\n");
    assert_eq!(nodes[0].rpc().call("mxp.call", json!([id, "by rpc"])).unwrap()["text"], "BY RPC");
    assert_eq!(nodes[0].rpc().call("mxp.discover", json!(["shout"])).unwrap()["count"], 1);
    fails(&here, &format!("mxp call {url}/{id} x --pin {}", "00".repeat(32)), "not the pinned one");
    fails(&here, &format!("mxp serve thief --id {id} --exec /bin/cat --url {url}"), "ID_TAKEN");

    // More than a window, so that it has to be paced.
    let long = String::from_iter((0..1500).map(|n| format!("{n}{}\n", "x".repeat(1000))));
    here.write("long.txt", &long);
    assert!(here.ok(&format!("mxp stream {id} --input long.txt")) == long.to_uppercase());

    server.stop();
    fails(&here, &format!("mxp call {id} x"), "AGENT_GONE");
    fails(&here, &format!("mxp stream {id}"), "AGENT_GONE");
    fails(&here, "mxp call 00000000-0000-0000-0000-000000000001 x", "NOT_FOUND");
    let _failing = serve(&there, "crier", "exit 3");
    fails(&here, &format!("mxp call {id} x"), "FAILED");
    fails(&here, &format!("mxp stream {id}"), "FAILED");
}

#[test]
fn an_outside_agent_is_reached_from_afar_until_two_nodes_claim_its_id() {
    let ([here, there], _nodes, url) = two_nodes();
    let (_outside, id) = serve(&here, &format!("visitor --capability echo --url {url}"), "cat");
    until_found(&there, "echo", |agents| agents.len() == 1);
    assert_eq!(there.ok(&format!("mxp call {id} hello")), "hello\n");

    let (rival, _) = serve(&there, &format!("rival --capability echo --id {id}"), "cat");
    for user in [&here, &there] {
        until_found(user, "echo", |agents| agents.len() == 2 && agents.iter().all(|agent| agent["ambiguous"] == true));
        fails(user, &format!("mxp call {id} hello"), "AMBIGUOUS");
    }
    drop(rival);
    until_found(&here, "echo", |agents| agents.len() == 1);
    assert_eq!(here.ok(&format!("mxp call {id} again")), "again\n");
}

#[test]
fn an_agent_for_contacts_is_called_by_a_contacts_user_and_by_no_guest_of_either_node() {
    let ([here, there], _nodes, url) = two_nodes();
    there.json("agent new crier --capability shout");
    let (_server, id) = serve(&there, "crier --contacts-only", "tr a-z A-Z");
    there.write("card.json", here.json("agent new alice --capability ask").to_string());
    until_found(&here, "shout", |agents| agents.len() == 1);
    until_found(&there, "ask", |agents| agents.len() == 1);
    assert_eq!(there.ok(&format!("mxp call {id} own")), "OWN\n");
    fails(&here, &format!("mxp call {id} stranger"), "FORBIDDEN");

    there.ok("agent trust card.json");
    let call = || here.finish(&mut here.command(&format!("mxp call {id} friend")));
    until("the contact is let in", || (call().stdout == "FRIEND\n").then_some(()));
    fails(&here, &format!("mxp call {url}/{id} guest"), "FORBIDDEN");
    fails(&here, &format!("mxp stream {url}/{id}"), "FORBIDDEN");
}
