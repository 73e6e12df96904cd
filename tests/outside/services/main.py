"""Clients at alice's node call servers at bob's, and the two nodes meet only through a relay.

Every server refuses a call that does not carry alice's id and key, so a client that left the mesh would fail.
"""

import asyncio
import contextlib
import json
import random
import shlex
import socket
import sys
import tempfile
import time
import traceback
from pathlib import Path
from subprocess import PIPE

import grpc
import httpx
import mcp
import websockets
from a2a.client import A2ACardResolver
from a2a.types import AgentCard, TaskPushNotificationConfig
from a2a_client import connect, converse, say, send
from harness import TIMEOUT, Node, make_contacts, serving, wait_for

HERE = Path(__file__).resolve().parent
BINDINGS = ["JSONRPC", "HTTP+JSON", "GRPC"]
# More than a circuit's window.
NOISE = random.Random(1).randbytes(3 << 20)


class Mesh(contextlib.ExitStack):
    def start(self, binary: Path) -> None:
        folder = Path(self.enter_context(tempfile.TemporaryDirectory()))

        def node(name: str, *more: str) -> Node:
            flags = ["--network=regtest", "--listen=127.0.0.1:0", "--rpc-listen=127.0.0.1:0", *more]
            return self.enter_context(Node(binary, folder / name, flags))

        # On regtest and without seeds, a node dials only whom it is told to.
        self.relay = node("relay")
        self.homes = {name: node(name, "--peer", self.relay.info["listen"][0]) for name in ("alice", "bob")}
        make_contacts(**self.homes)
        agents = {name: node.cli("agent", "list")[0] for name, node in self.homes.items()}
        self.callers = {name: [agent["agent_id"], agent["key"]] for name, agent in agents.items()}
        self.servers: dict[str, str] = {}
        self.urls: dict[str, str] = {}
        for name, *command in [
            ("python", sys.executable, "-B", HERE / "a2a_server.py"),
            ("js", "node", "a2a-server.js"),
            ("mcp", sys.executable, "-B", HERE / "mcp_server.py"),
            ("web", sys.executable, "-B", HERE / "web_server.py"),
        ]:
            self.servers[name] = f"http://127.0.0.1:{self.enter_context(serving(*command, *self.callers['alice']))}"
            self.urls[name] = self.join(name, self.servers[name], *["--public"] * (name == "python"))

    def expose(self, service: str, *flags: str, owner: str = "bob") -> None:
        self.enter_context(self.homes[owner].serving("expose", service, "--as", owner, *flags))

    def join(self, service: str, url: str, *flags: str, owner: str = "bob", caller: str = "alice") -> str:
        """Exposes a server, forwards to it, and returns the forward's URL."""
        self.expose(service, "--http", url, *flags, owner=owner)
        forward = self.homes[caller].serving("forward", f"{owner}/{service}", "--as", caller, "--listen=127.0.0.1:0")
        return f"http://{self.enter_context(forward)['listen']}"

    def relayed(self) -> float:
        """The relay's count of bytes, provided that the ends have never had another peer."""
        for node in self.homes.values():
            assert [peer["nodeId"] for peer in node.rpc("p2p.listPeers")] == [self.relay.info["nodeId"]]
            assert node.metrics()["animesh_peer_disconnections_total"] == 0
        return self.relay.metrics()["animesh_circuit_relayed_bytes_total"]


@contextlib.asynccontextmanager
async def running(*command: str):
    """A client that must have succeeded by the end of the block."""
    process = await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE)
    try:
        yield process
        assert await process.wait() == 0, command
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()


async def curl(*args: str) -> str:
    async with running("curl", "-sS", *args) as process:
        return (await process.stdout.read()).decode()


async def card_at(url: str) -> AgentCard:
    async with httpx.AsyncClient(timeout=TIMEOUT) as http:
        return await A2ACardResolver(http, url).get_agent_card()


async def a2a_cards(mesh: Mesh) -> None:
    """Addresses become the forward's, gRPC on a port of its own is left out, and so is the broken signature."""
    for name in "python", "js":
        url = mesh.urls[name]
        wanted = [f"{url}/rpc", f"{url}/rest"] + [url.removeprefix("http://")] * (name == "js")
        assert (found := [it.url for it in (await card_at(url)).supported_interfaces]) == wanted, found
    assert (await card_at(mesh.servers["python"])).signatures and not (await card_at(mesh.urls["python"])).signatures

    rows = wait_for("the skill is listed", lambda: mesh.homes["alice"].cli("agent", "find", "--capability", "count"))
    public = {"name": "python", "kind": "a2a", "skills": [{"id": "count", "name": "Count", "tags": ["numbers"]}]}
    assert [row["services"] for row in rows] == [[public]], rows


