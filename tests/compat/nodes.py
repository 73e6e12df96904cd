"""Nodes of either version on `regtest`, where a node dials only the peers that it is given."""

import contextlib
import subprocess
from pathlib import Path
from typing import Any

from harness import Node, check, wait_for

LISTEN = {"quic": "/ip4/127.0.0.1/udp/0/quic-v1", "tcp": "/ip4/127.0.0.1/tcp/0", "ws": "/ip4/127.0.0.1/tcp/0/ws"}
# A score decays, by far less than this between two readings. The smallest penalty is 0.25.
DECAY = 0.2


def start(stack: contextlib.ExitStack, binary: Path, home: Path, *args: str) -> Node:
    listen = ["--listen", ",".join(LISTEN.values()), "--rpc-listen", "127.0.0.1:0"]
    return stack.enter_context(Node(binary, home, ["--network", "regtest", *listen, *args]))


def address(node: Node, transport: str = "quic") -> str:
    def transport_of(listener: str) -> str:
        return "quic" if "/quic-v1" in listener else "ws" if "/ws" in listener else "tcp"

    return next(str(listener) for listener in node.info["listen"] if transport_of(listener) == transport)


def connect(dialer: Node, listener: Node, transport: str = "quic") -> None:
    dialer.rpc("p2p.addPeer", address(listener, transport))
    wait_for(f"{dialer.name} reaches {listener.name}", lambda: dialer.info["nodeId"] in scores(listener))


def scores(node: Node) -> dict[str, float]:
    return {peer["nodeId"]: peer["score"] for peer in node.rpc("p2p.listPeers")}


class ScoreWatch:
    """Fails if any of the nodes has lowered a peer's score, or lost a connection, since the last look."""

    def __init__(self, nodes: list[Node]) -> None:
        self.last = {node: scores(node) for node in nodes}

    def check(self) -> None:
        for node, before in self.last.items():
            self.last[node] = now = scores(node)
            for peer, score in now.items():
                floor = max(0, before.get(peer, 0) - DECAY)
                check(score >= floor, f"{node.name} lowered the score of {peer} from {before.get(peer, 0)} to {score}")
            check(not node.metrics()["animesh_peer_disconnections_total"], f"{node.name} lost a connection")
            check(not node.rpc("p2p.getBans"), f"{node.name} banned a peer")


def wait_for_head(nodes: list[Node], head: Any) -> None:
    wait_for(
        f"every node has block {head['height']}",
        lambda: all(node.rpc("chain.getHead")["hash"] == head["hash"] for node in nodes),
    )


def serve(stack: contextlib.ExitStack, node: Node, protocol: str) -> None:
    """Has `cat` answer for the node's agent, which has the node's name."""
    command = [str(node.binary), "--data-dir", str(node.home), "--json", protocol, "serve", node.name, "--exec", "cat"]
    with open(f"{node.home}.{protocol}.log", "ab") as log:
        server = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log)
    stack.enter_context(server)
    stack.callback(server.kill)
    # Its first line says that it serves.
    check(server.stdout and server.stdout.readline(), f"`{protocol} serve` did not start on {node.name}")


def introduce(nodes: list[Node]) -> dict[Node, Any]:
    """Gives each node an agent of its name, which trusts all the others. Returns their cards."""
    for node in nodes:
        node.rpc("agent.new", node.name)
    cards = {node: node.rpc("agent.card", node.name) for node in nodes}
    for node in nodes:
        for other in nodes:
            if other is not node:
                node.rpc("agent.trust", cards[other])
    wait_for("every directory is complete", lambda: all(len(n.rpc("agent.find")) == len(nodes) for n in nodes))
    return cards


def put_blob(node: Node, data: bytes, payer: str) -> str:
    file = node.home.with_suffix(".blob")
    file.write_bytes(data)
    return str(node.cli("blob", "put", file, "--from", payer)[0]["commitment"])


def has_blob(node: Node, commitment: str, data: bytes) -> bool:
    status = node.rpc("blob.getStatus", commitment)
    return bool(status and status["complete"] and node.rpc("blob.get", commitment) == "0x" + data.hex())


def send_mail(sender: Node, recipient: Node, text: str) -> None:
    receipt = sender.rpc("molt.send", sender.name, recipient.name, text, 60_000)
    check(receipt["status"] == "delivered", f"mail from {sender.name} to {recipient.name}: {receipt}")
    copies = [message["msg"] for message in recipient.rpc("molt.inbox", recipient.name)].count(text)
    check(copies == 1, f"{recipient.name} has {copies} copies of the mail from {sender.name}")
