"""A small network of namespaces: hosts around one router, with no link to the machine's own network.

Whatever a Lab makes is gone when its `with` block ends.
"""

import contextlib
import fcntl
import heapq
import json
import os
import random
import select
import struct
import subprocess
import threading
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from harness import TIMEOUT, Node, check, inside

QUIC_PORT, TCP_PORT = 30334, 30333
TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
STRICT_NAT = """table ip home {
    chain out { type nat hook postrouting priority srcnat; oifname eth0 masquerade fully-random; }
    chain through { type filter hook forward priority 0; iifname eth0 ct state new,invalid drop; }
    chain own { type filter hook input priority 0; iifname eth0 drop; }
}"""


@dataclass(frozen=True)
class Setting:
    """What all scenarios share."""

    binary: Path
    kernel: Path
    """kernel.c, compiled."""
    faketime: Path
    outage: float
    """Seconds for which a partition or a sleep lasts."""


@dataclass(frozen=True)
class Host:
    name: str
    namespace: str
    ip: str

    @property
    def quic(self) -> str:
        return f"/ip4/{self.ip}/udp/{QUIC_PORT}/quic-v1"

    def run(self, command: str, text: str = "") -> str:
        words = ["ip", "netns", "exec", self.namespace, "sh", "-ec", command]
        done = subprocess.run(words, input=text, capture_output=True, text=True, timeout=TIMEOUT, check=False)
        check(done.returncode == 0, f"`{command}` on {self.name}: {done.stderr.strip()}")
        return done.stdout

    def udp_statistic(self, name: str) -> int:
        names, values = (line.split() for line in self.run("grep ^Udp: /proc/net/snmp").splitlines())
        return int(values[names.index(name)])


class LongCable(threading.Thread):
    """Carries packets between two TUN devices, each after a delay of its own, so that later ones overtake."""

    def __init__(self, ends: tuple[int, int], delay: tuple[float, float]) -> None:
        super().__init__(daemon=True)
        self.ends, self.delay, self.cut = ends, delay, False
        self.carried = self.overtaken = 0

    def run(self) -> None:
        rng, other, sent = random.Random(1), dict(zip(self.ends, reversed(self.ends), strict=True)), 0
        latest = dict.fromkeys(self.ends, 0)
        in_flight: list[tuple[float, int, int, bytes]] = []
        while not self.cut:
            wait = max(0.0, in_flight[0][0] - time.monotonic()) if in_flight else 0.2
            for end in select.select(self.ends, [], [], wait)[0]:
                sent += 1
                due = time.monotonic() + rng.uniform(*self.delay)
                heapq.heappush(in_flight, (due, sent, other[end], os.read(end, 1 << 16)))
            while in_flight and in_flight[0][0] <= time.monotonic():
                _, number, end, packet = heapq.heappop(in_flight)
                with contextlib.suppress(OSError):  # That end is not up yet.
                    os.write(end, packet)
                self.carried += 1
                self.overtaken += number < latest[end]
                latest[end] = max(latest[end], number)

    def close(self) -> None:
        self.cut = True
        self.join()


