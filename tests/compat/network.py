"""Released and current nodes in one network: a line, so that each version is also a relay for the other.

old1 <-QUIC- new1 <-TCP- old2 <-WebSocket- new2
"""

import contextlib
import hashlib
import itertools
import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import build
from harness import Node, check, wait_for
from nodes import ScoreWatch, connect, has_blob, introduce, put_blob, send_mail, serve, start, wait_for_head

# Several chunks of 128 KiB.
BLOB_BYTES = 300_000
# More than one answer's worth of headers.
SYNC_BLOCKS = 800


def share_nonce(work: Any) -> int:
    """A nonce that makes a share, and not a block."""
    prefix, suffix, block, share = (
        bytes.fromhex(work[key][2:]) for key in ("prefix", "suffix", "target", "shareTarget")
    )
    nonce: int = work["nonce"]
    while not block < hashlib.sha3_256(prefix + nonce.to_bytes(8, "big") + suffix).digest() <= share:
        nonce += 1
    return nonce


def gossip(origin: Node, nodes: list[Node], _rng: random.Random) -> None:
    tx = origin.cli("tx", "send", "--from", "dev0", "--to", "dev1", "--value", "1.5")[0]["hash"]
    wait_for(f"the transaction of {origin.name} spreads", lambda: all(tx in n.rpc("mempool.getPending") for n in nodes))

    held = {node: node.rpc("mempool.getStats")["shares"] for node in nodes}
    work = origin.rpc("miner.getWork")
    origin.rpc("miner.submitShare", work["workId"], share_nonce(work))
    wait_for(
        f"the share of {origin.name} spreads", lambda: all(n.rpc("mempool.getStats")["shares"] > held[n] for n in nodes)
    )

    wait_for_head(nodes, origin.rpc("miner.mine", 1))
    check(all(n.rpc("tx.getStatus", tx)["status"] == "mined" for n in nodes), f"{origin.name} did not mine {tx}")


def blob(origin: Node, nodes: list[Node], rng: random.Random) -> None:
    data = rng.randbytes(BLOB_BYTES)
    commitment = put_blob(origin, data, "dev2")
    wait_for(f"the blob of {origin.name} spreads", lambda: all(has_blob(node, commitment, data) for node in nodes))


def checks(root: Path, stack: contextlib.ExitStack) -> Iterator[str]:
    old, new, rng = build.released(), build.current(), random.Random(1)
    versions = {"old1": old, "new1": new, "old2": old, "new2": new}
    nodes = [start(stack, binary, root / name) for name, binary in versions.items()]
    for (listener, dialer), transport in zip(itertools.pairwise(nodes), ("quic", "tcp", "ws"), strict=True):
        connect(dialer, listener, transport)
    watch = ScoreWatch(nodes)
    yield "the versions connect over QUIC, TCP and WebSocket"

    for spread, claim in ((gossip, "a transaction, a share and a block"), (blob, "a blob")):
        for origin in nodes:
            spread(origin, nodes, rng)
            watch.check()
        yield f"{claim} from each node, on all the others"

    cards, pairs = introduce(nodes), list(itertools.permutations(nodes, 2))
    for node, protocol in itertools.product(nodes, ("wish", "mxp")):
        serve(stack, node, protocol)
    for here, there in pairs:
        text = rng.randbytes(2000).hex()
        send_mail(here, there, text)
        task = {"act": "echo", "data": text}
        gift = here.rpc("wish.ask", here.name, there.name, task)
        check(gift["ok"] and gift["res"] == task, f"the wish from {here.name} to {there.name}: {gift}")
        response = here.rpc("mxp.call", cards[there]["mxp_id"], text)
        check(response["text"] == text, f"the call from {here.name} to {there.name}: {response}")
        watch.check()
    yield f"mail, a wish and an MXP call between each of {len(pairs)} ordered pairs"
    for relay in nodes[1:3]:
        check(relay.metrics()["animesh_circuit_relayed_bytes_total"], f"{relay.name} relayed no circuit")
    yield "each version relayed circuits for the other"

    head = nodes[0].rpc("miner.mine", SYNC_BLOCKS)
    wait_for_head(nodes, head)
    late = [start(stack, new, root / "new3"), start(stack, old, root / "old3")]
    connect(late[0], nodes[0])
    connect(late[1], nodes[3])
    wait_for_head(late, head)
    yield f"an empty node of each version syncs {head['height']} blocks from the other"

    watch.check()
    ScoreWatch(late).check()
    yield "nobody lost score or a connection"
