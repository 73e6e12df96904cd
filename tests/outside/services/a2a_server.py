"""An agent on `a2a-sdk`, with a signed card, and gRPC on a second port. A plain gRPC service shares that port.

"count" starts a task that counts to three, and takes each step only when it is sent the task's id. So a client that
gets to the end has seen each event before the next was made. Any other text is echoed.
"""

import asyncio
import logging

import grpc
import httpx
from a2a.helpers import new_task_from_user_message, new_text_message
from a2a.server.agent_execution import AgentExecutor
from a2a.server.request_handlers import DefaultRequestHandler, GrpcHandler
from a2a.server.routes import create_agent_card_routes, create_jsonrpc_routes, create_rest_routes
from a2a.server.tasks import (
    BasePushNotificationSender,
    InMemoryPushNotificationConfigStore,
    InMemoryTaskStore,
    TaskUpdater,
)
from a2a.types import AgentCard
from a2a.types.a2a_pb2_grpc import add_A2AServiceServicer_to_server
from a2a.utils.signing import create_agent_card_signer
from asgi import PORT, is_the_caller, serve
from starlette.applications import Starlette

steps: dict[str, asyncio.Semaphore] = {}


class Counter(AgentExecutor):
    async def execute(self, context, events) -> None:
        if (text := context.get_user_input()) != "count":
            if text in steps:
                steps[text].release()
            return await events.enqueue_event(new_text_message(text))
        step = steps[context.task_id] = asyncio.Semaphore(0)
        await events.enqueue_event(new_task_from_user_message(context.message))
        task = TaskUpdater(events, context.task_id, context.context_id)
        for number in "123":
            await task.start_work(new_text_message(number))
            await step.acquire()
        await task.complete()

    async def cancel(self, context, events) -> None:
        await TaskUpdater(events, context.task_id, context.context_id).cancel()


class Guard(grpc.aio.ServerInterceptor):
    """To a stranger, no method exists."""

    async def intercept_service(self, continuation, call):
        return await continuation(call) if is_the_caller(dict(call.invocation_metadata)) else None


async def echo_and_fail(requests, context):
    async for request in requests:
        yield request
    await context.abort(grpc.StatusCode.DATA_LOSS, "said in trailers", (("why-bin", b"\0\xff"),))


async def main() -> None:
    server = grpc.aio.server(interceptors=[Guard()])
    urls = {"JSONRPC": f"http://127.0.0.1:{PORT}/rpc", "HTTP+JSON": f"http://localhost:{PORT}/rest"}
    urls["GRPC"] = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    card = AgentCard(
        name="counter",
        description="Counts to three",
        version="1",
        supported_interfaces=[{"protocol_binding": it, "url": urls[it], "protocol_version": "1.0"} for it in urls],
        capabilities={"streaming": True, "push_notifications": True},
        default_input_modes=["text/plain"],
        default_output_modes=["text/plain"],
        skills=[{"id": "count", "name": "Count", "description": "Counts to three", "tags": ["numbers"]}],
    )
    create_agent_card_signer(bytes(range(32)), {"alg": "HS256", "kid": "test"})(card)
    hooks = InMemoryPushNotificationConfigStore()
    sender = BasePushNotificationSender(httpx.AsyncClient(), hooks)
    handler = DefaultRequestHandler(Counter(), InMemoryTaskStore(), card, push_config_store=hooks, push_sender=sender)
    add_A2AServiceServicer_to_server(GrpcHandler(handler), server)
    plain = {"EchoAndFail": grpc.stream_stream_rpc_method_handler(echo_and_fail)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Plain", plain)])
    await server.start()
    routes = create_agent_card_routes(card) + create_jsonrpc_routes(handler, "/rpc")
    await serve(Starlette(routes=routes + create_rest_routes(handler, path_prefix="/rest")))


logging.disable(logging.WARNING)  # The clients ask for a task that is not there.
asyncio.run(main())
