"""A node against a peer that shares no code with it: aioquic, and Python's own ML-KEM, ML-DSA and CBOR.

The peer has no feature bits and sends everything on stream 0. Usage: client.py BINARY
"""

import asyncio
import contextlib
import hashlib
import hmac
import json
import ssl
import struct
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

import aioquic.asyncio
import cbor2
from aioquic.quic.configuration import QuicConfiguration
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from dilithium_py.ml_dsa import ML_DSA_65
from kyber_py.ml_kem import ML_KEM_768

IDENTIFY, PING, PONG, BYE, INV, GETDATA, DATA = 2, 3, 4, 5, 10, 11, 12
GETBLOCKS, BLOCKS, NEWBLOCK, SUBSCRIBE = 22, 23, 24, 30
ML_DSA = b"\x10\x03"
TIMEOUT = 60


def sha3(data):
    return hashlib.sha3_256(data).digest()


def mac(key, data):
    return hmac.digest(key, data, "sha3_256")


def encode(value):
    return cbor2.dumps(value, canonical=True)


def prefixed(data):
    return struct.pack(">I", len(data)) + data


def unhex(text):
    return bytes.fromhex(text[2:])


async def read_prefixed(reader):
    length = await reader.readexactly(4)
    return length + await reader.readexactly(int.from_bytes(length))


class Node:
    def __init__(self, binary, home):
        listen = "/ip4/127.0.0.1/udp/0/quic-v1,/ip4/127.0.0.1/tcp/0"
        flags = ["--network", "regtest", "--data-dir", home, "--listen", listen, "--rpc-listen", "127.0.0.1:0"]
        self.process = subprocess.Popen([binary, "run", "--json", "--log", "warn", *flags], stdout=subprocess.PIPE)
        self.info = json.loads(self.process.stdout.readline())
        self.quic_port, self.tcp_port = (int(address.split("/")[4]) for address in self.info["listen"])
        self.token = Path(home, "rpc.token").read_text()

    def call(self, method, *params):
        body = json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).encode()
        request = urllib.request.Request(self.info["rpc"], body, {"Authorization": f"Bearer {self.token}"})
        return json.load(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request))["result"]


class Peer:
    def __init__(self):
        self.heard, self.sent, self.streams = asyncio.Queue(), 0, []

    async def shake_hands(self, reader, writer, info):
        (public, secret), (kem_public, kem_secret) = ML_DSA_65.keygen(), ML_KEM_768.keygen()
        dh = X25519PrivateKey.generate()
        hello = {
            "version": {"major": 1, "minor": 0},
            "nodeId": sha3(public + ML_DSA),
            "chainId": info["chainId"],
            "algPolicyRoot": unhex(info["algPolicyRoot"]),
            "features": 0,
        }
        offer = {"aead": ["chacha20-poly1305"], "kemPub": kem_public, "dhPub": dh.public_key().public_bytes_raw()}
        m1 = prefixed(encode({"suite": "animica-v1", "hello": hello, **offer}))
        writer.write(m1)
        m2, m3 = await read_prefixed(reader), await read_prefixed(reader)
        transcript, answer, proof = sha3(m1 + m2), cbor2.loads(m2[4:]), cbor2.loads(m3[4:])
        assert sha3(proof["pubkey"] + ML_DSA) == unhex(info["nodeId"])
        assert ML_DSA_65.verify(proof["pubkey"], b"animica/1 responder" + transcript, proof["signature"])
        signature = ML_DSA_65.sign(secret, b"animica/1 initiator" + transcript)
        writer.write(prefixed(encode({"sigAlg": 0x1003, "pubkey": public, "signature": signature})))

        shared = ML_KEM_768.decaps(kem_secret, answer["kemCt"])
        self.prk = mac(transcript, shared + dh.exchange(X25519PublicKey.from_public_bytes(answer["dhPub"])))
        self.writer = writer
        self.listen(reader, writer, stream=0)
        head, caps = {"height": 0, "hash": unhex(info["genesis"])}, {"topics": [1, 3], "rates": {}}
        self.send(IDENTIFY, {"agent": "python", "p2pVersion": "1.0", "head": head, "caps": caps})

    def cipher(self, direction, stream, number):
        label = b"animica/1 " + direction + struct.pack(">II", stream, 0)
        key = mac(self.prk, label + b"\x01")
        iv = mac(self.prk, key + label + b"\x02")[:12]
        return ChaCha20Poly1305(key), bytes(a ^ b for a, b in zip(iv, struct.pack(">IQ", stream, number), strict=True))

    def send(self, message_id, value):
        payload = encode(value)
        self.sent += 1
        frame = struct.pack(">HIH", message_id, self.sent, 0) + sha3(payload)[:8] + prefixed(payload)
        (cipher, nonce), length = self.cipher(b"i2r", 0, self.sent), struct.pack(">I", len(frame) + 16)
        self.writer.write(length + cipher.encrypt(nonce, frame, length))

    def listen(self, reader, writer, stream=None):
        self.streams.append((writer, asyncio.create_task(self.read(reader, stream))))

    async def read(self, reader, stream):
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            stream = int.from_bytes(await reader.readexactly(2)) if stream is None else stream
            for number in range(1, 1 << 20):
                record, (cipher, nonce) = await read_prefixed(reader), self.cipher(b"r2i", stream, number)
                self.heard.put_nowait(cipher.decrypt(nonce, record[4:], record[:4]))

    async def expect(self, message_id):
        while True:
            frame = await asyncio.wait_for(self.heard.get(), TIMEOUT)
            (found, _, flags, checksum, length), payload = struct.unpack(">HIH8sI", frame[:20]), frame[20:]
            assert (flags, checksum, length) == (0, sha3(payload)[:8], len(payload))
            assert found < 64, "an extension was sent to a peer without its bit"
            assert encode(cbor2.loads(payload)) == payload, "the CBOR is not canonical"
            if found == message_id:
                return cbor2.loads(payload)


