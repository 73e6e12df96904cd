"""A scenario for a TCP service that is reached through `expose` and `forward`."""

import hashlib
import random
import socket
import threading
import time

from harness import TIMEOUT, Node, check, inside, make_contacts, wait_for
from lab import Lab
from traffic import link, meet

SIZE = 4 << 20
# So slow that bytes wait in the relay when it dies, however large the buffers at the ends are.
RELAY_LIMIT = "1MB/s"


def echo_once(listener: socket.socket) -> None:
    """Takes one connection only, so that a second cannot stand in for the first."""
    with listener, listener.accept()[0] as connection:
        while data := connection.recv(1 << 16):
            connection.sendall(data)


def send(connection: socket.socket, data: bytes) -> None:
    connection.sendall(data)
    connection.shutdown(socket.SHUT_WR)


def relayed(relay: Node) -> int:
    return int(relay.metrics()["animesh_circuit_relayed_bytes_total"])


def relay_killed(lab: Lab) -> str:
    """Both ends of a forwarded TCP stream are behind NAT, and the relay that carries it is killed."""
    (near, near_nat), (far, far_nat), public = lab.home("a"), lab.home("b"), [lab.host("c"), lab.host("d")]
    nats = f"{{ {near_nat.ip}, {far_nat.ip} }}"
    lab.rules("punches", f"ip saddr {nats} ip daddr {nats} counter name direct", counters="direct")
    relays = [lab.node(host, "--relay-limit", RELAY_LIMIT) for host in public]
    # With seeds, a regtest node tries to connect to the other end of a circuit.
    a, b = (lab.node(host, *(f"--seeds={relay.quic}" for relay in public)) for host in (near, far))
    for relay in relays:
        meet(a, relay)
        meet(b, relay)
    make_contacts(alice=a, bob=b)

    with inside(far.namespace):
        listener = socket.create_server(("127.0.0.1", 0))
    lab.enter_context(b.serving("expose", "echo", "--as", "bob", "--tcp", f"127.0.0.1:{listener.getsockname()[1]}"))
    threading.Thread(target=echo_once, args=[listener], daemon=True).start()
    forward = lab.enter_context(a.serving("forward", "bob/echo", "--as", "alice", "--listen", "127.0.0.1:0"))
    wait_for("a punch is tried", lambda: any("through a punched hole" in node.log() for node in (a, b)))

    with inside(near.namespace):
        connection = lab.enter_context(socket.create_connection(forward["listen"].split(":"), TIMEOUT))
    data, stream = random.Random(1).randbytes(SIZE), lab.enter_context(connection.makefile("rb"))
    threading.Thread(target=send, args=[connection, data], daemon=True).start()
    echoed = stream.read(SIZE // 8)
    spare, carrier = sorted(relays, key=relayed)
    before, carried = relayed(spare), relayed(carrier)
    carrier.kill()
    lab.nodes.remove(carrier)
    start = time.monotonic()
    echoed += stream.read()

    check(hashlib.sha256(echoed).digest() == hashlib.sha256(data).digest(), f"{len(echoed)} other bytes came back")
    rest = relayed(spare) - before
    check(min(carried, rest) > SIZE // 4, f"one relay carried {carried} bytes, and then the other {rest}")
    check(lab.count("direct") > 0 and not link(a, b), "the NATs did not keep the ends apart")
    return (
        f"{lab.count('direct')} packets of punches failed; a relay died after {carried >> 10} KiB, "
        f"and the other carried {rest >> 10} KiB within {time.monotonic() - start:.0f} s"
    )
