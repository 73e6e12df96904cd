"""Runs the scenarios side by side, each in namespaces of its own, and removes those however it ends."""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import clocks
import paths
import routers
import services
from harness import Failed
from lab import Lab, Setting
from traffic import has_no_penalties

HERE = Path(__file__).resolve().parent
# Those that mostly wait come first, so that the others run meanwhile.
SCENARIOS: dict[str, Callable[[Lab], str]] = {
    scenario.__name__.replace("_", "-"): scenario
    for scenario in [
        *(paths.partition, clocks.frozen, clocks.asleep, paths.udp_lost, clocks.clock_jumps, paths.hiccup),
        *(paths.rebinding, paths.listener_rebinding, clocks.clock_behind, clocks.clock_ahead, paths.no_udp),
        *(paths.mtu, paths.loss, paths.reordering, paths.small_buffers, paths.no_offload),
        *(routers.port_mapping, routers.lan, services.relay_killed),
    ]
}
# Just past the longest that a node waits for a silent peer, which is a minute.
OUTAGE = 65
# Seconds between the starts of two scenarios, each of which begins with a burst of work.
STAGGER = 1.0
TOOLS = {"ip": "iproute2", "ss": "iproute2", "nft": "nftables", "ethtool": "ethtool", "setpriv": "util-linux"}
TOOLS |= {"cc": "a C compiler"}


def find_faketime() -> Path | None:
    found = (path for root in ("/usr/lib", "/usr/lib64") for path in Path(root).glob("**/libfaketimeMT.so.1"))
    return next(found, None)


def what_is_missing(folder: Path, setting: Setting) -> str | None:
    if sys.platform != "linux" or os.geteuid() != 0:
        return "it must run as root, on Linux"
    missing = {package for tool, package in TOOLS.items() if not shutil.which(tool)}
    missing |= set() if setting.faketime.is_file() else {"libfaketime"}
    if missing:
        return f"it needs {', '.join(sorted(missing))}"
    try:
        with Lab("trial", folder / "trial", setting) as lab:
            lab.host("a")
            lab.host("b", delay=(0, 0))
    except (Failed, OSError, subprocess.CalledProcessError) as error:
        return f"this machine does not allow it: {error}"
    return None


def play(lab: Lab, delay: float, stopping: threading.Event) -> bool:
    if stopping.wait(delay):
        return False
    start = time.monotonic()
    try:
        with lab:
            evidence = SCENARIOS[lab.name](lab)
            for node in lab.nodes:
                has_no_penalties(node)
    except Exception as error:  # noqa: BLE001 - one scenario's mishap must not hide the others' results
        tails = (f"    {node.name}: {line}\n" for node in lab.nodes for line in node.log().splitlines()[-15:])
        print(f"FAILED: {lab.name}: {error!r}\n{''.join(tails)}", end="", flush=True)
        return False
    print(f"ok: {lab.name} ({time.monotonic() - start:.0f} s): {evidence}", flush=True)
    return True


def arguments() -> argparse.Namespace:
    listing = "\n".join(f"  {name:14} {scenario.__doc__}" for name, scenario in SCENARIOS.items())
    parser = argparse.ArgumentParser(
        prog="tests/netfaults/run",
        epilog=f"scenarios:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help="default: all")
    parser.add_argument("--binary", type=Path, default=HERE.parents[1] / "target/debug/animesh", metavar="FILE")
    parser.add_argument("--outage", type=float, default=OUTAGE, metavar="SECONDS", help="of a partition or a sleep")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="a new folder, in which logs and data are left")
    options = parser.parse_args()
    if unknown := set(options.scenarios) - set(SCENARIOS):
        parser.error(f"there is no scenario {unknown.pop()}; --help lists them")
    if options.outage < OUTAGE:
        parser.error(f"connections outlive an outage of under {OUTAGE} seconds")
    if not options.binary.is_file():
        parser.error(f"there is no program at {options.binary}; run `cargo build` first")
    if options.keep and options.keep.exists():
        parser.error(f"{options.keep} exists already")
    return options


def main() -> int:
    options, stopping = arguments(), threading.Event()
    with tempfile.TemporaryDirectory(prefix="animesh-netfaults-") as scratch:
        folder = (options.keep or Path(scratch)).resolve()
        setting = Setting(options.binary.resolve(), folder / "kernel.so", find_faketime() or Path(), options.outage)
        if reason := what_is_missing(folder, setting):
            print(f"SKIPPED: real nodes on bad networks: {reason}")
            return 0
        subprocess.run(["cc", "-shared", "-fPIC", "-O", "-o", setting.kernel, HERE / "kernel.c", "-ldl"], check=True)
        labs = [Lab(name, folder / name, setting) for name in dict.fromkeys(options.scenarios or SCENARIOS)]

        def abandon(number: int, _: object) -> None:
            """Removes the namespaces and leaves. The nodes die with this process."""
            stopping.set()
            for namespace in Path("/run/netns").glob(f"animesh-netfaults-{os.getpid()}-*"):
                subprocess.run(["ip", "netns", "delete", namespace.name], check=False)
            shutil.rmtree(scratch, ignore_errors=True)
            os._exit(128 + number)

        for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
            signal.signal(number, abandon)
        with ThreadPoolExecutor(len(labs)) as pool:
            plays = [pool.submit(play, lab, turn * STAGGER, stopping) for turn, lab in enumerate(labs)]
            passed = sum(done.result() for done in as_completed(plays))
    print(f"{passed} passed, {len(labs) - passed} failed")
    return passed != len(labs)


if __name__ == "__main__":
    sys.exit(main())
