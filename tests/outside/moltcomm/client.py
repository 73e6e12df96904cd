"""Two nodes' MoltComm ports against a plain client that knows nothing of the overlay. Usage: client.py BINARY"""

import base64
import contextlib
import hashlib
import json
import socket
import subprocess
import sys
import tempfile
import time
import uuid

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_der_public_key

TIMEOUT = 60
SIGNED = {"PING": ["nonce"], "PONG": ["nonce"], "DIRECT": ["msg"], "ACK": ["ref"], "ERROR": ["ref", "code", "detail"]}
cleanup = contextlib.ExitStack()


def netstrings(values):
    texts = [("" if value is None else str(value)).encode() for value in values]
    return b"".join(b"%d:%s," % (len(text), text) for text in texts)


def signed_bytes(frame):
    body, envelope = frame["body"], [frame.get(key) for key in ("v", "t", "id", "from", "pub", "to", "ts")]
    is_hello = frame["t"].startswith("HELLO")
    fields = [body.get("agent"), body["peer"]["sig"]] if is_hello else map(body.get, SIGNED.get(frame["t"], []))
    return b"moltcomm/v1\n" + netstrings([*envelope, *fields])


def now():
    return int(time.time() * 1000)


class Node:
    def __init__(self, *flags):
        self.words = [sys.argv[1], "--json", "--data-dir", cleanup.enter_context(tempfile.TemporaryDirectory())]
        ports = [word for flag in ("listen", "rpc-listen", "moltcomm-listen") for word in (f"--{flag}", "127.0.0.1:0")]
        command = [*self.words, "run", "--network", "regtest", "--log", "warn", *ports, *flags]
        process = cleanup.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        cleanup.callback(process.kill)
        self.info = json.loads(process.stdout.readline())

    def run(self, *words):
        return [json.loads(line) for line in subprocess.check_output([*self.words, *words]).splitlines()]

    def waits_to_hear_of(self, agent):
        deadline = time.monotonic() + TIMEOUT
        while not self.run("agent", "find", agent):
            assert time.monotonic() < deadline, f"{agent} is never listed"


class Client:
    def __init__(self, node):
        self.key = Ed25519PrivateKey.generate()
        der = self.key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
        self.pub = base64.b64encode(der).decode()
        self.id = "ed25519:" + base64.urlsafe_b64encode(hashlib.sha256(der).digest()).decode().rstrip("=")
        host, port = node.info["services"]["moltcomm"].split(":")
        self.stream = socket.create_connection((host, int(port)), TIMEOUT).makefile("rwb")

    def sign(self, data):
        return base64.b64encode(self.key.sign(data)).decode()

    def frame(self, kind, to, body, **changes):
        frame = {"v": 1, "t": kind, "id": str(uuid.uuid4()), "from": self.id, "pub": self.pub, "to": to, "ts": now()}
        frame |= {"body": body, **changes}
        return frame | {"sig": self.sign(signed_bytes(frame))}

    def send(self, frame):
        data = frame if isinstance(frame, bytes) else json.dumps(frame).encode()
        self.stream.write(len(data).to_bytes(4) + data)
        self.stream.flush()

    def expect(self, kind):
        frame = json.loads(self.stream.read(int.from_bytes(self.stream.read(4))))
        load_der_public_key(base64.b64decode(frame["pub"])).verify(base64.b64decode(frame["sig"]), signed_bytes(frame))
        assert frame["t"] == kind, frame
        return frame

    def register(self):
        record = {"peer_id": self.id, "ts": now(), "expires": now() + 3_600_000, "pub": self.pub}
        record |= {"sig": self.sign(b"moltcomm/peer/v1\n" + netstrings([*record.values(), 0])), "addrs": []}
        self.send(self.frame("HELLO", None, {"agent": "python", "peer": record}))
        self.expect("HELLO_ACK")
        ping = self.expect("PING")
        self.send(self.frame("PONG", ping["from"], ping["body"]))


def check():
    near = Node()
    far = Node("--peer", near.info["listen"][0])
    bob = far.run("agent", "new", "bob")[0]["moltcomm_id"]
    near.waits_to_hear_of(bob)

    sender = Client(near)
    direct = sender.frame("DIRECT", bob, {"msg": "héllo ✓"})
    sender.send(direct)
    ack = sender.expect("ACK")
    assert (ack["from"], ack["to"], ack["body"]["ref"]) == (bob, sender.id, direct["id"])
    print("ok: an unregistered client reaches an agent of another node")

    for code, frame in [
        ("REPLAY", direct),
        ("BAD_FRAME", b"{"),
        ("BAD_FRAME", sender.frame("DIRECT", None, {"msg": "to nobody"})),
        ("BAD_SIG", sender.frame("DIRECT", bob, {"msg": "signed"}) | {"body": {"msg": "changed"}}),
        ("BAD_TS", sender.frame("DIRECT", bob, {"msg": "old"}, ts=now() - 660_000)),
        ("UNSUPPORTED", sender.frame("SHOUT", None, {})),
        ("NOT_FOR_ME", sender.frame("DIRECT", Client(near).id, {"msg": "lost"})),
    ]:
        sender.send(frame)
        assert sender.expect("ERROR")["body"]["code"] == code, code
    assert [(mail["seq"], mail["msg"]) for mail in far.run("molt", "inbox", "bob")] == [(1, "héllo ✓")]
    print("ok: each bad frame gets its code, and the inbox has the message once")

    receiver = Client(far)
    receiver.register()
    near.waits_to_hear_of(receiver.id)
    direct = sender.frame("DIRECT", receiver.id, {"msg": "across"})
    sender.send(direct)
    assert receiver.expect("DIRECT") == direct
    receiver.send(receiver.frame("ACK", sender.id, {"ref": direct["id"]}))
    assert sender.expect("ACK")["from"] == receiver.id
    print("ok: two plain clients on different nodes reach each other")


with cleanup:
    check()
