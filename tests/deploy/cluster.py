"""What a container platform gives its containers: a flat network of their own, and a name server."""

import contextlib
import http.client
import os
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from harness import TIMEOUT, Node, check, inside, wait_for

DEPLOY = Path(__file__).parents[2] / "deploy"
SUBNET = "10.88.0"
NAME_SERVER = f"{SUBNET}.1"


def run(*words: object, text: str = "") -> str:
    """What a program prints. Raises Failed unless it exits 0."""
    command = list(map(str, words))
    done = subprocess.run(command, input=text, capture_output=True, text=True, timeout=TIMEOUT, check=False)
    check(done.returncode == 0, f"`{' '.join(command)}`: {done.stderr}{done.stdout}")
    return done.stdout


class Cluster(contextlib.ExitStack):
    """Namespaces on one bridge, with no link to the machine's network. All is gone when the `with` block ends."""

    def __init__(self, binary: Path, folder: Path) -> None:
        super().__init__()
        self.binary, self.folder, self.hosts = binary, folder, 0
        self.name_server: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self.hub = self._namespace("hub")
        self._ip(self.hub, "link add bridge0 type bridge", f"address add {NAME_SERVER}/24 dev bridge0")
        self._ip(self.hub, "link set bridge0 up")
        return self

    def serve(self, log: str, *words: object) -> subprocess.Popen[bytes]:
        """Starts a server on the hub."""
        with (self.folder / f"{log}.log").open("ab") as output:
            command = ["ip", "netns", "exec", self.hub, *map(str, words)]
            server = subprocess.Popen(command, stdout=output, stderr=output)
        self.callback(server.wait)
        self.callback(server.kill)
        return server

    def publish(self, addresses: Mapping[str, Sequence[str]], services: Sequence[tuple[str, str, int]] = ()) -> None:
        """Replaces every A record (name: addresses) and SRV record (name, target, port). Other names do not exist."""
        if self.name_server:
            self.name_server.kill()
            self.name_server.wait()
        hosts = self.folder / "hosts"
        hosts.write_text("".join(f"{ip} {name}\n" for name, ips in addresses.items() for ip in ips))
        options = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --local=/#/ --log-queries"
        records = [f"--srv-host={name},{target},{port}" for name, target, port in services]
        self.name_server = self.serve("dns", "dnsmasq", *options.split(), f"--addn-hosts={hosts}", *records)
        wait_for("the name server listens", lambda: ":53" in run("ip", "netns", "exec", self.hub, "ss", "-Hlun"))

    def questions(self) -> str:
        return (self.folder / "dns.log").read_text()

    def container(self, volume: str, settings: Mapping[str, str], *wrapper: str) -> tuple[Node, str]:
        """A running node and its address, which no earlier one had. Its data is that of any earlier one on `volume`."""
        self.hosts += 1
        card, ip = f"host{self.hosts}", f"{SUBNET}.{10 + self.hosts}"
        namespace = self._namespace(card)
        self._ip(self.hub, f"link add {card} type veth peer name eth0 netns {namespace}")
        self._ip(self.hub, f"link set {card} master bridge0 up")
        self._ip(namespace, f"address add {ip}/24 dev eth0", "link set eth0 up")
        etc = Path("/etc/netns", namespace)
        etc.mkdir(parents=True)
        self.callback(shutil.rmtree, etc)
        (etc / "resolv.conf").write_text(f"nameserver {NAME_SERVER}\n")
        prefix = ["ip", "netns", "exec", namespace, *wrapper]
        node = Node(self.binary, self.folder / volume, [], prefix=prefix, env=settings, namespace=namespace)
        return self.enter_context(node), ip

    def status(self, ip: str, port: int, path: str, headers: Mapping[str, str]) -> int:
        """The status of a GET that comes from outside the container."""
        with inside(self.hub), contextlib.closing(http.client.HTTPConnection(ip, port, timeout=TIMEOUT)) as to:
            to.request("GET", path, headers=dict(headers))
            return to.getresponse().status

    def is_scraped_as(self, node: Node, ip: str, *names: str) -> None:
        """Prometheus, with the node's token, gets its metrics by each of these names, and not by another."""
        token = (node.home / "rpc.token").read_text().strip()
        for name, expected in [*((name, 200) for name in names), ("other.example", 403)]:
            status = self.status(ip, 8545, "/metrics", {"Host": f"{name}:8545", "Authorization": f"Bearer {token}"})
            check(status == expected, f"/metrics of {node.name} by the name {name} gets {status}")

    def _namespace(self, name: str) -> str:
        namespace = f"animesh-deploy-{os.getpid()}-{name}"
        run("ip", "netns", "add", namespace)
        self.callback(run, "ip", "netns", "delete", namespace)
        self._ip(namespace, "link set lo up")
        return namespace

    def _ip(self, namespace: str, *commands: str) -> None:
        run("ip", "-netns", namespace, "-batch", "-", text="\n".join(commands))


def become_one_network(nodes: Sequence[Node]) -> None:
    """Waits until each node is connected to all the others, and all have one block that is new since the call."""
    for node in nodes:
        wait_for(f"{node.name} has all the others as peers", lambda: len(node.rpc("p2p.listPeers")) == len(nodes) - 1)  # noqa: B023
    height = max(node.rpc("chain.getHead")["height"] for node in nodes) + 1

    def agree() -> bool:
        blocks = [node.rpc("chain.getBlockByNumber", height) for node in nodes]
        return all(block and block == blocks[0] for block in blocks)

    wait_for(f"all have the same block {height}", agree)
