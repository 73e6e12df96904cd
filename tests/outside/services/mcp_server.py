"""A server on the MCP SDK: over Streamable HTTP if it is given a caller, and otherwise on its standard I/O."""

import asyncio
import sys

from mcp.server.mcpserver import Context, MCPServer

server = MCPServer("counter", log_level="ERROR")
steps = asyncio.Semaphore(0)


@server.tool()
async def count(text: str, context: Context) -> str:
    """Reports three steps of progress, waits after each for a call of `step`, and then returns the text."""
    for number in 1, 2, 3:
        await context.report_progress(number, 3)
        await steps.acquire()
    return text


@server.tool()
async def step() -> None:
    steps.release()


if sys.argv[1:]:
    from asgi import serve

    asyncio.run(serve(server.streamable_http_app()))
else:
    server.run()
