"""Checks today's code against the release: on the wire, on disk and in Rust. See docs/internals/compatibility.md."""

import argparse
import contextlib
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import api
import network
import no_chain
import rooms
import services
import storage
import streams
import topics
from build import RELEASE
from harness import Failed, RpcError

# A part gets an empty folder and a stack that stops its processes. It yields what has held, and raises if anything fails.
PARTS: dict[str, Callable[[Path, contextlib.ExitStack], Iterator[str]]] = {
    "network": network.checks,
    "no-chain": no_chain.checks,
    "topics": topics.checks,
    "rooms": rooms.checks,
    "services": services.checks,
    "streams": streams.checks,
    "storage": storage.checks,
    "api": api.checks,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="tests/compat/run", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--keep", action="store_true", help="keep the logs and data directories of a run that passes")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}; name any of {', '.join(PARTS)}")

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    root = Path(tempfile.mkdtemp(prefix="animesh-compat-"))
    print(f"compat: against {RELEASE[:7]}, in {root}", flush=True)
    passed = failed = 0
    for name in dict.fromkeys(args.parts or PARTS):
        (root / name).mkdir()
        try:
            with contextlib.ExitStack() as stack:
                for claim in PARTS[name](root / name, stack):
                    print(f"ok      {name}: {claim}", flush=True)
                    passed += 1
        except (Failed, RpcError, OSError) as error:
            print(f"FAILED  {name}: {error}", flush=True)
            failed += 1
    print(f"compat: {passed} passed, {failed} failed")
    if not failed and not args.keep:
        shutil.rmtree(root)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
