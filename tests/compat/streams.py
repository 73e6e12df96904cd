"""Traffic that the release does not know, across a released relay. endpoints.rs makes it.

alice - relay - bob
          |
         far
"""

import contextlib
import subprocess
import threading
from collections.abc import Iterator
from pathlib import Path

import build
from harness import TIMEOUT, check
from nodes import ScoreWatch, address, connect, introduce, scores, start


def checks(root: Path, stack: contextlib.ExitStack) -> Iterator[str]:
    old, program = build.released(), build.endpoints()
    relay, far = start(stack, old, root / "relay"), start(stack, old, root / "far")
    connect(far, relay)
    # A released node can be routed to only if it lists an agent.
    introduce([relay, far])
    watch = ScoreWatch([relay, far])

    command = [str(program), address(relay), far.info["nodeId"]]
    endpoints = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True))
    stack.callback(endpoints.kill)
    deadline = threading.Timer(TIMEOUT, endpoints.kill)
    deadline.start()
    stack.callback(deadline.cancel)
    assert endpoints.stdout
    while (line := endpoints.stdout.readline().strip()) != "done":
        check(line, f"{program.name} failed, or took over {TIMEOUT:.0f} s")
        yield line

    check(len(scores(relay)) == 3, "the endpoints are no longer the relay's peers")
    check(relay.metrics()["animesh_circuit_relayed_bytes_total"], "the relay relayed nothing")
    watch.check()
    yield "nobody lost score or a connection"
