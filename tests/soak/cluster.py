"""The eight nodes, and what is done to them: killing, forking onto a branch of their own, and starting again."""

import math
import random
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from harness import Node, check

NODES = 8
# These are never killed, so that whatever leaks has the whole run to show. Node 0 mines and node 1 does not.
SURVIVORS = 2
MINERS = (0, 3, 6)
TRANSPORTS = ("udp/{}/quic-v1", "udp/{}/quic-v1", "tcp/{}", "tcp/{}/ws")
# Below the ports that the kernel hands out, so that nothing takes a node's while it is down.
PORTS = range(10_000, 30_000)
# Small enough to be full in the first half. Otherwise its filling would look like a leak.
CACHE = "1MiB"


class Member:
    """A node, its agent, and the two programs that answer for that agent."""

    def __init__(self, index: int, binary: Path, root: Path, address: str) -> None:
        self.index = index
        self.name = f"node{index}"
        self.survives = index < SURVIVORS
        self.args = ["--network", "devnet", "--rpc-listen", "127.0.0.1:0", "--cache-size", CACHE]
        # Few connections, so that objects and circuits need relays.
        self.joining = ["--listen", address, "--seeds", str(root / "seeds.txt"), "--max-outbound", "2"]
        self.joining += ["--mine"] if index in MINERS else []
        self.binary = binary
        self.home = root / self.name
        self.node = Node(binary, self.home, [])
        self.servers: list[subprocess.Popen[bytes]] = []
        # When it last came up whole; infinite while it is down.
        self.up_since = math.inf

    @property
    def is_up(self) -> bool:
        return self.up_since < math.inf

    def start(self) -> None:
        self.node.args = self.args + self.joining
        self.node.start()
        if not self.node.rpc("agent.list"):
            self.node.rpc("agent.new", self.name)
        for protocol in ("wish", "mxp"):
            self.serve(protocol)
        self.up_since = time.monotonic()

    def serve(self, protocol: str) -> None:
        command = [str(self.binary), "--data-dir", str(self.home), "--json", protocol, "serve", self.name]
        with open(f"{self.home}.{protocol}.log", "ab") as log:
            server = subprocess.Popen(
                [*command, "--exec", "cat"], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log
            )
        self.servers.append(server)
        # Its first line says that it serves.
        check(server.stdout and server.stdout.readline(), f"`{protocol} serve` did not start on {self.name}")

    def end(self, gently: bool) -> None:
        self.up_since = math.inf
        status = self.node.stop(signal.SIGTERM if gently else signal.SIGKILL)
        self.clear_up()
        check(status == (0 if gently else -signal.SIGKILL), f"{self.name} ended with status {status}")

    def clear_up(self) -> None:
        self.node.kill()
        while self.servers:
            server = self.servers.pop()
            server.kill()
            server.communicate()

    def fork(self, height: int) -> None:
        """Mines up to `height` alone, so that on its return either it or all the others must leave blocks."""
        self.node.args = [*self.args, "--listen", "127.0.0.1:0", "--allow", "0x" + "00" * 32]
        self.node.start()
        self.node.rpc("miner.mine", max(1, height - self.height()))
        self.node.kill()

    def height(self) -> int:
        return int(self.node.rpc("chain.getHead")["height"])


def free_ports() -> Iterator[int]:
    # Not from the run's seed: two runs with one seed must not meet.
    for port in random.SystemRandom().sample(PORTS, 1000):
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                tcp.bind(("127.0.0.1", port))
                udp.bind(("127.0.0.1", port))
            except OSError:
                continue
        yield port


def make_members(binary: Path, root: Path) -> list[Member]:
    ports = free_ports()
    addresses = [f"/ip4/127.0.0.1/{TRANSPORTS[i % len(TRANSPORTS)].format(next(ports))}" for i in range(NODES)]
    (root / "seeds.txt").write_text("\n".join(addresses) + "\n")
    return [Member(index, binary, root, address) for index, address in enumerate(addresses)]


class Restarter:
    """Ends one node again and again. When and how follows from the seed alone."""

    def __init__(self, member: Member, witness: Member, seed: int) -> None:
        self.member = member
        self.witness = witness
        self.random = random.Random(f"{seed} {member.name}")
        self.ends: list[str] = []

    def run(self, done: threading.Event, seconds: float) -> None:
        # Each of these nodes dies at least once, however short the run.
        longest_life = min(100, seconds * 0.8)
        while not done.wait(self.random.uniform(1, longest_life)):
            gently = self.random.random() < 0.25
            pause = self.random.choice((0, 2, 12)) * self.random.random()
            lead = self.random.choice((None, None, None, -1, 2, 3))
            # In every run, one node comes back with more work than the network has.
            if self.member.index == SURVIVORS and not self.ends:
                pause, lead = 6, 5
            self.member.end(gently)
            self.ends.append("SIGTERM" if gently else "SIGKILL")
            time.sleep(pause)
            if lead is not None:
                self.member.fork(self.witness.height() + lead)
            self.member.start()