class Lab(contextlib.ExitStack):
    def __init__(self, name: str, folder: Path, setting: Setting) -> None:
        super().__init__()
        self.name, self.folder, self.setting = name, folder, setting
        self.nodes: list[Node] = []
        self.cables: dict[str, LongCable] = {}
        self._router: Host | None = None
        self._hosts = 0
        folder.mkdir(parents=True)

    @property
    def router(self) -> Host:
        """Its interface to each host has that host's name."""
        if not self._router:
            self._router = self._namespace("router", "")
            self._router.run("echo 1 >/proc/sys/net/ipv4/ip_forward; nft add table ip netfaults")
        return self._router

    def host(self, name: str, *, delay: tuple[float, float] | None = None) -> Host:
        """A host on a subnet of its own. Its card is `eth0`, and its packets are single ones, as on a real wire."""
        self._hosts += 1
        subnet = f"10.77.{self._hosts}"
        host, router = self._namespace(name, f"{subnet}.2"), self.router
        if delay:
            cable = self.cables[name] = LongCable((self._tun(host, "eth0"), self._tun(router, name)), delay)
            cable.start()
            self.callback(cable.close)
        else:
            host.run(f"ip link add eth0 type veth peer name {name} netns {router.namespace}")
            host.run("ethtool -K eth0 tso off tx-udp-segmentation off")
        router.run(f"ip address add {subnet}.1/24 dev {name}; ip link set dev {name} up")
        host.run(f"ip address add {host.ip}/24 dev eth0; ip link set eth0 up; ip route add default via {subnet}.1")
        return host

    def home(self, name: str) -> tuple[Host, Host]:
        """A host, and the NAT in front of it. That takes a new port for each destination, which defeats a punch."""
        nat, subnet = self.host(f"{name}-nat"), f"10.78.{self._hosts}"
        host = self._namespace(name, f"{subnet}.2")
        host.run(f"ip link add eth0 type veth peer name lan netns {nat.namespace}")
        nat.run(f"ip address add {subnet}.1/24 dev lan; ip link set lan up; echo 1 >/proc/sys/net/ipv4/ip_forward")
        host.run(f"ip address add {host.ip}/24 dev eth0; ip link set eth0 up; ip route add default via {subnet}.1")
        nat.run("nft -f -", STRICT_NAT)
        return host, nat

    def rules(self, chain: str, *rules: str, hook: str = "forward", counters: str = "") -> None:
        """Replaces one of the router's nftables chains, in one step. `counters` names those that the rules use."""
        lines = [f"add counter ip netfaults {name}" for name in counters.split()]
        lines += [f"add chain ip netfaults {chain} {{ type filter hook {hook} priority raw; }}"]
        lines += [f"flush chain ip netfaults {chain}", *(f"add rule ip netfaults {chain} {rule}" for rule in rules)]
        self.router.run("nft -f -", "\n".join(lines))

    def count(self, counter: str) -> int:
        """The packets that one of those counters has seen."""
        listing = json.loads(self.router.run(f"nft -j list counter ip netfaults {counter}"))
        return int(listing["nftables"][-1]["counter"]["packets"])

    @contextlib.contextmanager
    def cut(self, *hosts: Host) -> Iterator[None]:
        """For a while, packets between these hosts and the others vanish."""
        side = "{ " + ", ".join(host.ip for host in hosts) + " }"
        out, back = f"ip saddr {side} ip daddr != {side}", f"ip saddr != {side} ip daddr {side}"
        self.rules("cut", *(f"{way} counter name severed drop" for way in (out, back)), counters="severed")
        yield
        check(self.count("severed") > 0, "nothing tried to cross the cut")
        self.rules("cut")

    def node(self, host: Host, *args: str, network: str = "regtest", env: Mapping[str, str] | None = None) -> Node:
        """Starts a node on its default ports. It dies with this thread, even if the script is killed outright."""
        words = ["--network", network, "--log", "info,animesh=debug,rpc=info", *args]
        prefix = ["setpriv", "--pdeathsig", "KILL", "env", *(f"{key}={value}" for key, value in (env or {}).items())]
        node = Node(self.setting.binary, self.folder / host.name, words, prefix=prefix, namespace=host.namespace)
        self.nodes.append(node)
        return self.enter_context(node)

    def _namespace(self, name: str, ip: str) -> Host:
        host = Host(name, f"animesh-netfaults-{os.getpid()}-{self.name}-{name}", ip)
        subprocess.run(["ip", "netns", "add", host.namespace], check=True, capture_output=True)
        self.callback(subprocess.run, ["ip", "netns", "delete", host.namespace], check=False)
        host.run("ip link set lo up")
        return host

    def _tun(self, host: Host, name: str) -> int:
        with inside(host.namespace):
            end = os.open("/dev/net/tun", os.O_RDWR)
        self.callback(os.close, end)
        fcntl.ioctl(end, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN | IFF_NO_PI))
        return end
