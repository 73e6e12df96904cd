"""Sends text, a file and a directory between the real clients, through our servers. `run` starts this."""

import contextlib
import json
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

ANIMESH = str(Path(sys.argv[1]).resolve())
ISOLATED = "--isolated" in sys.argv
TIMEOUT = 120
PYTHON, WILLIAM = "wormhole", "wormhole-william"
YES = "y\n"

cleanup = contextlib.ExitStack()
home = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))


def start(*words, cwd=home):
    pipe = subprocess.PIPE
    process = subprocess.Popen([str(word) for word in words], cwd=cwd, stdin=pipe, stdout=pipe, stderr=pipe, text=True)
    cleanup.callback(process.wait)
    cleanup.callback(process.kill)
    return process


def finish(process, typed=""):
    out, log = process.communicate(typed, timeout=TIMEOUT)
    assert process.returncode == 0, f"{process.args} ended with {process.returncode}:\n{out}{log}"
    return out


def until(what, holds):
    deadline = time.monotonic() + TIMEOUT
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.02)


class Servers:
    def __init__(self):
        self.mailbox, self.transit = "127.0.0.1:0", f"127.0.0.1:{4001 if ISOLATED else 0}"
        self.start()

    def start(self):
        listen = ["--mailbox-listen", self.mailbox, "--transit-listen", self.transit]
        self.process = start(ANIMESH, "mailbox", "--json", "--data-dir", home / "server", *listen)
        services = json.loads(self.process.stdout.readline())["services"]
        self.mailbox, self.transit = services["mailbox"], services["transit"]

    def crash(self):
        self.process.kill()
        self.process.wait()
        self.start()

    def usage(self, address):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{address}/usage") as page:
            return json.load(page)

    def client(self, program, verb, *words, cwd=home):
        url = ["--relay-url", f"ws://{self.mailbox}/v1"]
        if program == PYTHON:
            return start(program, *url, "--transit-helper", f"tcp:{self.transit}", verb, "--no-listen", *words, cwd=cwd)
        return start(program, *url, verb, *words, cwd=cwd)

    def offer(self, program, *words):
        """Starts a sender, and gives the code that it prints."""
        sender = self.client(program, "send", *words)
        for line in sender.stderr if program == PYTHON else sender.stdout:
            if "code is:" in line:
                return sender, line.split()[-1]
        raise AssertionError(f"{program} printed no code: {sender.communicate()}")


def content(path):
    return path.read_bytes() if path.is_file() else {child.name: content(child) for child in path.iterdir()}


def clients_own_fault(failure, sender, sending, receiving):
    """Which of the clients' known faults ended a transfer, if one did. No server has a part in either."""
    # Their SPAKE2 libraries derive different keys when the shared point's last byte is zero: once in 256 exchanges.
    if sending != receiving and any(
        words in failure for words in ["Key confirmation failed", "decrypt message failed"]
    ):
        return "the two programs derived different keys"
    # On a busy machine, a race in wormhole-william 1.0.6's sender can close its own connection to any relay.
    # Go says these words only of a socket that the program itself has closed.
    if sending == WILLIAM and "use of closed network" in sender.communicate(timeout=TIMEOUT)[1]:
        return f"{WILLIAM} closed its own connection"
    return None


def transfer(servers, sending, receiving, words, meanwhile=lambda: None, tries=5):
    """Sends what `words` name, and gives the receiver's output and folder."""
    inbox = Path(tempfile.mkdtemp(dir=home))
    sender, code = servers.offer(sending, *words)
    meanwhile()
    try:
        output = finish(servers.client(receiving, "receive", code, cwd=inbox), YES)
    except AssertionError as failure:
        fault = tries > 1 and clients_own_fault(str(failure), sender, sending, receiving)
        if not fault:
            raise
        print(f"again: {fault}")
        return transfer(servers, sending, receiving, words, meanwhile, tries - 1)
    finish(sender)
    return output, inbox


def send_text(servers, sending, receiving, crashes=False):
    def meanwhile():
        if crashes:
            until("the sender's first message is stored", lambda: servers.usage(servers.mailbox)["bytes"] > 0)
            servers.crash()

    assert "grüß dich" in transfer(servers, sending, receiving, ["--text", "grüß dich"], meanwhile)[0]


def send_path(servers, sending, receiving, name):
    relayed = servers.usage(servers.transit)["bytes"]
    _, inbox = transfer(servers, sending, receiving, [name])
    assert content(inbox / name) == content(home / name)
    assert servers.usage(servers.transit)["bytes"] - relayed > 1_000_000, "it did not go through the relay"


def pair_through_python_server():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    start("twist", "--log-file", home / "python.log", "wormhole-mailbox", f"--port=tcp:{port}:interface=127.0.0.1")

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def animesh(name, *words):
        return start(ANIMESH, "--json", "--data-dir", home / name, *words)

    until("the Python server listens", is_listening)
    cards = {name: json.loads(finish(animesh(name, "agent", "new", name))) for name in ["alice", "bob"]}
    mailbox = ["--mailbox", f"ws://127.0.0.1:{port}/v1"]
    alice = animesh("alice", "pair", "alice", *mailbox)
    finish(animesh("bob", "pair", "bob", json.loads(alice.stdout.readline())["code"], *mailbox))
    finish(alice)
    for name, other in [("alice", "bob"), ("bob", "alice")]:
        assert json.loads(finish(animesh(name, "agent", "contacts")))["moltcomm_id"] == cards[other]["moltcomm_id"]


def main():
    (home / "tree/inner").mkdir(parents=True)
    for name, size in [("file.bin", 3_000_000), ("tree/a.bin", 1_200_000), ("tree/inner/b.bin", 10)]:
        (home / name).write_bytes(random.Random(size).randbytes(size))
    servers = Servers()

    send_text(servers, PYTHON, PYTHON, crashes=True)
    print("ok: wormhole to wormhole, across a crash of the server")
    for sending, receiving in [(PYTHON, PYTHON), (PYTHON, WILLIAM), (WILLIAM, PYTHON), (WILLIAM, WILLIAM)]:
        pair, has_william = f"{sending} to {receiving}", WILLIAM in (sending, receiving)
        if has_william and not shutil.which(WILLIAM):
            print(f"SKIPPED: {pair}, since {WILLIAM} cannot be installed here")
            continue
        send_text(servers, sending, receiving)
        if has_william and not ISOLATED:
            print(f"ok: {pair}, text. SKIPPED: files, since without a network namespace it would call its own relay")
            continue
        send_path(servers, sending, receiving, "file.bin")
        send_path(servers, sending, receiving, "tree")
        print(f"ok: {pair}, text, a file and a directory")
    print("usage:", servers.usage(servers.mailbox), servers.usage(servers.transit))
    pair_through_python_server()
    print("ok: pair through the Python mailbox server")


with cleanup:
    main()
