//! Every kind of file in a data directory, harmed in every way. Each gives the right answer or an error that names it,
//! and is not replaced.
//!
//! The program runs as a user who is not root, since root may write to a read-only file.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Finished, LOCAL, PROGRAM, Process, User, text, until};

const NOBODY: u32 = 65534;
const SERVICES: &str = "--wish-listen 127.0.0.1:0 --mxp-listen 127.0.0.1:0 --mailbox-listen 127.0.0.1:0";
const MCP: &str = "mcp alice --spend dev0 --spend-cap 50";
/// Not a command: the fingerprint that the node logs for its MXP port.
const MXP_CERTIFICATE: &str = "the certificate";

/// Each kind of file, the text whose last byte gets a bit flipped, and the commands whose answers rest on it. In a
/// name, `*` is a hash. Every case starts a node as well.
const FILES: &[(&str, &str, &[&str])] = &[
    ("layout.json", "\"version\": 1", &["wallet list"]),
    ("lock", "", &["block 1 --json"]),
    ("node.key", "\"secret\": \"HEX", &["wallet address node"]),
    ("network.toml", "name = \"regtest", &["wallet list"]),
    ("rpc.token", "", &["peers bans --json"]),
    ("chain.redb", "PAYLOAD", &["block 1 --json", "wallet balance dev1"]),
    ("blobs/*.blob", "a blob", &["blob get BLOB -o -"]),
    ("peers.json", "127.0.0.1", &["seeds export --list"]),
    ("bans.json", "192.0.2.7", &["peers bans --json"]),
    ("seeds.key", "MC4CAQAwBQYDK2VwBCIEIHEX", &["seeds sign seeds.json"]),
    ("wallet/savings.json", "\"secret\":\"0xHEX", &["wallet list", "wallet backup -"]),
    ("wallet/sealed.json", "\"ciphertext\":\"0xHEX", &["wallet backup -"]),
    ("agents/alice/agent.json", "\"ed25519_seed\": \"HEX", &["agent list"]),
    ("agents/alice/contacts/*.json", "\"name\": \"carol", &["agent contacts"]),
    ("contacts/*.json", "\"name\": \"carol", &["agent contacts"]),
    ("agents/alice/moltcomm/layout.json", "\"version\":", &["molt inbox alice --json"]),
    ("agents/alice/moltcomm/mail.redb", "pay 1", &["molt inbox alice --json"]),
    ("agents/alice/rooms.redb", "at noon", &["room read ops --as alice"]),
    ("agents/alice/services.json", "127.0.0.1:22", &["services"]),
    ("agents/alice/blocklist.msgpack", "mallory", &["wish blocklist alice --json"]),
    ("agents/alice/wish-keys.json", "\"agent_id\":\"carol", &["wish trust alice"]),
    ("agents/alice/spent.json", "\"spent\":\"0x2", &[MCP]),
    ("agents/alice/spent.lock", "", &[MCP]),
    ("mxp.key", "\"certificate\":\"HEXHEXHEXHEXHEXHEXHEXHEXHEXHEXHEXHEXHEXHEX", &[MXP_CERTIFICATE]),
    ("wish.key", "\"certificate\":\"HEXHEXHEXHEXHEXHEXHEXHEXHEXHEXHEXHEXHEXHEX", &[]),
    ("wish.pem", "", &[]),
    ("mailbox.redb", "", &[]),
];
/// What is made anew from another file.
const DERIVED: &str = "wish.pem";
/// What the node writes or mends as it runs, so only a refusal must leave it as it was.
const LIVE: [&str; 3] = [".redb", ".blob", "peers.json"];

/// A user with a sound data directory, which is put back before each case.
struct Scene {
    user: User,
    blob: String,
}

