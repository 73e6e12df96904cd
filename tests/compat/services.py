"""Services of upgraded agents, among released nodes.

alice -> relay <- bob
           ^
          old
"""

import contextlib
import random
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import build
from harness import RpcError, check, wait_for
from nodes import ScoreWatch, connect, introduce, start


def checks(root: Path, stack: contextlib.ExitStack) -> Iterator[str]:
    released, current = build.released(), build.current()
    binaries = {"relay": released, "old": released, "alice": current, "bob": current}
    nodes = relay, old, alice, bob = [start(stack, binary, root / name) for name, binary in binaries.items()]
    for node in (old, alice, bob):
        connect(node, relay)
    introduce(nodes)
    watch = ScoreWatch(nodes)

    alice.rpc("service.expose", "alice", "web", alice.info["rpc"].replace("/rpc", "/healthz"), None, None, True)
    wait_for("the service is listed", lambda: bob.rpc("agent.find", None, "web"))
    check(len(old.rpc("agent.find")) == len(nodes), "the released node has lost an agent")
    check(bob.rpc("service.fetch", "bob", "alice", "web")["text"] == "ok\n", "the service did not answer")
    yield "a public service is found and called across a released relay"

    data = random.Random(1).randbytes(64 << 20)
    (root / "big").write_bytes(data)
    with ThreadPoolExecutor() as pool:
        receiving = pool.submit(alice.rpc, "file.receive", "alice", str(root / "in"), 60_000)
        sent = bob.rpc("file.send", "bob", "alice", str(root / "big"))
        check(receiving.result() and not sent["resumed"] and (root / "in/big").read_bytes() == data, f"it sent {sent}")
    yield "a file of 64 MiB crosses it in one go"

    try:
        refusal = str(alice.rpc("service.find", "alice", "old"))
    except RpcError as error:
        refusal = str(error)
    check("must be upgraded" in refusal, f"calling a released node's agent gave: {refusal}")
    watch.check()
    yield "an agent of a released node is named as such, and nobody lost score or a connection"
