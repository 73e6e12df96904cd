"""A data directory that the release wrote, opened by today's program."""

import contextlib
import random
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import build
from harness import Node, check
from nodes import connect, has_blob, introduce, put_blob, send_mail, start, wait_for_head

PASSPHRASE = "crème brûlée\n"
BANNED = "0x" + "ab" * 32
BLOCKED = "spammer-0123abcd"


def contents(node: Node, pending_mail: str) -> dict[str, Any]:
    """All that the node has stored, as its RPC and its commands show it."""
    blocks = [node.rpc("chain.getBlockByNumber", height) for height in range(node.rpc("chain.getHead")["height"] + 1)]
    mail = node.rpc("molt.status", node.name, pending_mail)
    return {
        "node id": node.info["nodeId"],
        "RPC token": (node.home / "rpc.token").read_text(),
        "blocks": blocks,
        "transactions": [node.rpc("tx.getTransactionByHash", tx) for block in blocks for tx in block["txids"]],
        "pending transactions": sorted(node.rpc("mempool.getPending")),
        "wallet": node.cli("wallet", "list"),
        "balances": [node.cli("wallet", "balance", name) for name in ("plain", "locked", "dev0", "node")],
        "blobs": node.rpc("blob.list"),
        "bans": node.rpc("p2p.getBans"),
        "address book": sorted(entry["addr"] for entry in node.rpc("p2p.getAddressBook")),
        # The release does not give `key`.
        "agents": [{**agent, "key": None} for agent in node.rpc("agent.list")],
        "contacts": node.rpc("agent.contacts"),
        "inbox": node.rpc("molt.inbox", node.name),
        "outbox": [mail["to"], mail["status"], mail["deadline_ts"]],
        "blocklist": node.rpc("wish.getBlocklist", node.name),
    }


def check_same(before: dict[str, Any], after: dict[str, Any]) -> None:
    for name, value in before.items():
        check(value, f"the node had no {name} to keep")
        check(after[name] == value, f"the {name} changed from {value} to {after[name]}")


def upgrade(root: Path, stack: contextlib.ExitStack, stop: signal.Signals) -> Iterator[str]:
    old, new = build.released(), build.current()
    passphrase = root / "passphrase.txt"
    # The release took invalid UTF-8 for Latin-1. Saved again as UTF-8, the passphrase must open the same key.
    passphrase.write_text(PASSPHRASE, encoding="latin-1")
    passphrase.chmod(0o600)
    node = start(stack, old, root / "upgraded", "--mailbox-listen", "127.0.0.1:0")
    peer = start(stack, old, root / "peer")
    connect(node, peer)

    node.cli("wallet", "new", "plain")
    node.cli("wallet", "new", "locked", "--encrypt", "--passphrase-file", passphrase)
    for account in ("plain", "locked"):
        node.cli("tx", "send", "--from", "dev0", "--to", account, "--value", "10")
    data = random.Random(1).randbytes(300_000)
    commitment = put_blob(node, data, "dev1")
    wait_for_head([node, peer], node.rpc("miner.mine", 20))
    introduce([node, peer])
    send_mail(peer, node, "stored by the release")
    peer.stop()
    pending_mail = node.rpc("molt.send", node.name, peer.name, "queued by the release")["id"]
    pending_tx = node.cli("tx", "send", "--from", "dev3", "--to", "dev4", "--value", "1")[0]["hash"]
    node.cli("wish", "block", node.name, BLOCKED)
    node.rpc("p2p.banPeer", BANNED, 3600)
    # Bans and the address book are written shortly after they change, and a clean stop waits for that.
    node.stop()
    node.start()
    before = contents(node, pending_mail)
    node.stop(stop)

    node.binary = new
    passphrase.write_text(PASSPHRASE, encoding="utf-8")
    node.cli("db", "verify")
    node.start()
    check_same(before, contents(node, pending_mail))
    check(has_blob(node, commitment, data), "the blob changed")
    yield f"after {stop.name}, `db verify` passes, and these are unchanged: {', '.join(before)}"

    for account in ("plain", "locked"):
        node.cli("tx", "send", "--from", account, "--to", "dev0", "--value", "1", "--passphrase-file", passphrase)
    connect(peer.start(), node)
    wait_for_head([node, peer], node.rpc("miner.mine", 1))
    check(peer.rpc("tx.getStatus", pending_tx)["status"] == "mined", "the pending transaction was not mined")
    receipt = node.rpc("molt.status", node.name, pending_mail, 60_000)
    check(receipt["status"] == "delivered", f"the queued mail is {receipt}")
    send_mail(peer, node, "stored by today's program")
    yield "both wallet keys sign, the pending transaction is mined and the queued mail is delivered"


def checks(root: Path, stack: contextlib.ExitStack) -> Iterator[str]:
    for stop in (signal.SIGTERM, signal.SIGKILL):
        (root / stop.name).mkdir()
        yield from upgrade(root / stop.name, stack, stop)
