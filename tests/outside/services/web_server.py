"""A web server for curl and for a WebSocket client."""

import asyncio

from asgi import serve
from starlette.applications import Starlette
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route, WebSocketRoute

chunks: asyncio.Queue[bytes] = asyncio.Queue()


async def seen(request):
    return JSONResponse({"version": request.scope["http_version"], "headers": request.headers.items()})


async def upload(request):
    """Hands each piece to the download as it comes. The last is empty."""
    async for chunk in request.stream():
        chunks.put_nowait(chunk)
    return Response()


async def download(_):
    async def pieces():
        while chunk := await chunks.get():
            yield chunk

    return StreamingResponse(pieces())


async def echo(socket):
    await socket.accept(subprotocol="echo")
    while (message := await socket.receive())["type"] == "websocket.receive":
        await socket.send(message | {"type": "websocket.send"})


routes = [Route("/seen", seen), Route("/upload", upload, methods=["PUT"]), Route("/download", download)]
asyncio.run(serve(Starlette(routes=[*routes, WebSocketRoute("/echo", echo)])))