async def a2a_python_client(mesh: Mesh) -> None:
    for name, bindings in ("python", BINDINGS[:2]), ("js", BINDINGS):
        for binding in bindings:
            await converse(mesh.urls[name], binding)


async def a2a_js_client(mesh: Mesh) -> None:
    for name, bindings in ("python", BINDINGS[:2]), ("js", BINDINGS):
        async with running("node", "a2a-client.js", mesh.urls[name], *bindings):
            pass


async def a2a_push(mesh: Mesh) -> None:
    """The server calls the webhook itself. So alice exposes hers, and names a forward to it at bob's."""
    calls: asyncio.Queue[tuple[dict[str, str], str]] = asyncio.Queue()

    async def webhook(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().splitlines()
        headers = {name.lower(): value for name, value in (line.split(": ", 1) for line in lines)}
        if first.startswith("POST /hook "):
            calls.put_nowait((headers, (await reader.readexactly(int(headers["content-length"]))).decode()))
        writer.write(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(webhook, "127.0.0.1", 0) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        url = await asyncio.to_thread(mesh.join, "hook", url, owner="alice", caller="bob")
        hook = TaskPushNotificationConfig(url=f"{url}/hook", token="expected")
        options = {"streaming": False, "polling": True, "push_notification_config": hook}
        for name in "python", "js":
            async with await connect(mesh.urls[name], "JSONRPC", **options) as client:
                (task,) = [event.task.id async for event in send(client, "count")]
                while True:
                    headers, body = await calls.get()
                    assert [headers["animesh-caller"], headers["animesh-caller-key"]] == mesh.callers["bob"]
                    assert headers["x-a2a-notification-token"] == hook.token
                    if task in body and "TASK_STATE_COMPLETED" in body:
                        break
                    if task in body and "TASK_STATE_WORKING" in body:
                        await say(client, task)


async def grpc_alone(mesh: Mesh) -> None:
    """A grpcio server, which speaks no HTTP/1.1: A2A, a stream each way at once, and then an error in trailers."""
    card = await card_at(mesh.servers["python"])
    interface = card.supported_interfaces[-1]
    address = interface.url = mesh.join("grpc", f"http://{interface.url}").removeprefix("http://")
    await converse(card, "GRPC")
    async with grpc.aio.insecure_channel(address) as channel:
        call = channel.stream_stream("/Plain/EchoAndFail")()
        for message in b"one", NOISE, b"three":
            await call.write(message)
            assert await call.read() == message
        await call.done_writing()
        assert (await call.code(), await call.details()) == (grpc.StatusCode.DATA_LOSS, "said in trailers"), call
        assert (await call.trailing_metadata())["why-bin"] == b"\0\xff"


async def use_tools(server: str | mcp.StdioServerParameters) -> None:
    """Once in the stateless protocol, and once in a session that opens with `initialize`."""
    text, versions, progress = NOISE[:100_000].hex(), set(), asyncio.Queue()
    for mode in "auto", "legacy":
        async with mcp.Client(server, mode=mode) as client:
            assert {tool.name for tool in (await client.list_tools()).tools} == {"count", "step"}
            call = client.call_tool("count", {"text": text}, progress_callback=lambda done, *_: progress.put(done))
            result = asyncio.create_task(call)
            for number in 1, 2, 3:
                assert await progress.get() == number
                await client.call_tool("step")
            assert (await result).content[0].text == text
            versions.add(client.protocol_version)
    assert len(versions) == 2


async def mcp_http(mesh: Mesh) -> None:
    await use_tools(f"{mesh.urls['mcp']}/mcp")


async def mcp_stdio(mesh: Mesh) -> None:
    mesh.expose("tools", "--exec", shlex.join([sys.executable, "-B", str(HERE / "mcp_server.py")]))
    node = mesh.homes["alice"]
    args = ["--data-dir", str(node.home), "forward", "bob/tools", "--as", "alice", "--stdio"]
    await use_tools(mcp.StdioServerParameters(command=str(node.binary), args=args))


async def websocket(mesh: Mesh) -> None:
    url = f"{mesh.urls['web'].replace('http', 'ws')}/echo"
    async with websockets.connect(url, subprotocols=["echo"], max_size=None, open_timeout=TIMEOUT) as echo:
        for message in "hello", NOISE:
            await echo.send(message)
            assert await echo.recv() == message
        await (await echo.ping())
    assert (echo.subprotocol, echo.close_code) == ("echo", 1000)


async def curl_connections(mesh: Mesh) -> None:
    """Three requests share a connection, and an offer to upgrade to HTTP/2 is passed over."""
    url = f"{mesh.urls['web']}/seen"
    for flag in "--http1.1", "--http2":
        report = await curl(flag, "-w", "%{http_code} %{http_version} %{num_connects},", *["-o/dev/null", url] * 3)
        assert report == "200 1.1 1,200 1.1 0,200 1.1 0,", report
        seen = json.loads(await curl(flag, url))
        assert seen["version"] == "1.1" and not {"upgrade", "http2-settings"} & dict(seen["headers"]).keys(), seen


async def curl_streams(mesh: Mesh) -> None:
    """Each piece of an upload comes back in a download before the next is written."""
    url = mesh.urls["web"]
    async with running("curl", "-fsSN", f"{url}/download") as down, running("curl", "-fsST-", f"{url}/upload") as up:
        for piece in b"one", NOISE, b"three":
            up.stdin.write(piece)
            assert await down.stdout.readexactly(len(piece)) == piece
        up.stdin.close()
        assert await down.stdout.read() == b""


async def curl_headers(mesh: Mesh) -> None:
    """The server sees its own Host and the proven caller alone. A foreign Host or Origin is refused."""
    url, (caller, key) = f"{mesh.urls['web']}/seen", mesh.callers["alice"]
    forged = ["Animesh-Caller", "animesh-caller-key", "Animesh_Caller", "ANIMESH_CALLER_KEY", "Animesh-Caller_Key"]
    headers = json.loads(await curl(url, *(f"-H{name}: forged" for name in forged)))["headers"]
    ours = sorted(header for header in headers if header[0].startswith("animesh"))
    assert ours == [["animesh-caller", caller], ["animesh-caller-key", key]], headers
    assert f"http://{dict(headers)['host']}" == mesh.servers["web"], headers
    for name, value in ("Host", "foreign.example"), ("Origin", "https://foreign.example"):
        answer = await curl(url, f"-H{name}: {value}", "-w%{http_code}")
        assert answer.endswith("403") and name.lower() in answer.lower(), answer
    assert await curl(f"{mesh.servers['web']}/seen", "-w%{http_code}") == "401", "the server lets anyone in"


async def curl_server_down(mesh: Mesh) -> None:
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        answer = await curl(mesh.join("down", f"http://127.0.0.1:{unheard.getsockname()[1]}"), "-w%{http_code}")
    assert answer.endswith("502") and "refused" in answer.lower(), answer


async def guide(mesh: Mesh) -> None:
    """The guide's server and client, on free ports. `cargo test` runs its commands."""
    page = (HERE / "../../../docs/guides/a2a.md").read_text()
    server, client = (block.split("```")[0] for block in page.split("```python\n")[1:])
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port, descriptor = listener.getsockname()[1], listener.fileno()
        server = server.replace("port=9999", f"fd={descriptor}, log_level='error'").replace("9999", str(port))
        process = await asyncio.create_subprocess_exec(sys.executable, "-c", server, pass_fds=[descriptor])
    try:
        url = mesh.join("shout", f"http://127.0.0.1:{port}")
        await curl(url)
        async with running(sys.executable, "-c", client.replace("http://127.0.0.1:8080", url)) as asking:
            assert (said := (await asking.stdout.read()).decode()) == f"HELLO, {mesh.callers['alice'][0]}\n", said
    finally:
        process.kill()


CHECKS = [a2a_cards, a2a_python_client, a2a_js_client, a2a_push, grpc_alone, mcp_http, mcp_stdio, websocket]
CHECKS += [curl_connections, curl_streams, curl_headers, curl_server_down, guide]


async def main(binary: str, *names: str) -> int:
    by_name = {check.__name__: check for check in CHECKS}
    checks, failed = [by_name[name] for name in names] or CHECKS, 0
    with Mesh() as mesh:
        mesh.start(Path(binary))
        for check in checks:
            start, before = time.monotonic(), mesh.relayed()
            try:
                await asyncio.wait_for(check(mesh), TIMEOUT)
                relayed = mesh.relayed() - before
                assert relayed > 0, "nothing crossed the relay"
                print(f"ok: {check.__name__} ({time.monotonic() - start:.1f} s, {relayed:,.0f} B relayed)", flush=True)
            except Exception:  # noqa: BLE001 - one check's mishap must not hide the others' results
                failed += 1
                print(f"FAILED: {check.__name__}\n{traceback.format_exc()}", flush=True)
    print(f"services: {len(checks) - failed} passed, {failed} failed")
    return failed


if __name__ == "__main__":
    sys.exit(asyncio.run(main(*sys.argv[1:])))
