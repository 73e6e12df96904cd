//! A node whose output nobody reads.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::harness::{LOCAL, User, text, until};

struct KilledOnDrop(Child);

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[test]
fn log_lines_are_dropped_and_counted_and_the_node_goes_on_and_obeys_sigterm() {
    let user = User::new();
    let mut command =
        user.command(&format!("run --json --network regtest {LOCAL} --log trace,quinn=trace,quinn_proto=trace"));
    let KilledOnDrop(node) = &mut KilledOnDrop(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let info = BufReader::new(node.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let info: Value = serde_json::from_str(&info).unwrap();
    let _peer = user.regtest(&format!("--data-dir other --peer {}", text(&info["listen"][0])));

    let http: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
    until("lines are dropped", || {
        user.ok("mine 50");
        let page = http.get(text(&info["rpc"]).replace("/rpc", "/metrics")).call().unwrap().body_mut().read_to_string();
        let page = page.unwrap();
        let dropped = page.lines().find_map(|line| line.strip_prefix("animesh_log_lines_dropped_total ")).unwrap();
        (dropped != "0").then_some(())
    });
    user.ok("mine");
    kill_process(Pid::from_child(node), Signal::TERM).unwrap();
    assert!(until("it ends", || node.try_wait().unwrap()).success());
}
