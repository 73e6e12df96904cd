//! The commands that the manual shows, run as written: each page in one `bash`, in an empty home directory.
//!
//! | in a page | means |
//! |---|---|
//! | an `sh` block | Every command must succeed. After a line that ends in `&`, we wait for its first output |
//! | a `text` block right after one | Lines that it must print, in this order. `…` stands for anything |
//! | `<!-- soon -->` above a block | It may be repeated until it holds, as a person would |
//! | `<!-- keeps running -->` | Its first command is left running, as if in another terminal |
//! | `<!-- not run: REASON -->` | It is skipped, aloud |
//!
//! Two things differ from a user's machine, so that pages run side by side and nothing leaves this one. Variables put the
//! default listeners on free ports of loopback, and each port that a page names becomes a free one there.

use std::collections::BTreeMap;
use std::fs;
use std::io::{PipeWriter, Write};
use std::net::{TcpListener, UdpSocket};
use std::os::unix::process::CommandExt;
use std::path::Path;

use tempfile::TempDir;

use crate::harness::{PROGRAM, Process, User, until};

#[path = "../../examples/echo.rs"]
mod echo;
#[path = "../../examples/service.rs"]
mod service;
#[path = "../../examples/two_agents.rs"]
mod two_agents;
#[path = "../../examples/two_nodes.rs"]
mod two_nodes;

const LOCAL: [(&str, &str); 2] = [("ANIMESH_LISTEN", "127.0.0.1:0"), ("ANIMESH_RPC_LISTEN", "127.0.0.1:0")];
/// A block with one of these could reach beyond this machine.
const FAR: [&str; 6] = ["port-mapping", "mdns", "dns:", "https://", "/ip4/0.0.0.0", "/ip6/"];

/// `cargo run` is the program that cargo has just built. Its other commands build, test and install it.
const PRELUDE: &str = r#"
set -o pipefail
exec 3>&1
cargo() { if [ "$1 $2 $3" = "run --release --" ]; then animesh "${@:4}"; else echo "not run: cargo $*"; fi; }
started() { until [ -s "$1" ]; do kill -0 $! || [ -s "$1" ] || return; sleep 0.05; done; }
"#;

fn read(page: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(page)).unwrap().replace("\r\n", "\n")
}

/// Gives each port that follows `127.0.0.1:` or `0.0.0.0:` a free one in its place, wherever it follows a colon.
fn on_free_ports(page: &str) -> String {
    let digits = |text: &str| text.chars().take_while(char::is_ascii_digit).collect::<String>();
    // Below the range from which systems hand out port 0, so that no other test is given it meanwhile.
    let free = || {
        let is_free = |port: &u16| {
            TcpListener::bind(("127.0.0.1", *port)).is_ok() && UdpSocket::bind(("127.0.0.1", *port)).is_ok()
        };
        std::iter::repeat_with(|| rand::random_range(10_000..30_000)).find(is_free).unwrap()
    };
    let page = page.replace("0.0.0.0:", "127.0.0.1:");
    let named = page.split("127.0.0.1:").skip(1).map(digits).filter(|port| port.len() > 1);
    let ports: BTreeMap<_, _> = named.map(|port| (port, free())).collect();
    let moved = |piece: &str| match ports.get_key_value(&digits(piece)) {
        Some((old, new)) => format!("{new}{}", &piece[old.len()..]),
        None => piece.to_owned(),
    };
    page.split(':').map(moved).collect::<Vec<_>>().join(":")
}

struct Block<'a> {
    language: &'a str,
    code: &'a str,
    /// The words of a comment right above it.
    mark: &'a str,
    /// Whether only white space parts it from the block before.
    follows: bool,
}

