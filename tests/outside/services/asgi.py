"""What the servers in Python share. Each takes the one caller's id and key as its arguments, and prints its port."""

import socket
import sys

import uvicorn
from starlette.datastructures import Headers
from starlette.responses import Response

CARD = "/.well-known/agent-card.json"
listener = socket.create_server(("127.0.0.1", 0))
PORT = listener.getsockname()[1]


def is_the_caller(headers) -> bool:
    return [headers.get("animesh-caller"), headers.get("animesh-caller-key")] == sys.argv[1:]


async def serve(app) -> None:
    """Answers 401 to whoever has not come through the mesh. Only the card is open, since `expose` reads it."""

    async def guarded(scope, receive, send) -> None:
        allowed = scope["type"] == "lifespan" or scope["path"] == CARD or is_the_caller(Headers(scope=scope))
        await (app if allowed else Response(status_code=401))(scope, receive, send)

    print(PORT, flush=True)
    await uvicorn.Server(uvicorn.Config(guarded, log_level="error", timeout_keep_alive=600)).serve([listener])
