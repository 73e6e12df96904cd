"""Scenarios in which the way between the nodes is bad. Each returns the evidence that it was."""

import contextlib
import re
import time
from collections.abc import Iterator

from harness import Node, check, wait_for
from lab import QUIC_PORT, Host, Lab
from traffic import (
    converge,
    disconnections,
    exchange,
    head,
    link,
    meet,
    mine,
    put_blob,
    receives_blob,
    says,
    sees,
)

# Seconds of silence: longer than any request is waited for, and shorter than a peer is.
STALL = 20


def join(lab: Lab, a: Host, b: Host, env: dict[str, str] | None = None) -> tuple[Node, Node]:
    """b mines a little history, and a dials it over QUIC and catches up. `env` is for a."""
    old = lab.node(b)
    mine(old, 2)
    new = lab.node(a, "--peer", b.quic, env=env)
    converge(old, new)
    return new, old


def stayed_on_quic(a: Node, b: Node) -> None:
    check(meet(a, b)["transport"] == "quic", "they left QUIC")
    check(disconnections(a) + disconnections(b) == 0, "the connection broke")


def mtu(lab: Lab) -> str:
    """An MTU of 1,280 that no ICMP tells of, from the start and then again in mid-connection."""
    narrow = "meta length > 1280 counter name large drop"
    lab.rules("narrow", narrow, counters="large")
    a, b = join(lab, lab.host("a"), lab.host("b"))
    exchange(a, b)
    stayed_on_quic(a, b)
    at_first = lab.count("large")
    check(at_first > 0, "no packet was too large")

    lab.rules("narrow", "meta length > 1400 counter name full", counters="full")
    a.stop()
    exchange(a.start(), b)
    check(lab.count("full") > 100, "packets did not grow on a wide path")
    lab.rules("narrow", narrow)
    exchange(a, b)
    check(lab.count("large") > at_first, "no packet was too large once the path had narrowed")
    check(disconnections(a) == 0, "the connection broke as the path narrowed")
    return f"{at_first} packets over 1,280 bytes dropped, and {lab.count('large') - at_first} as the path narrowed"


def loss(lab: Lab) -> str:
    """One packet in twenty is lost, each way, over a round trip of 30 ms."""
    lab.rules("lossy", "counter name offered", "numgen random mod 20 0 counter name lost drop", counters="offered lost")
    a, b = join(lab, lab.host("a", delay=(0.015, 0.015)), lab.host("b"))
    exchange(a, b)
    lost, offered = lab.count("lost"), lab.count("offered")
    check(0.02 < lost / offered < 0.09, f"{lost} of {offered} packets were lost")
    check(disconnections(a) + disconnections(b) == 0, "the connection broke")
    return f"{lost} of {offered} packets lost"


def reordering(lab: Lab) -> str:
    """Each packet takes from 5 to 35 ms, so that many overtake."""
    a, b = join(lab, lab.host("a", delay=(0.005, 0.035)), lab.host("b"))
    exchange(a, b)
    cable = lab.cables["a"]
    check(cable.overtaken > cable.carried / 10, f"only {cable.overtaken} of {cable.carried} packets were overtaken")
    stayed_on_quic(a, b)
    return f"{cable.overtaken} of {cable.carried} packets overtaken"


def translate(lab: Lab, inner: Host, port: int) -> str:
    """Has b see `inner` at this outside port, and drops what it sends to any other. Returns that address."""
    outside = "10.77.2.1"
    out = f"ip saddr {inner.ip} udp sport {QUIC_PORT} ip saddr set {outside} udp sport set {port}"
    back = f"ip daddr {outside} udp dport {port} ip daddr set {inner.ip} udp dport set {QUIC_PORT} accept"
    lab.rules("outward", out, hook="postrouting")
    lab.rules("inward", f"iifname b {back}", "iifname b counter name stale drop", hook="prerouting", counters="stale")
    return f"/ip4/{outside}/udp/{port}/quic-v1"


def rebinding(lab: Lab) -> str:
    """A NAT gives a connection another outside port, and drops what comes to the old one."""
    inner, outer = lab.host("a"), lab.host("b")

    def is_known_at(addr: str) -> None:
        wait_for(f"b sees a at {addr}", lambda: (link(b, a) or {}).get("addr") == addr)
        wait_for(f"a advertises {addr}", lambda: addr in a.rpc("p2p.getStatus")["nat"]["addrs"])

    first = translate(lab, inner, 40001)
    a, b = join(lab, inner, outer)
    is_known_at(first)
    second, before = translate(lab, inner, 40002), lab.count("stale")
    # The hard way round: b speaks first, to a port that is no more.
    mine(b)
    converge(b, a)
    exchange(a, b)
    is_known_at(second)
    stayed_on_quic(a, b)
    return f"one connection moved from port 40001 to 40002; {lab.count('stale') - before} packets went astray"


def listener_rebinding(lab: Lab) -> str:
    """The same happens in front of the node that was dialled, which QUIC does not follow."""
    inner, outer = lab.host("a"), lab.host("b")
    a = lab.node(inner)
    b = lab.node(outer, "--peer", translate(lab, inner, 40001))
    exchange(a, b)
    second, start = translate(lab, inner, 40002), time.monotonic()
    wait_for(f"b has dialled {second}", lambda: (link(b, a) or {}).get("addr") == second)
    took = time.monotonic() - start
    check(took < STALL, f"b dialled again only after {took:.0f} s")
    exchange(a, b)
    return f"b had dialled the new port after {took:.1f} s"


