"""A node without a chain beside released nodes, which take it for a full node that is still at the genesis block.

old1 -> new <- bare -> old2, and later old2 -> new
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import build
from harness import Node, check, wait_for
from nodes import ScoreWatch, address, connect, introduce, put_blob, scores, send_mail, start, wait_for_head

# More than one answer's worth of headers.
SYNC_BLOCKS = 800


def known(node: Node) -> str:
    return str(node.rpc("p2p.getAddressBook"))


def checks(root: Path, stack: contextlib.ExitStack) -> Iterator[str]:
    old1, old2 = (start(stack, build.released(), root / name) for name in ("old1", "old2"))
    new = start(stack, build.current(), root / "new")
    bare = start(stack, build.current(), root / "bare", "--no-chain")
    nodes = [old1, old2, new, bare]
    for dialer, listener in ((old1, new), (bare, new), (bare, old2)):
        connect(dialer, listener)
    watch = ScoreWatch(nodes)

    wait_for_head([old1, new], new.rpc("miner.mine", SYNC_BLOCKS))
    connect(old2, new)
    wait_for_head([old2], new.rpc("chain.getHead"))
    yield "a released node whose first peer has no chain syncs from a full node"

    old2.cli("tx", "send", "--from", "dev0", "--to", "dev1", "--value", "1.5")
    put_blob(old2, b"a blob", "dev2")
    wait_for_head([old1, new], old2.rpc("miner.mine", 1))
    introduce([old2, bare])
    send_mail(old2, bare, "hello")
    send_mail(bare, old2, "hello")
    watch.check()
    yield "blocks pass it by, mail reaches it, and nobody lost score or a connection"

    bare_id = bare.info["nodeId"]
    late_new = start(stack, build.current(), root / "late-new", "--seeds", address(new))
    wait_for("a new node has found it", lambda: bare_id in scores(late_new))
    seeds = [word for node in (new, old2, late_new) for word in ("--seeds", address(node))]
    late_old = start(stack, build.released(), root / "late-old", *seeds)
    wait_for("a released node has found the full nodes", lambda: len(scores(late_old)) == 4)
    for node in (old1, old2, late_old):
        check(bare_id[2:] not in known(node), f"{node.name} was offered the address of the node without a chain")
    yield "a new node learns its address, and no released node does"