fn shell(user: &User, line: &str) {
    user.finish(user.shell(line).env("PATH", "/usr/bin:/bin")).ok();
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Calls one tool of an MCP server. The text of its answer, or how the server ended.
fn call_tool(user: &User, mut command: Command, tool: &str, arguments: Value) -> Result<String, Finished> {
    let (output, mut input) = std::io::pipe().unwrap();
    let hello =
        json!({"protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": {"name": "a", "version": "1"}});
    for message in [
        json!({"jsonrpc": "2.0", "id": 0, "method": "initialize", "params": hello}),
        json!({"jsonrpc": "2.0", "method": "notifications/initialized"}),
        json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": tool, "arguments": arguments}}),
    ] {
        writeln!(input, "{message}").unwrap();
    }
    let server = user.spawn(command.stdin(output));
    match server.line_or_end().and_then(|_| server.line_or_end()) {
        Some(line) => Ok(text(&serde_json::from_str::<Value>(&line).unwrap()["result"]["content"][0]["text"]).into()),
        None => Err(server.finish()),
    }
}

impl Scene {
    fn new() -> Self {
        let (user, friend) = (User::new(), User::new());
        user.write("carol.json", friend.ok("agent new carol"));
        let peer = friend.regtest("");
        user.write("carol.key", friend.ok("wish key carol"));
        let node = user.regtest(&format!("{SERVICES} --seeds {}", peer.address()));
        user.write("blob", "This is a blob.");
        user.write("payload", "This is a PAYLOAD.");
        user.write("passphrase", "correct horse");
        for command in [
            "wallet new savings",
            "wallet new sealed --encrypt --passphrase-file passphrase",
            "agent new alice",
            "agent trust carol.json --for alice",
            "agent trust carol.json",
            "wish trust alice carol.key",
            "wish block alice mallory",
            "expose ssh --as alice --tcp 22 --keep",
            "room new ops",
            "peers ban 192.0.2.7",
            "tx send --from dev0 --to dev1 --value 1.5 --payload payload",
        ] {
            user.ok(command);
        }
        user.finish(user.command("molt send --from alice --to alice").arg("pay 100")).ok();
        user.finish(user.command("room send ops").arg("deploy at noon")).ok();
        let payment = json!({"to": animesh::dev_key(1).address(), "value": "10"});
        assert!(call_tool(&user, user.command(MCP), "pay", payment).unwrap().contains("pending"));
        let blob = text(&user.json("blob put blob --from dev2")["commitment"]).to_owned();
        user.ok("mine");
        let export = || user.finish(&mut user.command("seeds export -o seeds.json")).status.success().then_some(());
        until("the peer is in the book", export);
        user.ok("seeds sign seeds.json");
        node.stop();
        // The place of the program itself may be closed to other users.
        shell(&user, &format!("mv data sound && (ln '{PROGRAM}' animesh || cp '{PROGRAM}' animesh)"));
        if is_root() {
            shell(&user, &format!("chown {NOBODY} . && chown -R {NOBODY} sound seeds.json*"));
        }
        Self { user, blob }
    }

    fn reset(&self) {
        shell(&self.user, "if [ -e data ]; then chmod -R u+w data; fi; rm -rf data elsewhere && cp -a sound data");
    }

    fn command(&self, words: &str) -> Command {
        let mut command = self.user.shell(&format!("exec ./animesh {}", words.replace("BLOB", &self.blob)));
        if is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    /// The path of the one file of a kind.
    fn path(&self, kind: &str) -> PathBuf {
        let Some((folder, _)) = kind.split_once('*') else { return self.user.path("data").join(kind) };
        let only = fs::read_dir(self.user.path("sound").join(folder)).unwrap().next().unwrap().unwrap();
        self.user.path("data").join(folder).join(only.file_name())
    }

    /// Each entry of the data directory, with the target of a link or the content of a file.
    fn disk(&self) -> Vec<(PathBuf, Vec<u8>)> {
        entries(&self.user.path("data")).into_iter().map(|path| (path.clone(), content(&path))).collect()
    }

    /// The node and who it says that it is, or its refusal. It dials nobody, so its address book stays as it is.
    fn start(&self) -> Result<(Process, String), Finished> {
        let node = self.user.spawn(&mut self.command(&format!("run --json {LOCAL} {SERVICES} --max-outbound 0")));
        let Some(line) = node.line_or_end() else { return Err(node.finish()) };
        let info: Value = serde_json::from_str(&line).unwrap();
        Ok((node, format!("{} {}", info["nodeId"], info["genesis"])))
    }

    /// What a command prints, or else what it complains of.
    fn ask(&self, node: Option<&Process>, question: &str) -> Result<String, String> {
        let finished = match (question, node) {
            (MXP_CERTIFICATE, None) => return Err("no node".into()),
            (MXP_CERTIFICATE, Some(node)) => {
                let logged = || Some(node.log().split_once(MXP_CERTIFICATE)?.1.split_once('\n')?.0.to_owned());
                return Ok(until("the node logs its certificate", logged));
            }
            (MCP, _) => match call_tool(&self.user, self.command(MCP), "whoami", json!({})) {
                Ok(answer) => {
                    return Ok(answer.split_once("\"left\"").expect(&answer).1.split('"').nth(1).unwrap().to_owned());
                }
                Err(finished) => finished,
            },
            _ => self.user.finish(&mut self.command(question)),
        };
        if finished.status.success() { Ok(finished.stdout) } else { Err(finished.stderr) }
    }

    /// Who the node is and its answers, all of which must be given.
    fn answers(&self, questions: &[&str]) -> Vec<String> {
        let (node, identity) = self.start().unwrap();
        let answers = questions.iter().map(|question| self.ask(Some(&node), question).unwrap());
        let answers = [identity].into_iter().chain(answers).collect();
        node.stop();
        answers
    }

    /// Harms `path`, and then checks the node's start and each answer against `right`.
    fn try_case(&self, case: &str, path: &Path, questions: &[&str], right: &[String], harm: impl FnOnce()) {
        self.reset();
        harm();
        let (before, harmed) = (self.disk(), content(path));
        // A blob goes by its hash.
        let name = if path.extension().is_some_and(|it| it == "blob") { path.file_stem() } else { path.file_name() };
        let name = name.unwrap().to_str().unwrap();
        let (node, identity) = match self.start() {
            Ok(started) => started,
            Err(refusal) => {
                assert!(refusal.stderr.contains(name), "{case}: {refusal:?}");
                return assert!(self.disk() == before, "{case}: a refused start wrote to the disk");
            }
        };
        assert_eq!(identity, right[0], "{case}");
        for (question, right) in questions.iter().zip(&right[1..]) {
            match self.ask(Some(&node), question) {
                Ok(answer) => assert_eq!(&answer, right, "{case}: {question}"),
                Err(said) => assert!((node.log() + &said).contains(name), "{case}: {question}: {said}"),
            }
        }
        drop(node);
        let is_kept = self.disk().iter().any(|(other, held)| other.parent() == path.parent() && *held == harmed);
        let may_change = name == DERIVED || LIVE.iter().any(|end| path.to_str().unwrap().ends_with(end));
        assert!(is_kept || may_change && !harmed.starts_with(b"link"), "{case}: it was replaced");
    }
}

fn entries(dir: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for path in fs::read_dir(dir).into_iter().flatten().map(|entry| entry.unwrap().path()) {
        found.extend(entries(&path));
        found.push(path);
    }
    found.sort();
    found
}

fn content(path: &Path) -> Vec<u8> {
    let link = fs::read_link(path).map(|target| format!("link to {}", target.display()).into_bytes());
    link.or_else(|_| fs::read(path)).unwrap_or_default()
}

/// Flips the last byte of each `needle`, in which `HEX` is any three bytes, or else the middle one. A digit stays a digit.
fn flip(path: &Path, needle: &str) {
    let (mut bytes, start) = (fs::read(path).unwrap(), needle.trim_end_matches("HEX").as_bytes());
    let places: Vec<_> = match needle {
        "" => Vec::from_iter((!bytes.is_empty()).then_some(bytes.len() / 2)),
        _ => (0..bytes.len()).filter(|&at| bytes[at..].starts_with(start)).map(|at| at + needle.len() - 1).collect(),
    };
    assert!(needle.is_empty() || !places.is_empty(), "{} lacks {needle}", path.display());
    for at in places {
        bytes[at] ^= if bytes[at].is_ascii_hexdigit() && !(bytes[at] ^ 1).is_ascii_hexdigit() { 2 } else { 1 };
    }
    fs::write(path, bytes).unwrap();
}

fn dangle(path: &Path) {
    fs::remove_file(path).or_else(|_| fs::remove_dir_all(path)).unwrap();
    symlink("/unmounted/disk", path).unwrap();
}

fn each_file(scene: &Scene) {
    let known: Vec<_> = FILES.iter().map(|(kind, ..)| scene.path(kind)).collect();
    let unswept: Vec<_> =
        entries(&scene.user.path("data")).into_iter().filter(|it| it.is_file() && !known.contains(it)).collect();
    assert_eq!(unswept, [] as [PathBuf; 0], "every kind of file belongs in FILES");
    let all: Vec<_> = FILES.iter().flat_map(|(.., questions)| *questions).copied().collect();
    let mut answers = scene.answers(&all).into_iter();
    let (identity, mut failed) = (answers.next().unwrap(), Vec::new());

    for &(kind, needle, questions) in FILES {
        let right: Vec<_> = [identity.clone()].into_iter().chain(answers.by_ref().take(questions.len())).collect();
        let path = &scene.path(kind);
        // One run tells of every case that fails.
        let mut try_case = |how: &str, path: &Path, harm: &dyn Fn()| {
            let case = format!("{kind}, {how}");
            if catch_unwind(AssertUnwindSafe(|| scene.try_case(&case, path, questions, &right, harm))).is_err() {
                failed.push(case);
            }
        };
        let cut = || fs::write(path, fs::read(path).map(|all| all[..all.len() / 2].to_vec()).unwrap()).unwrap();
        let protect = || fs::set_permissions(path, PermissionsExt::from_mode(0o400)).unwrap();
        try_case("flipped", path, &|| flip(path, needle));
        try_case("cut short", path, &cut);
        try_case("dangling", path, &|| dangle(path));
        try_case("read-only", path, &protect);
        let folder = path.parent().unwrap();
        let is_first_of_its_folder = known.iter().find(|other| other.parent() == Some(folder)) == Some(path);
        if is_first_of_its_folder {
            try_case("its folder dangling", folder, &|| dangle(folder));
        }
    }
    assert!(failed.is_empty(), "{failed:#?}");
}

/// Strays beside every file, and every file a link that works.
fn strays_and_links(scene: &Scene) {
    let mut all: Vec<_> = FILES.iter().flat_map(|(.., questions)| *questions).copied().collect();
    all.sort_unstable();
    all.dedup();
    scene.reset();
    let right = scene.answers(&all);

    scene.reset();
    let (data, elsewhere) = (scene.user.path("data"), scene.user.path("elsewhere"));
    let ours = entries(&data);
    fs::create_dir(&elsewhere).unwrap();
    for (number, path) in ours.iter().filter(|path| path.is_file()).enumerate() {
        let (name, target) = (path.file_name().unwrap().to_str().unwrap(), elsewhere.join(number.to_string()));
        for copy in [format!("{name}~"), format!("{name}.new"), format!("{name}.bak"), format!("copy of {name}")] {
            fs::copy(path, path.with_file_name(copy)).unwrap();
        }
        fs::write(path.with_file_name(format!("._{name}")), b"\0\x05\x16\x07\0\x02\0\0Mac OS X").unwrap();
        symlink("ann@laptop.4242", path.with_file_name(format!(".#{name}"))).unwrap();
        fs::rename(path, &target).unwrap();
        symlink(target, path).unwrap();
    }
    for folder in ours.iter().filter(|path| path.is_dir()).chain([&data]) {
        for name in ["notes.json", "notes.blob", "notes.new", "readme", ".DS_Store", "Thumbs.db"] {
            fs::write(folder.join(name), r#"{"todo": ["buy milk"]}"#).unwrap();
        }
        ["old", "old.json", "lost+found"].iter().for_each(|name| fs::create_dir(folder.join(name)).unwrap());
        fs::set_permissions(folder.join("lost+found"), PermissionsExt::from_mode(0o700)).unwrap();
    }
    shell(&scene.user, "cp -a sound/agents/alice data/agents/alice-old");
    if is_root() {
        shell(&scene.user, &format!("chown {NOBODY} elsewhere"));
    }
    let before = scene.disk();
    assert_eq!(scene.answers(&all), right);
    scene.ask(None, "db verify").unwrap();

    let (node, _) = scene.start().unwrap();
    for change in ["peers ban 192.0.2.8", "wish block alice eve", "agent rotate alice", "agent trust carol.json"] {
        scene.ask(Some(&node), change).unwrap();
    }
    scene.ask(Some(&node), "wallet encrypt savings --passphrase-file passphrase").unwrap();
    node.stop();
    assert!(fs::read_to_string(data.join("bans.json")).unwrap().contains("192.0.2.8"));
    assert!(scene.disk() == before, "a stray was touched, or a link was replaced");
}

/// Reading needs no right to write, and neither does learning why a start is refused.
fn all_read_only(scene: &Scene) {
    let questions = ["wallet list", "wallet backup -", "agent list", "agent contacts", "db verify"];
    scene.reset();
    let before = scene.disk();
    let right = questions.map(|question| scene.ask(None, question).unwrap());
    assert!(scene.disk() == before, "a command that only reads wrote to the disk");
    shell(&scene.user, "chmod -R a-w data");
    assert_eq!(questions.map(|question| scene.ask(None, question).unwrap()), right);
    scene.ask(None, "db export chain").unwrap();
    for (flags, words) in [("--seeds absent.txt", "absent.txt"), ("", "cannot write to the data directory data")] {
        scene.user.finish(&mut scene.command(&format!("run {LOCAL} {flags}"))).refused(2, &[words]);
    }

    scene.reset();
    shell(&scene.user, "chmod a-w data/bans.json");
    let (node, _) = scene.start().unwrap();
    for change in ["peers ban 192.0.2.8", "peers unban 192.0.2.8"] {
        assert!(scene.ask(Some(&node), change).unwrap_err().contains("bans.json"), "{change}");
    }
    node.stop();
    scene.reset();
}

#[test]
fn a_harmed_file_gives_the_right_answer_or_an_error_that_names_it() {
    let scene = Scene::new();
    scene.reset();
    each_file(&scene);
}

#[test]
fn strays_are_passed_over_links_stay_links_and_reading_needs_no_right_to_write() {
    let scene = Scene::new();
    strays_and_links(&scene);
    all_read_only(&scene);
}
