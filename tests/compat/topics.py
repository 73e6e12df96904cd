"""Two current subscribers with only released nodes between them.

alice -> old1 -> old2 -> old3 <- bob
"""

import contextlib
import json
import subprocess
from collections.abc import Iterator
from pathlib import Path

import build
from harness import Node, check, wait_for
from nodes import ScoreWatch, connect, start

MESSAGES = 200


def command(node: Node, *words: str) -> list[str]:
    return [str(node.binary), "--data-dir", str(node.home), "--json", "topic", *words]


def checks(root: Path, stack: contextlib.ExitStack) -> Iterator[str]:
    old = [start(stack, build.released(), root / f"old{n}") for n in (1, 2, 3)]
    alice = start(stack, build.current(), root / "alice")
    bob = start(stack, build.current(), root / "bob", "--no-chain")
    for dialer, listener in ((alice, old[0]), (old[0], old[1]), (old[1], old[2]), (bob, old[2])):
        connect(dialer, listener)
    watch = ScoreWatch([alice, bob, *old])

    subscribers = {}
    for node in (alice, bob):
        with open(f"{node.home}.out", "wb") as out:
            subscribers[node] = subprocess.Popen(command(node, "sub", "news", "--count", str(2 * MESSAGES)), stdout=out)
        stack.enter_context(subscribers[node])
        stack.callback(subscribers[node].kill)
    wait_for("both have subscribed", lambda: all(node.rpc("topic.list") for node in subscribers), pause=0.01)
    # They have had no time to find each other.
    texts = [f"message {n}" for n in range(MESSAGES)]
    for node in subscribers:
        node.rpc("topic.publishMany", "news", [{"text": text} for text in texts])

    wait_for("both have every message", lambda: all(process.poll() == 0 for process in subscribers.values()))
    for node in subscribers:
        got = [json.loads(line) for line in Path(f"{node.home}.out").read_text().splitlines()]
        for publisher in subscribers:
            theirs = [message["text"] for message in got if message["from"] == publisher.info["nodeId"]]
            check(theirs == texts, f"{node.name} got {len(theirs)} messages of {publisher.name}, or not in order")
    yield "two subscribers with three released nodes between them get every message, in order"
    watch.check()
    yield "nobody lost score or a connection"
