"""The released sources, and the programs that the checks run. Each is built when it is first needed."""

import functools
import json
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

from harness import check

RELEASE = "97855e66df4e0c1340b7abdce4b48daf81e81e73"
ROOT = Path(__file__).resolve().parents[2]
# Kept between runs, so that the release is built once.
WORK = ROOT / "target/compat" / RELEASE[:7]
RELEASED_TARGET = WORK / "target"
# Built together, they share their dependencies with each other and with `cargo test --workspace`.
CURRENT_TARGETS = ("--workspace", "--bin", "animesh", "--example", "compat-endpoints")


def cargo(folder: Path, *args: object, env: dict[str, str] | None = None) -> tuple[bool, list[Any]]:
    """Runs cargo in `folder`. Returns whether it succeeded, and its JSON messages."""
    command = [os.environ.get("CARGO", "cargo"), *map(str, args), "--quiet", "--message-format=json"]
    done = subprocess.run(command, cwd=folder, env=os.environ | (env or {}), stdout=subprocess.PIPE, check=False)
    return done.returncode == 0, [json.loads(line) for line in done.stdout.splitlines() if line.startswith(b"{")]


def errors(messages: list[Any]) -> list[Any]:
    """The compiler's errors among cargo's messages."""
    diagnostics = [message["message"] for message in messages if message["reason"] == "compiler-message"]
    return [diagnostic for diagnostic in diagnostics if diagnostic["level"] == "error"]


def checked_cargo(folder: Path, *args: object, env: dict[str, str] | None = None) -> list[Any]:
    """As `cargo`, but raises `Failed` with the compiler's errors."""
    succeeded, messages = cargo(folder, *args, env=env)
    check(succeeded, f"cargo {args[0]} in {folder}\n" + "".join(error["rendered"] for error in errors(messages)))
    return messages


@functools.cache
def released_sources() -> Path:
    sources = WORK / "sources"
    if not sources.exists():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=False)
        check(archive.returncode == 0, f"git lacks the release; a shallow clone needs `git fetch origin {RELEASE}`")
        partial = WORK / "sources.partial"
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        subprocess.run(["tar", "--extract"], cwd=partial, input=archive.stdout, check=True)
        partial.rename(sources)
    return sources


def executable(variable: str, name: str, folder: Path, *args: object, env: dict[str, str] | None = None) -> Path:
    """The program that `variable` names, or else the one called `name` that `cargo build ARGS` makes."""
    if given := os.environ.get(variable):
        check(Path(given).is_file(), f"{variable} names {given}, which is not a file")
        return Path(given).resolve()
    messages = checked_cargo(folder, "build", "--locked", *args, env=env)
    return next(Path(m["executable"]) for m in messages if m.get("executable") and m["target"]["name"] == name)


def current_target() -> Path:
    return Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()


def released_env() -> dict[str, str]:
    return {"CARGO_TARGET_DIR": str(RELEASED_TARGET), "CARGO_INCREMENTAL": "0", "CARGO_PROFILE_DEV_DEBUG": "false"}


@functools.cache
def released() -> Path:
    return executable("COMPAT_RELEASED", "animesh", released_sources(), "--bin", "animesh", env=released_env())


@functools.cache
def current() -> Path:
    return executable("COMPAT_CURRENT", "animesh", ROOT, *CURRENT_TARGETS)


@functools.cache
def endpoints() -> Path:
    return executable("COMPAT_ENDPOINTS", "compat-endpoints", ROOT, *CURRENT_TARGETS)
