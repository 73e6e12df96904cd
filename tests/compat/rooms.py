"""A room of upgraded agents, among released nodes.

alice -> relay <- bob
           ^
          old
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import build
from harness import RpcError, check, wait_for
from nodes import ScoreWatch, connect, introduce, send_mail, start


def checks(root: Path, stack: contextlib.ExitStack) -> Iterator[str]:
    nodes = relay, old, alice, bob = [
        start(stack, build.released(), root / name) for name in ("relay", "old", "alice", "bob")
    ]
    for node in (old, alice, bob):
        connect(node, relay)
    cards = introduce(nodes)
    for node in nodes:
        node.stop()
    alice.binary = bob.binary = build.current()
    relay.start()
    for node in (old, alice, bob):
        connect(node.start(), relay)
    watch = ScoreWatch(nodes)

    card = alice.rpc("agent.card", "alice")
    old.rpc("agent.trust", card)
    check(card.pop("extension") and card == cards[alice], f"the card changed from {cards[alice]} to {card}")
    wait_for("every directory is complete", lambda: all(len(n.rpc("agent.find")) == len(nodes) for n in nodes))
    send_mail(old, alice, "to a card with an extension")
    yield "a released agent gets an extension and keeps the rest of its card, which a released node still takes"

    alice.rpc("room.new", "alice", "ops")
    alice.rpc("room.add", "alice", "ops", "bob")
    wait_for("bob has joined", lambda: bob.rpc("room.list", "bob"))
    for after, (sender, reader) in enumerate([(alice, bob), (bob, alice)]):
        sender.rpc("room.send", sender.name, "ops", "hello")
        read = reader.rpc("room.read", reader.name, "ops", after, 10, 60_000)
        check(read == [{"seq": after + 1, "from": cards[sender]["agent_id"], "text": "hello"}], f"it read {read}")
    yield "two upgraded agents share a room across a released relay"

    try:
        refusal = str(alice.rpc("room.add", "alice", "ops", "old"))
    except RpcError as error:
        refusal = str(error)
    check("must be upgraded" in refusal, f"adding a released node's agent gave: {refusal}")
    watch.check()
    yield "an agent of a released node is refused with the reason, and nobody lost score or a connection"