fn blocks(page: &str) -> Vec<Block<'_>> {
    let pieces: Vec<_> = page.split("```").collect();
    assert!(pieces.len() % 2 == 1, "a block is not closed");
    let pairs = pieces.as_chunks().0.iter().map(|[before, fenced]| {
        let (language, code) = fenced.split_once('\n').unwrap();
        let comment = before.trim_end().strip_suffix("-->").and_then(|text| text.rsplit_once("<!--"));
        Block { language, code, mark: comment.map_or("", |(_, mark)| mark.trim()), follows: before.trim().is_empty() }
    });
    pairs.collect()
}

/// The first line of `expected` that `output` lacks.
fn missing<'a>(expected: &'a str, output: &str) -> Option<&'a str> {
    let squeezed = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
    let fits = |line: &str, pattern: &str| {
        let (first, last) = (pattern.split('…').next().unwrap(), pattern.rsplit('…').next().unwrap());
        let rest = pattern.split('…').try_fold(line, |rest, part| Some(rest.split_once(part)?.1));
        line.starts_with(first) && line.ends_with(last) && rest.is_some()
    };
    let mut lines = output.lines().map(squeezed);
    expected.lines().find(|pattern| !lines.any(|line| fits(&line, &squeezed(pattern))))
}

/// A shell, and all that it has started.
struct Shell {
    bash: Process,
    keys: PipeWriter,
    /// Holds the program, the blocks and their output, so that the home directory has only what the page makes.
    scratch: TempDir,
    _user: User,
}

impl Shell {
    fn new() -> Self {
        let (user, scratch, (input, mut keys)) = (User::new(), TempDir::new().unwrap(), std::io::pipe().unwrap());
        std::os::unix::fs::symlink(PROGRAM, scratch.path().join("animesh")).unwrap();
        let path = format!("{}:{}", scratch.path().display(), std::env::var("PATH").unwrap());
        let mut command = user.shell("exec bash");
        command.env_remove("ANIMESH_DATA_DIR").env("PATH", path).envs(LOCAL).stdin(input).process_group(0);
        keys.write_all(PRELUDE.as_bytes()).unwrap();
        Self { bash: user.spawn(&mut command), keys, scratch, _user: user }
    }

    /// Whether the block succeeded, and what it has printed.
    fn run(&mut self, block: &Block<'_>) -> (bool, String) {
        let dir = tempfile::tempdir_in(&self.scratch).unwrap().keep();
        let (at, mut script) = (dir.display(), String::new());
        for (number, line) in block.code.replace("\\\n", " ").lines().enumerate() {
            let command = line.split(" #").next().unwrap().trim_end();
            script +=
                &match command.strip_suffix(" &").or((number == 0 && block.mark == "keeps running").then_some(command))
                {
                    Some(server) => format!(">'{at}/{number}.out' {server} &\nstarted '{at}/{number}.out'\n"),
                    None => format!("{line}\n"),
                };
        }
        fs::write(dir.join("script"), script).unwrap();
        // A failure ends the shell, or for a block that may be repeated, a shell of its own.
        let run =
            format!("trap 'echo failed >&3' EXIT; set -e; . '{at}/script' </dev/null >'{at}/all.out' 2>&1; set +e");
        let (open, close) = if block.mark == "soon" { ("(", ")") } else { ("", "") };
        writeln!(self.keys, "{open}{run}; trap - EXIT; echo done{close}").unwrap();
        let succeeded = self.bash.line() == "done";
        let mut outputs: Vec<_> = fs::read_dir(&dir).unwrap().map(|entry| entry.unwrap().path()).collect();
        outputs.retain(|path| path.extension().is_some());
        outputs.sort();
        (succeeded, outputs.iter().map(|path| fs::read_to_string(path).unwrap()).collect())
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        self.bash.kill_group();
    }
}

