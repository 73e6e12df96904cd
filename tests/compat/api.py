"""Programs that were written for the release, compiled against today's crates."""

import contextlib
import json
import re
import shutil
import textwrap
import tomllib
from collections.abc import Iterator
from pathlib import Path

import build
from harness import Failed, check
from probes import Api, Probe

# The crates whose documented items are promised.
PUBLIC = ["animesh", "animesh-mailbox", "animesh-moltcomm", "animesh-mxp", "animesh-wish"]
# The libraries that their examples and signatures name, at the release's versions.
LIBRARIES = ["bytes", "rustls", "serde", "serde_json", "tokio", "uuid", "zeroize"]
PAGES = ["README.md", "docs/guides/library.md", "docs/mxp.md"]
# Only a nightly rustdoc writes JSON. Set for cargo, the variable would make it run every build script again.
RUSTDOC = '#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc -Zunstable-options --output-format=json "$@"\n'
# A page's code that is not part of an example is a function's body.
SNIPPET = """use animesh::*;
use animesh_mxp::{{Client, Trust}};
#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {{
{}Ok(())
}}
"""


def dependencies(workspace: Path) -> dict[str, dict[str, object]]:
    table = tomllib.loads((workspace / "Cargo.toml").read_text())["workspace"]["dependencies"]
    return {name: {"version": value} if isinstance(value, str) else value for name, value in table.items()}


def user_crate(name: str, workspace: Path) -> Path:
    """An empty crate outside `workspace` that depends on its public crates, with its lock file and profile."""
    folder = build.WORK / name
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "src").mkdir(parents=True)
    (folder / "src/lib.rs").touch()
    shutil.copy(workspace / "Cargo.lock", folder)
    wanted = {name: dependencies(build.released_sources())[name] for name in LIBRARIES}
    wanted |= {name: {"path": str(workspace / str(dependencies(workspace)[name]["path"]))} for name in PUBLIC}
    lines = ["[workspace]", "[package]", f'name = "{name}"', 'edition = "2024"', "[dependencies]"]
    lines += [f"{crate}.{key} = {json.dumps(value)}" for crate, table in wanted.items() for key, value in table.items()]
    manifest = (workspace / "Cargo.toml").read_text()
    (folder / "Cargo.toml").write_text("\n".join([*lines, manifest[manifest.index("[profile.dev]") :]]))
    return folder


def released_programs() -> dict[str, str]:
    """The release's examples, and the Rust in its pages and its crates' front pages, by name."""
    sources = build.released_sources()
    folders = {name: sources / str(dependencies(sources)[name]["path"]) for name in PUBLIC}
    programs = {file.stem: file.read_text() for folder in folders.values() for file in folder.glob("examples/*.rs")}
    example_lines = " ".join(" ".join(programs.values()).split())
    for page in PAGES:
        for number, code in enumerate(re.findall(r"```rust\n(.*?)```", (sources / page).read_text(), re.DOTALL)):
            if " ".join(code.split()) not in example_lines:
                programs[f"{Path(page).stem}_{number}"] = SNIPPET.format(code)
    for name, folder in folders.items():
        front_page = "\n".join(re.findall(r"^//! ?(.*)", (folder / "src/lib.rs").read_text(), re.MULTILINE))
        for number, (language, code) in enumerate(re.findall(r"```(\w*)\n(.*?)```", front_page, re.DOTALL)):
            if language != "text":
                code = re.sub(r"^#(?: |$)", "", textwrap.dedent(code), flags=re.MULTILINE)
                programs[f"{name}_{number}"] = code if "fn main" in code else f"fn main() {{\n{code}}}\n"
    return programs


def released_api() -> Api:
    folder = build.WORK / "json"
    if not folder.exists():
        rustdoc = build.WORK / "rustdoc-json"
        rustdoc.write_text(RUSTDOC)
        rustdoc.chmod(0o755)
        env = build.released_env() | {"RUSTDOC": str(rustdoc)}
        build.checked_cargo(build.released_sources(), "doc", "--locked", "--workspace", "--lib", "--no-deps", env=env)
        (build.RELEASED_TARGET / "doc").rename(folder)
    return Api(folder, [name.replace("-", "_") for name in PUBLIC])


def broken(folder: Path, probes: list[Probe], env: dict[str, str]) -> dict[Probe, str]:
    """The probes that do not compile in a user's crate, each with its first error."""
    lines = [f"mod probe{number} {{ {probe.code} }}\n" for number, probe in enumerate(probes)]
    (folder / "src/lib.rs").write_text("#![allow(warnings)] " + "".join(lines))
    succeeded, messages = build.cargo(folder, "check", "--lib", env=env)
    found: dict[Probe, str] = {}
    for error in build.errors(messages):
        for span in error["spans"]:
            if span["file_name"] == "src/lib.rs":
                found.setdefault(probes[span["line_start"] - 1], error["message"])
    check(succeeded or found, f"cargo check in {folder}\n" + "".join(e["rendered"] for e in build.errors(messages)))
    # One kind of error can hide another, so the rest are compiled again.
    return found | broken(folder, [probe for probe in probes if probe not in found], env) if found else {}


def require_none(what: str, faults: dict[Probe, str]) -> None:
    if faults:
        raise Failed("\n    ".join([what, *(f"{probe.item}: {error}" for probe, error in faults.items())]))


def checks(_root: Path, _stack: contextlib.ExitStack) -> Iterator[str]:
    api = released_api()
    probes = list(dict.fromkeys(api.probes()))
    never_held = broken(user_crate("user-of-released", build.released_sources()), probes, build.released_env())
    require_none(
        "these probes are wrong, since they fail on the release:",
        {p: e for p, e in never_held.items() if not p.optional},
    )
    probes = [probe for probe in probes if probe not in never_held]

    user, env = user_crate("user-of-current", build.ROOT), {"CARGO_TARGET_DIR": str(build.current_target())}
    missing = Probe("a name that does not exist", "use animesh::NoSuchItem;")
    faults = broken(user, [*probes, missing], env)
    check(faults.pop(missing, None), "the probes do not notice a missing item")
    require_none("these uses of the release no longer compile:", faults)
    yield f"{len(probes)} uses of the release's {len(api.items)} documented items compile"

    programs = released_programs()
    (user / "examples").mkdir()
    for name, code in programs.items():
        (user / f"examples/{name}.rs").write_text(code)
    build.checked_cargo(user, "check", "--examples", "--keep-going", env=env)
    yield f"the release's examples and pages compile: {', '.join(programs)}"
