"""Real `animesh` processes for scripts: start one, call it, and wait for a condition. Standard library only."""

import contextlib
import ctypes
import functools
import http.client
import itertools
import json
import os
import select
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from signal import SIGKILL, SIGTERM
from typing import Any, Self, TypeVar
from urllib.parse import urlsplit

T = TypeVar("T")

# Seconds for any one step. Nothing waits this long unless it has failed, so it can suit a busy machine.
TIMEOUT = 90.0
CLONE_NEWNET = 0x40000000
LIBC = ctypes.CDLL(None, use_errno=True)


class Failed(Exception):
    """A check did not hold."""


class RpcError(Exception):
    """The node answered a call with an error."""


def check(holds: object, complaint: str) -> None:
    if not holds:
        raise Failed(complaint)


def wait_for(what: str, probe: Callable[[], T | None], seconds: float = TIMEOUT, pause: float = 0.25) -> T:
    """The first true answer of `probe`. A node that is away, or refuses the call, counts as "not yet"."""
    deadline = time.monotonic() + seconds
    while True:
        last: object
        try:
            if answer := probe():
                return answer
            last = answer
        except (OSError, RpcError) as error:
            last = error
        check(time.monotonic() < deadline, f"waited {seconds:.0f} s until {what}; the last answer: {last!r}")
        time.sleep(pause)


@contextlib.contextmanager
def inside(namespace: str | None) -> Iterator[None]:
    """Puts this thread in a namespace of `ip netns add`. The sockets and processes that it makes there stay there."""
    if namespace is None:
        yield
        return

    def enter(descriptor: int) -> None:
        if LIBC.setns(descriptor, CLONE_NEWNET) != 0:
            raise OSError(ctypes.get_errno(), "setns")

    with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{namespace}") as away:
        enter(away.fileno())
        try:
            yield
        finally:
            enter(home.fileno())


@contextlib.contextmanager
def serving(*command: object, namespace: str | None = None) -> Iterator[Any]:
    """Runs a program that prints a line of JSON once it serves, and yields that. It is killed when the block ends."""
    words = [str(word) for word in command]
    with inside(namespace):
        process = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE)
    with process:
        try:
            line = first_line(process)
            check(line, f"`{' '.join(words)}` did not start")
            yield json.loads(line)
        finally:
            process.kill()


def first_line(process: subprocess.Popen[bytes]) -> bytes:
    assert process.stdout
    return process.stdout.readline() if select.select([process.stdout], [], [], TIMEOUT)[0] else b""


class Node:
    """`animesh run ARGS` with its data in `home` and its log in `home`.log. It can be started again and again."""

    def __init__(
        self,
        binary: Path,
        home: Path,
        args: Sequence[str],
        *,
        prefix: Sequence[str] = (),
        env: Mapping[str, str] | None = None,
        namespace: str | None = None,
    ) -> None:
        self.binary, self.home, self.args, self.prefix = binary, home, list(args), list(prefix)
        self.env, self.namespace = dict(env or {}), namespace
        self.name, self.log_path = home.name, home.with_name(f"{home.name}.log")
        self.process: subprocess.Popen[bytes] | None = None
        self.info: dict[str, Any] = {}
        """The line that `run --json` printed at the latest start."""

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.kill()

    @property
    def pid(self) -> int:
        assert self.process, f"{self.name} was never started"
        return self.process.pid

    def start(self) -> Self:
        """Returns once the node listens."""
        command = [*self.prefix, *self._command("run", *self.args)]
        with inside(self.namespace), self.log_path.open("ab") as log:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log, env=os.environ | self.env
            )
        line = first_line(self.process)
        if not line:
            self.kill()
            raise Failed(f"{self.name} did not start: {self.log()[-500:]}")
        self.info = json.loads(line)
        return self

    def signal(self, number: int) -> None:
        if self.process:
            self.process.send_signal(number)

    def stop(self, number: int = SIGTERM) -> int | None:
        """Sends a signal and returns the exit status."""
        if not self.process:
            return None
        self.signal(number)
        status = self.process.wait(TIMEOUT)
        if self.process.stdout:
            self.process.stdout.close()
        return status

    def kill(self) -> None:
        self.stop(SIGKILL)

    def rpc(self, method: str, *params: object) -> Any:
        """The call's result. Raises RpcError if it is refused, and OSError if the node is away. Thread-safe."""
        answer = json.loads(self._http("/rpc", {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}))
        if "error" in answer:
            raise RpcError(f"{method} of {self.name}: {answer['error']['message']}")
        return answer["result"]

    def get(self, path: str) -> str:
        return self._http(path, None).decode()

    def metrics(self) -> dict[str, float]:
        """Each series by its name and labels, as `/metrics` writes them."""
        series = (line.rpartition(" ") for line in self.get("/metrics").splitlines() if line and line[0] != "#")
        return {name: float(value) for name, _, value in series}

    def cli(self, *args: object) -> list[Any]:
        """The JSON lines that a command prints. Raises Failed unless it exits 0."""
        with inside(self.namespace):
            done = subprocess.run(
                self._command(*args), input="", capture_output=True, text=True, timeout=TIMEOUT, check=False
            )
        check(done.returncode == 0, f"`{' '.join(map(str, args))}` of {self.name}: {done.stderr or done.stdout}")
        return [json.loads(line) for line in done.stdout.splitlines()]

    def serving(self, *args: object) -> contextlib.AbstractContextManager[Any]:
        """A command that runs until it is stopped, such as `expose`."""
        return serving(*self.prefix, *self._command(*args), namespace=self.namespace)

    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def _command(self, *args: object) -> list[str]:
        return [str(self.binary), "--data-dir", str(self.home), "--json", *map(str, args)]

    def _http(self, path: str, body: object) -> bytes:
        headers = {"Authorization": f"Bearer {(self.home / 'rpc.token').read_text().strip()}"}
        with contextlib.closing(http.client.HTTPConnection(urlsplit(self.info["rpc"]).netloc, timeout=TIMEOUT)) as to:
            with inside(self.namespace):
                to.connect()
            try:
                if body is None:
                    to.request("GET", path, headers=headers)
                else:
                    to.request("POST", path, json.dumps(body), headers | {"Content-Type": "application/json"})
                return to.getresponse().read()
            except http.client.HTTPException as error:
                raise OSError(f"{self.name} broke off its answer: {error!r}") from error


def make_contacts(**homes: Node) -> None:
    """Makes an agent of each name on its node. Returns once each trusts the others, and finds them in the directory."""
    cards = {name: node.cli("agent", "new", name)[-1] for name, node in homes.items()}
    for name, other in itertools.permutations(homes, 2):
        homes[name].rpc("agent.trust", cards[other], name)
        wait_for(f"{name} finds {other}", functools.partial(homes[name].rpc, "agent.find", cards[other]["agent_id"]))