fn follow(name: &str) {
    let page = on_free_ports(&read(name));
    let (blocks, mut shell, mut ran) = (blocks(&page), Shell::new(), 0);
    for (index, block) in blocks.iter().enumerate() {
        assert!(!["", "bash", "shell", "console"].contains(&block.language), "{name}: commands go in `sh` blocks");
        if block.language != "sh" {
            continue;
        }
        if let Some(reason) = block.mark.strip_prefix("not run: ") {
            println!("{name}: SKIPPED, as {reason}:\n{}", block.code);
            continue;
        }
        assert!(["", "soon", "keeps running"].contains(&block.mark), "{name}: unknown mark {:?}", block.mark);
        assert!(!FAR.iter().any(|word| block.code.contains(word)), "{name} may leave this machine:\n{}", block.code);
        let shown = blocks.get(index + 1).filter(|next| next.follows && next.language == "text");
        let mut last = String::new();
        until(&format!("this block of {name} holds:\n{}", block.code), || {
            let (succeeded, output) = shell.run(block);
            let lacks = missing(shown.map_or("", |shown| shown.code), &output);
            let holds = succeeded && lacks.is_none();
            if std::mem::replace(&mut last, output) != last {
                println!("$ {}{last}", block.code);
            }
            assert!(holds || block.mark == "soon", "{name}: the last block failed, or did not print {lacks:?}");
            holds.then_some(())
        });
        ran += 1;
    }
    assert!(ran > 0, "{name} shows no command");
}

macro_rules! pages {
    ($($test:ident: $page:literal,)*) => {
        const PAGES: &[&str] = &[$($page),*];
        $(#[test] fn $test() { follow($page) })*
    };
}

pages! {
    readme: "README.md",
    skill: "SKILL.md",
    topics: "docs/topics.md",
    wallet: "docs/wallet.md",
    run_a_node: "docs/guides/run-a-node.md",
    own_network: "docs/guides/own-network.md",
    relay_and_mine: "docs/guides/relay-and-mine.md",
    agent: "docs/guides/agent.md",
    a2a: "docs/guides/a2a.md",
    mailbox: "docs/guides/mailbox.md",
}

const LIBRARY: &str = "docs/guides/library.md";

#[test]
fn the_service_example_runs() {
    service::main().unwrap();
}

#[test]
fn the_rust_in_the_readme_and_the_library_guide_is_from_the_examples() {
    // An example's `main` is visible only so that a test can run it.
    let unindented = |code: &str| code.lines().map(str::trim).collect::<Vec<_>>().join("\n").replace("pub(crate) ", "");
    let files = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples")).unwrap();
    let examples: Vec<_> = files.map(|file| unindented(&fs::read_to_string(file.unwrap().path()).unwrap())).collect();
    for page in ["README.md", LIBRARY].map(read) {
        let shown: Vec<_> = blocks(&page).into_iter().filter(|block| block.language == "rust").collect();
        assert!(!shown.is_empty());
        for Block { code, .. } in shown {
            assert!(examples.iter().any(|example| example.contains(&unindented(code))), "in no example:\n{code}");
        }
    }
}

#[test]
fn the_echo_example_runs_and_fits_in_thirty_lines() {
    echo::main().unwrap();
    assert!(read("node/examples/echo.rs").lines().count() <= 30);
}

#[test]
fn no_guide_is_left_out() {
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/guides")).unwrap() {
        let page = format!("docs/guides/{}", entry.unwrap().file_name().display());
        assert!(page == LIBRARY || PAGES.contains(&page.as_str()), "{page} is not run");
    }
}

#[test]
fn a_page_that_is_wrong_is_found_out() {
    let succeeds = |code, mark| Shell::new().run(&Block { language: "sh", code, mark, follows: false }).0;
    assert!(succeeds("animesh --version\n", ""));
    assert!(!succeeds("animesh status\ntrue\n", "") && !succeeds("animesh status | cat\n", "soon"));
    assert!(!succeeds("animesh run --no-such-flag &\n", ""));
    assert_eq!(missing("a … c\nd", "x\na  b  c\nd"), None);
    assert_eq!(missing("100 ANM", "1100 ANM"), Some("100 ANM"));
    assert_eq!(missing("b\na", "a\nb"), Some("a"));
}