def transfer(nonce):
    public, secret = ML_DSA_65.key_derive(sha3(b"animesh dev account 0"))
    address = ML_DSA + sha3(public)
    tx = {"chainId": 31337, "from": address, "to": address, "nonce": nonce, "gas": 21000, "fee": 9000, "value": 1}
    tx["payload"] = b""
    tx |= {"signature": ML_DSA_65.sign(secret, b"animica/1 tx" + encode(tx)), "sigAlg": 0x1003, "pubkey": public}
    return tx | {"hash": sha3(encode(tx)), "size": len(encode(tx))}


async def relay_and_mine(peer, node, nonce):
    await peer.expect(IDENTIFY)
    peer.send(SUBSCRIBE, {"topics": [1, 3]})
    peer.send(999, {"unknown": True})
    peer.send(PING, {"nonce": 7, "ts": 1})
    assert await peer.expect(PONG) == {"nonce": 7, "ts": 1}

    tx = transfer(nonce)
    peer.send(INV, {"kind": 1, "hashes": [tx["hash"]]})
    assert (await peer.expect(GETDATA))["hashes"] == [tx["hash"]]
    peer.send(DATA, {"kind": 1, "items": [tx]})
    async with asyncio.timeout(TIMEOUT):
        while not node.call("mempool.getPending"):
            await asyncio.sleep(0.02)

    head = unhex(node.call("miner.mine", 1)["hash"])
    block = await peer.expect(NEWBLOCK)
    assert block["txids"] == [tx["hash"]] and block["header"]["txRoot"] == sha3(b"\x00" + tx["hash"])
    assert sha3(encode({key: value for key, value in block["header"].items() if key != "hash"})) == head
    peer.send(GETBLOCKS, {"hashes": [head], "max": 16})
    assert (await peer.expect(BLOCKS))["blocks"] == [block]


@contextlib.asynccontextmanager
async def over_quic(node, info):
    peer, settings = Peer(), QuicConfiguration(alpn_protocols=["animica/1"], verify_mode=ssl.CERT_NONE)
    dial = aioquic.asyncio.connect("127.0.0.1", node.quic_port, configuration=settings, stream_handler=peer.listen)
    async with dial as connection:
        await peer.shake_hands(*await connection.create_stream(), info)
        yield peer


async def check(node):
    async with over_quic(node, node.info) as peer:
        await relay_and_mine(peer, node, 0)
    print("ok: over QUIC, a transaction is pulled, mined, announced and served")

    async with over_quic(node, node.info | {"chainId": 5}) as peer:
        bye = await peer.expect(BYE)
    assert bye["code"] == 402 and "5" in bye["reason"] and "31337" in bye["reason"]
    print("ok: another chain gets BYE 402 with both ids")

    peer = Peer()
    await peer.shake_hands(*await asyncio.open_connection("127.0.0.1", node.tcp_port), node.info)
    await relay_and_mine(peer, node, 1)
    node.process.terminate()
    await peer.expect(BYE)
    assert node.process.wait(TIMEOUT) == 0
    print("ok: the same over TCP, and a shutdown says BYE")


with tempfile.TemporaryDirectory() as home:
    running = Node(sys.argv[1], home)
    try:
        asyncio.run(check(running))
    finally:
        running.process.kill()