def no_udp(lab: Lab) -> str:
    """A firewall drops all UDP, and the nodes know only one another's QUIC addresses."""
    lab.rules("firewall", "meta l4proto udp counter name blocked drop", counters="blocked")
    a, b = join(lab, lab.host("a"), lab.host("b"))
    exchange(a, b)
    check(meet(a, b)["transport"] == "tcp" and lab.count("blocked") > 0, "UDP got through")
    says(a, "UDP may be blocked")
    return f"{lab.count('blocked')} datagrams dropped; they met over TCP"


def udp_lost(lab: Lab) -> str:
    """The same firewall comes down on a connection, to a node whose TCP port is not the usual one."""
    near, far = lab.host("a"), lab.host("b")
    b = lab.node(far, "--listen", far.quic, "--listen", f"/ip4/{far.ip}/tcp/4100")
    a = lab.node(near, "--peer", far.quic)
    check(meet(a, b)["transport"] == "quic", "they did not begin on QUIC")
    wait_for("a has the record of b", lambda: "/tcp/4100" in str(a.rpc("p2p.getAddressBook")))
    lab.rules("firewall", "meta l4proto udp counter name blocked drop", counters="blocked")
    mine(b)
    converge(b, a)
    exchange(a, b)
    check("/tcp/4100" in meet(a, b)["addr"], "UDP got through")
    says(a, "UDP may be blocked")
    return f"{lab.count('blocked')} datagrams dropped; they met again over TCP"


def small_buffers(lab: Lab) -> str:
    """The kernel grants UDP buffers of 8 KiB."""
    host = lab.host("a")
    a, b = join(lab, host, lab.host("b"), {"LD_PRELOAD": str(lab.setting.kernel), "WEATHER_BUFFER": "8192"})
    exchange(a, b)
    sizes = set(re.findall(r"\b[rt]b(\d+)", host.run(f"ss -uamn sport = {QUIC_PORT}")))
    check(sizes == {"16384"}, f"the buffers have {sizes} bytes, with Linux's share")
    overflows = host.udp_statistic("RcvbufErrors")
    check(overflows > 0, "the buffer never overflowed")
    stayed_on_quic(a, b)
    says(a, "net.core.rmem_max")
    return f"{overflows} datagrams found the buffer full"


def no_offload(lab: Lab) -> str:
    """Cards with no offload. For b the kernel steps in; a is refused, as before Linux 6.11."""
    hosts = lab.host("a"), lab.host("b")
    for host in hosts:
        features = host.run("ethtool -K eth0 tx off rx off sg off gso off gro off >/dev/null; ethtool -k eth0")
        check(not re.search(r"(segmentation-offload|udp-segmentation|tx-checksumming): on", features), features)
    lab.rules("sizes", "meta length > 1500 counter name merged", counters="merged")
    a, b = join(lab, *hosts, {"LD_PRELOAD": str(lab.setting.kernel), "WEATHER_NO_SEGMENTS": "1"})
    exchange(a, b)
    refusals = a.log().count("the card refused to segment")
    check(0 < refusals < 50, f"a asked for segmentation {refusals} times")
    check(lab.count("merged") == 0, "a batch left a card whole")
    stayed_on_quic(a, b)
    return f"a was refused segmentation {refusals} times, and stopped asking"


def hiccup(lab: Lab) -> str:
    """Twenty seconds of silence in the middle of a sync, and again of a blob, so that requests time out."""
    near = lab.host("a", delay=(0.02, 0.02))
    a, b = join(lab, near, lab.host("b"))

    @contextlib.contextmanager
    def silence_after(kibibytes: int) -> Iterator[None]:
        rule = f"ip daddr {near.ip} quota over {kibibytes} kbytes counter name late drop"
        lab.rules("stall", rule, counters="late")
        before = lab.count("late")
        yield
        wait_for("the download is cut short", lambda: lab.count("late") > before)
        time.sleep(STALL)

    a.stop()
    mine(b, 8)
    with silence_after(100):
        a.start()
    check(head(a) != head(b), "the sync was not interrupted")
    lab.rules("stall")
    converge(b, a)
    score = meet(a, b)["score"]
    check(score > -20, f"one silence brought b to a score of {score:.0f}")

    with silence_after(150):
        blob = put_blob(b)
    check(not (a.rpc("blob.getStatus", blob[0]) or {}).get("complete"), "the blob was not interrupted")
    lab.rules("stall")
    receives_blob(a, *blob)
    exchange(a, b)
    return f"{lab.count('late')} packets dropped; the first silence left b a score of {score:.0f}"


def partition(lab: Lab) -> str:
    """Four nodes that met through a seed are split in two until the connections end, and both sides mine."""
    hosts = [lab.host(name) for name in "abcd"]
    nodes = a, b, c, d = [lab.node(host, "--seeds", hosts[0].quic) for host in hosts]
    wait_for("each has three peers", lambda: all(len(node.rpc("p2p.listPeers")) == 3 for node in nodes))
    mine(a)
    converge(a, b, c, d)
    with lab.cut(*hosts[:2]):
        end = time.monotonic() + lab.setting.outage
        undone, blob = mine(b, 2), put_blob(b)
        mine(d, 4)
        converge(b, a)
        converge(d, c)
        wait_for("each has one peer", lambda: all(len(node.rpc("p2p.listPeers")) == 1 for node in nodes), pause=1)
        time.sleep(max(0, end - time.monotonic()))
    converge(d, a, b, c)
    says(b, "left 2 blocks")
    for tx in undone:
        sees(d, tx, "pending")
    receives_blob(d, *blob)
    d.rpc("miner.mine", 1)
    converge(d, a, b, c)
    for tx in undone:
        sees(b, tx, "mined")
    return f"{lab.count('severed')} packets dropped; 2 blocks undone, and their transfers mined again"
