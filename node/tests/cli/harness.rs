//! A user with a home directory of their own, and the processes that they start.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::thread;
use std::time::{Duration, Instant};

use animesh::Hash;
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_animesh");
/// The flags that keep a node on free ports of loopback.
pub const LOCAL: &str = "--listen 127.0.0.1:0 --rpc-listen 127.0.0.1:0";
/// Only a test that is about to fail waits this long.
const PATIENCE: Duration = Duration::from_secs(90);

/// Asks again until `probe` has an answer.
#[track_caller]
pub fn until<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(answer) = probe() {
            return answer;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// Commands run in a fresh directory, which is also their home. Their data directory is `data` in it.
pub struct User {
    home: TempDir,
    logs: TempDir,
}

impl User {
    pub fn new() -> Self {
        Self { home: TempDir::new().unwrap(), logs: TempDir::new().unwrap() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn mode(&self, name: &str) -> u32 {
        fs::metadata(self.path(name)).unwrap().permissions().mode() & 0o777
    }

    fn prepared(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.env_clear().env("HOME", self.home.path()).env("ANIMESH_DATA_DIR", "data");
        command.current_dir(self.home.path()).stdin(Stdio::null());
        command
    }

    /// `animesh` with these words as its arguments.
    pub fn command(&self, words: &str) -> Command {
        let mut command = self.prepared(PROGRAM);
        command.args(words.split_whitespace());
        command
    }

    /// A line for the shell.
    pub fn shell(&self, line: &str) -> Command {
        let mut command = self.prepared("/bin/sh");
        command.args(["-c", line]);
        command
    }

    pub fn spawn(&self, command: &mut Command) -> Process {
        let (log, log_path): (File, _) = tempfile::NamedTempFile::new_in(&self.logs).unwrap().keep().unwrap();
        let mut child = command.stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        let (stdout, (sender, lines)) = (BufReader::new(child.stdout.take().unwrap()), channel());
        thread::spawn(move || stdout.lines().map_while(Result::ok).try_for_each(|line| sender.send(line)));
        Process { child, lines, log_path, name: format!("{:?}", command.get_args().collect::<Vec<_>>()) }
    }

    pub fn finish(&self, command: &mut Command) -> Finished {
        self.spawn(command).finish()
    }

    /// Runs a command that must succeed, and gives its standard output.
    #[track_caller]
    pub fn ok(&self, words: &str) -> String {
        self.finish(&mut self.command(words)).ok()
    }

    /// The lines that a command prints with `--json`.
    #[track_caller]
    pub fn lines(&self, words: &str) -> Vec<Value> {
        self.ok(&format!("--json {words}")).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The only line that a command prints with `--json`.
    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        let [line] = self.lines(words).try_into().unwrap();
        line
    }

    /// A command exits with `status` and one sentence that holds `words`, and has changed nothing on disk.
    #[track_caller]
    pub fn is_refused(&self, command: &str, status: i32, words: &[&str]) {
        let before = self.files();
        self.finish(&mut self.command(command)).refused(status, words);
        assert_eq!(self.files(), before, "`{command}` changed the disk");
    }

    /// Everything in the home directory, with the hash of each file.
    pub fn files(&self) -> BTreeMap<PathBuf, Option<Hash>> {
        fn walk(dir: &Path, found: &mut BTreeMap<PathBuf, Option<Hash>>) {
            for path in fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()) {
                if path.is_dir() {
                    walk(&path, found);
                }
                found.insert(path.clone(), fs::read(path).ok().map(|content| Hash::of(&content)));
            }
        }
        let mut found = BTreeMap::new();
        walk(self.home.path(), &mut found);
        found
    }

    /// Starts a node on regtest, with more `flags`, and waits until it listens.
    #[track_caller]
    pub fn regtest(&self, flags: &str) -> Node {
        self.node(&mut self.command(&format!("run --json --network regtest {LOCAL} {flags}")))
    }

    /// Starts a command that prints what `run --json` does.
    #[track_caller]
    pub fn node(&self, command: &mut Command) -> Node {
        let process = self.spawn(command);
        let info = serde_json::from_str(&process.line()).unwrap();
        Node { process, info, token: fs::read_to_string(self.path("data/rpc.token")).unwrap_or_default() }
    }

    #[track_caller]
    pub fn height(&self) -> u64 {
        self.json("status")["height"].as_u64().unwrap()
    }

    /// What an account holds, as people read it.
    #[track_caller]
    pub fn balance(&self, account: &str) -> String {
        self.ok(&format!("wallet balance {account}")).trim().to_owned()
    }
}

/// A running program, which is killed when this is dropped.
pub struct Process {
    child: Child,
    lines: Receiver<String>,
    log_path: PathBuf,
    name: String,
}

impl Process {
    /// The next line of its standard output.
    #[track_caller]
    pub fn line(&self) -> String {
        self.line_or_end().unwrap_or_else(|| panic!("{} has ended; its log:\n{}", self.name, self.log()))
    }

    /// The same, or `None` once it has closed its standard output.
    #[track_caller]
    pub fn line_or_end(&self) -> Option<String> {
        match self.lines.recv_timeout(PATIENCE) {
            Err(RecvTimeoutError::Timeout) => panic!("{} printed no line; its log:\n{}", self.name, self.log()),
            line => line.ok(),
        }
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log_path).unwrap_or_default()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Kills it and all that it has started, if it was made the leader of a group.
    pub fn kill_group(&self) {
        let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn finish(mut self) -> Finished {
        let status = until(&format!("{} ends", self.name), || self.child.try_wait().unwrap());
        let stdout = self.lines.iter().map(|line| line + "\n").collect();
        Finished { status, stdout, stderr: self.log(), name: self.name.clone() }
    }

    /// Asks it to stop, which it must do without complaint.
    #[track_caller]
    pub fn stop(self) {
        self.signal(Signal::TERM);
        self.finish().ok();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("--- the log of {}:\n{}", self.name, self.log());
        }
    }
}

#[derive(Debug)]
pub struct Finished {
    name: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.status.success(), "{self:#?}");
        self.stdout
    }

    #[track_caller]
    pub fn refused(self, status: i32, words: &[&str]) {
        assert_eq!((self.status.code(), self.stdout.as_str()), (Some(status), ""), "{self:#?}");
        assert!(self.stderr.starts_with("error: ") && self.stderr.lines().count() == 1, "{self:#?}");
        for word in words {
            assert!(self.stderr.contains(word), "{} did not say {word:?}, but {}", self.name, self.stderr);
        }
    }
}

