"""What nodes do under every fault, and what must then be true of them."""

import random
from pathlib import Path
from typing import Any

from harness import Node, check, wait_for

# Several chunks, so that a blob fills congestion windows and socket buffers.
BLOB_SIZE = 400_000
PAYLOAD_SIZE = 20_000
# Gossip greylists a peer at this score.
GREYLISTED = -50


def noise(node: Node, size: int) -> Path:
    """A file that does not compress, and that is unlike each earlier one."""
    path = node.home.with_name(f"{node.name}-{len(list(node.home.parent.glob('*.bin')))}.bin")
    path.write_bytes(random.Random(path.name).randbytes(size))
    return path


def account(node: Node) -> str:
    """Each of the nodes a, b, c and d spends from an account of its own."""
    return f"dev{'abcd'.index(node.name)}"


def pay(node: Node) -> str:
    payload = noise(node, PAYLOAD_SIZE)
    sent = node.cli("tx", "send", "--from", account(node), "--to", "dev9", "--value", "1", "--payload", payload)
    return str(sent[-1]["hash"])


def mine(node: Node, blocks: int = 1) -> list[str]:
    """Mines blocks that each hold a new transfer, and returns those."""
    transfers = []
    for _ in range(blocks):
        transfers.append(pay(node))
        node.rpc("miner.mine", 1)
    return transfers


def put_blob(node: Node, *flags: str) -> tuple[str, Path]:
    path = noise(node, BLOB_SIZE)
    return node.cli("blob", "put", path, "--from", account(node), *flags)[-1]["commitment"], path


def receives_blob(node: Node, commitment: str, original: Path) -> None:
    wait_for(f"{node.name} has the blob", lambda: (node.rpc("blob.getStatus", commitment) or {}).get("complete"))
    check(node.rpc("blob.get", commitment) == "0x" + original.read_bytes().hex(), f"{node.name} has another blob")


def sees(node: Node, tx: str, status: str) -> None:
    wait_for(f"{tx[:10]} is {status} on {node.name}", lambda: node.rpc("tx.getStatus", tx)["status"] == status)


def head(node: Node) -> tuple[int, str]:
    header = node.rpc("chain.getHead")
    return header["height"], header["hash"]


def converge(leader: Node, *others: Node) -> None:
    wanted = head(leader)
    wait_for(f"all have block {wanted[0]} of {leader.name}", lambda: all(head(node) == wanted for node in others))


def link(node: Node, other: Node) -> dict[str, Any] | None:
    """The connection to `other`, as `node` lists it."""
    return next((peer for peer in node.rpc("p2p.listPeers") if peer["nodeId"] == other.info["nodeId"]), None)


def meet(a: Node, b: Node) -> dict[str, Any]:
    return wait_for(f"{a.name} and {b.name} are peers", lambda: link(b, a) and link(a, b))


def disconnections(node: Node) -> int:
    return int(node.metrics()["animesh_peer_disconnections_total"])


def says(node: Node, words: str) -> None:
    """Waits for a line that shows at the default level of the log."""

    def has_said() -> bool:
        return any(words in line and (" INFO " in line or " WARN " in line) for line in node.log().splitlines())

    wait_for(f"the log of {node.name} says {words!r}", has_said)


def exchange(a: Node, b: Node) -> None:
    """A transaction, a blob and a block pass from each node to the other."""
    meet(a, b)
    for sender, receiver in (a, b), (b, a):
        tx, blob = pay(sender), put_blob(sender)
        sees(receiver, tx, "pending")
        receives_blob(receiver, *blob)
        receiver.rpc("miner.mine", 1)
        converge(receiver, sender)
        sees(sender, tx, "mined")


def has_no_penalties(node: Node) -> None:
    check(not node.rpc("p2p.getBans"), f"{node.name} has banned an honest peer")
    worst = min((peer["score"] for peer in node.rpc("p2p.listPeers")), default=0)
    check(worst > GREYLISTED, f"{node.name} gives an honest peer a score of {worst}")
    for words in "banned", "panicked", " ERROR ":
        check(words not in node.log(), f"the log of {node.name} says {words!r}")
