"""Scenarios on a home network: a router that forwards ports when asked, and a neighbour on the LAN."""

import contextlib
import socket
import struct
import threading

from harness import check, inside, wait_for
from lab import QUIC_PORT, Host, Lab
from traffic import exchange, meet, says

NAT_PMP_PORT, MAP_UDP, UNSUPPORTED_VERSION = 5351, 1, 1
OUTSIDE_PORT = 41000
# Short, so that the node has to renew it.
LEASE = 4


class Gateway(threading.Thread):
    """NAT-PMP (RFC 6886) on the router, for one UDP port. It knows no PCP, and gives another port than is asked for."""

    def __init__(self, lab: Lab) -> None:
        super().__init__(daemon=True)
        self.lab, self.grants, self.released, self.closed = lab, 0, False, False
        with inside(lab.router.namespace):
            self.socket = lab.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        self.socket.bind(("0.0.0.0", NAT_PMP_PORT))
        self.socket.settimeout(0.2)
        self.start()
        lab.callback(self.close)

    def run(self) -> None:
        while not self.closed:
            with contextlib.suppress(TimeoutError):
                request, client = self.socket.recvfrom(1100)
                self.socket.sendto(self.answer(request, client[0]), client)

    def answer(self, request: bytes, client: str) -> bytes:
        if request[:2] != bytes([0, MAP_UDP]):
            return struct.pack("!BBHI", 0, 128 + request[1], UNSUPPORTED_VERSION, 0)
        port, _, lifetime = struct.unpack("!HHI", request[4:])
        if lifetime and not self.grants:
            self.lab.router.run(f"nft add rule ip home forwarded udp dport {OUTSIDE_PORT} dnat to {client}:{port}")
        self.grants += lifetime > 0
        self.released = lifetime == 0
        granted = (OUTSIDE_PORT, LEASE) if lifetime else (0, 0)
        return struct.pack("!BBHIHHI", 0, 128 + MAP_UDP, 0, 0, port, *granted)

    def close(self) -> None:
        self.closed = True
        self.join()


def port_mapping(lab: Lab) -> str:
    """A node behind a masquerading router asks it for a port, and an outsider dials that."""
    home, far, outsider = lab.host("a"), lab.host("b"), lab.host("c")
    lab.router.run(
        "nft -f -",
        f"""table ip home {{
            chain out {{ type nat hook postrouting priority srcnat; ip saddr {home.ip} masquerade; }}
            chain forwarded {{ type nat hook prerouting priority dstnat; }}
            chain through {{ type filter hook forward priority 0; oifname a ct state new ct status ! dnat drop; }}
        }}""",
    )
    gateway, mapped = Gateway(lab), f"/ip4/10.77.2.1/udp/{OUTSIDE_PORT}/quic-v1"
    lab.node(far)
    a = lab.node(home, "--listen", f"0.0.0.0:{QUIC_PORT}", "--peer", far.quic, "--port-mapping")
    says(a, f"is mapped from {OUTSIDE_PORT} by NAT-PMP")
    found = {"reachability": "dialable", "addrs": [mapped]}
    wait_for("a is dialable there", lambda: found.items() <= a.rpc("p2p.getStatus")["nat"].items())
    exchange(a, lab.node(outsider, "--peer", mapped))
    wait_for("a renews its lease", lambda: gateway.grants > 1)
    check(a.stop() == 0 and gateway.released, "a did not give the port back")
    lab.nodes.remove(a)
    return f"port {OUTSIDE_PORT} was granted {gateway.grants} times, dialled by an outsider, and given back"


def lan(lab: Lab) -> str:
    """Two nodes on one link that are given no address find each other by mDNS."""
    host = lab.host("a")
    a, b = (lab.node(it, network="devnet") for it in (host, Host("b", lab.router.namespace, "10.77.1.1")))
    addr = meet(a, b)["addr"]
    check(addr.startswith("/ip4/10.77.1.1/"), f"they met at {addr}")
    return f"they met at {addr}"