/// A running node.
pub struct Node {
    pub process: Process,
    /// What it printed once it was listening.
    pub info: Value,
    token: String,
}

impl Node {
    pub fn id(&self) -> &str {
        self.info["nodeId"].as_str().unwrap()
    }

    pub fn address(&self) -> &str {
        self.info["listen"][0].as_str().unwrap()
    }

    pub fn rpc(&self) -> Rpc {
        let agent = ureq::Agent::config_builder().proxy(None).timeout_global(Some(PATIENCE)).build().into();
        Rpc { agent, url: self.info["rpc"].as_str().unwrap().to_owned(), token: self.token.clone() }
    }

    #[track_caller]
    pub fn stop(self) {
        self.process.stop();
    }

    /// `kill -9`, and wait until it is gone.
    pub fn kill(self) {}
}

pub struct Rpc {
    agent: ureq::Agent,
    url: String,
    token: String,
}

impl Rpc {
    /// The result, or `None` if the node is gone. A refusal fails the test.
    #[track_caller]
    pub fn call(&self, method: &str, params: Value) -> Option<Value> {
        let mut answer = self.answer(method, params)?;
        assert!(answer.get("error").is_none(), "{method}: {answer}");
        Some(answer["result"].take())
    }

    /// The whole answer, which may be a refusal.
    pub fn answer(&self, method: &str, params: Value) -> Option<Value> {
        let body = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).to_string();
        let request = self.agent.post(&self.url).header("authorization", format!("Bearer {}", self.token));
        Some(serde_json::from_str(&request.send(body).ok()?.body_mut().read_to_string().ok()?).unwrap())
    }

    /// The text of `/metrics`.
    pub fn metrics(&self) -> String {
        self.agent.get(self.url.replace("/rpc", "/metrics")).call().unwrap().body_mut().read_to_string().unwrap()
    }
}

/// The text of a JSON string.
#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

/// `clean` as editors on other systems save it.
pub fn as_people_save(clean: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    vec![
        clean.into(),
        clean.trim_end().into(),
        clean.replace('\n', "\r").into(),
        clean.replace('\n', "  \n\n").into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into(),
    ]
}
