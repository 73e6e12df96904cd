"""Speaks to a node from docs/internals/agent-protocols.md alone: the default dialect, and the rendezvous."""

import base64
import contextlib
import hashlib
import hmac
import json
import socket
import ssl
import subprocess
import sys
import tempfile
import time

import msgpack
from cryptography.hazmat.primitives.asymmetric.x25519 import (
    X25519PrivateKey,
    X25519PublicKey,
)
from noise.connection import Keypair, NoiseConnection

SECRET = X25519PrivateKey.generate()
KEY = SECRET.public_key().public_bytes_raw()
ME = "python-" + hashlib.sha256(KEY).hexdigest()[:8]


class Line:
    """MessagePack values over TLS, with the node's certificate checked as wishp checks it."""

    def __init__(self, address, certificate):
        host, port = address.rsplit(":", 1)
        context = ssl.create_default_context(cafile=certificate)
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        plain = socket.create_connection((host, int(port)), timeout=60)
        self.tls = context.wrap_socket(plain, server_hostname="localhost")
        assert self.tls.version() == "TLSv1.3"
        self.values = msgpack.Unpacker()

    def send(self, value):
        self.tls.sendall(msgpack.packb(value))

    def receive(self):
        while (value := next(self.values, None)) is None:
            data = self.tls.recv(65536)
            assert data, "the node hung up"
            self.values.feed(data)
        return value


def converse(line, peer):
    noise = NoiseConnection.from_name(b"Noise_IK_25519_AESGCM_SHA256")
    noise.set_as_initiator()
    noise.set_prologue(b"WishProtocol-v2.0-SessionKey")
    noise.set_keypair_from_private_bytes(Keypair.STATIC, SECRET.private_bytes_raw())
    noise.set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, base64.b64decode(peer["public_key"]))
    noise.start_handshake()

    def message(stage, counter, payload):
        return msgpack.packb([stage, counter, int(time.time()), ME, peer["agent_id"], payload])

    def say(stage, counter, payload):
        plain = message(stage, counter, payload)
        for start in range(0, len(plain), 60000):
            line.send([2, noise.encrypt(plain[start : start + 60000])])

    def hear():
        pieces = msgpack.Unpacker()
        while (whole := next(pieces, None)) is None:
            pieces.feed(noise.decrypt(line.receive()[1]))
        return whole[0], whole[1], whole[5]

    line.send([2, bytes(noise.write_message(message(1, 1, {"c": 1, "pri": 2, "prev": "echo"})))])
    welcome = msgpack.unpackb(noise.read_message(line.receive()[1]))
    assert welcome[:2] + welcome[3:] == [2, 2, peer["agent_id"], ME, {"st": 1}], welcome
    reference = {"type": "doc", "loc": "meis://example.test/a.md", "hash": bytes(range(32))}
    task = {"act": "echo", "par": {"text": "é" * 90000}, "data": reference}
    say(3, 3, {"rev": 0, "task": task})
    assert hear() == (4, 4, {"st": 1, "est_t": 60})
    stage, counter, gift = hear()
    assert (stage, counter, gift["ok"], gift["res"]) == (6, 5, True, task)
    say(7, 6, {"ctx": 1, "sat": 1})
    assert line.tls.recv(1) == b""


def register(home, visitor):
    home.send({"type": 1, "id": ME, "pub_ep": {"ip": "127.0.0.1", "port": 7779}, "ttl": 60})
    _, ack = home.receive()
    assert ack["success"] is False, ack
    shared = SECRET.exchange(X25519PublicKey.from_public_bytes(bytes.fromhex(ack["challenge"][2:])))
    certificate = hashlib.sha256(home.tls.getpeercert(binary_form=True)).digest()
    proof = hmac.digest(shared, b"WishProtocol-v2.0-Register" + certificate + ME.encode(), "sha256")
    home.send([1, {"id": ME, "ttl": 60, "key": KEY, "proof": proof}])
    assert home.receive()[1]["success"] is True

    def endpoint(line):
        return dict(zip(["ip", "port"], line.tls.getsockname()))

    visitor.send([3, {"from": "visitor", "to": ME}])
    assert visitor.receive() == [5, {"to": ME, "to_ep": endpoint(home)}]
    assert home.receive() == [4, {"from": "visitor", "from_ep": endpoint(visitor)}]


def main():
    with contextlib.ExitStack() as stack:
        data = stack.enter_context(tempfile.TemporaryDirectory())
        program = [sys.argv[1], "--json", "--data-dir", data]

        def run(words, given=None):
            return json.loads(subprocess.check_output(program + words.split(), input=given))

        def start(words):
            process = stack.enter_context(subprocess.Popen(program + words.split(), stdout=subprocess.PIPE))
            stack.callback(process.terminate)
            return json.loads(process.stdout.readline())

        ports = " ".join(f"--{name}listen 127.0.0.1:0" for name in ["", "rpc-", "wish-", "rendezvous-"])
        services = start(f"run --log warn --network regtest {ports}")["services"]
        run("agent new bob")
        run("wish trust bob -", json.dumps({"agent_id": ME, "public_key": base64.b64encode(KEY).decode()}).encode())
        start("wish serve bob --exec cat")
        converse(Line(services["wish"], f"{data}/wish.pem"), run("wish key bob"))
        register(*(Line(services["rendezvous"], f"{data}/wish.pem") for _ in range(2)))
    print("ok: Wish and its rendezvous, from Python")


if __name__ == "__main__":
    main()
