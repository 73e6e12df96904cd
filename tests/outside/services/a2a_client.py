"""The client of `a2a-sdk` against the agent that a2a_server.py describes. a2a-client.js does the same."""

import contextlib

import grpc
import httpx
from a2a.client import Client, ClientConfig, create_client
from a2a.helpers import get_stream_response_text, new_text_message
from a2a.types import (
    AgentCard,
    CancelTaskRequest,
    GetTaskRequest,
    Role,
    SendMessageRequest,
    SubscribeToTaskRequest,
    TaskState,
)
from a2a.utils.errors import TaskNotFoundError
from harness import TIMEOUT, Failed


async def connect(agent: str | AgentCard, binding: str, **options) -> Client:
    """Given a URL, the client calls whatever address the card there names."""
    config = ClientConfig(
        httpx_client=httpx.AsyncClient(timeout=TIMEOUT),
        grpc_channel_factory=grpc.aio.insecure_channel,
        supported_protocol_bindings=[binding],
        **options,
    )
    return await create_client(agent, config)


def send(client: Client, text: str):
    return client.send_message(SendMessageRequest(message=new_text_message(text, role=Role.ROLE_USER)))


async def say(client: Client, text: str) -> None:
    assert [get_stream_response_text(reply) async for reply in send(client, text)] == [text]


async def converse(agent: str | AgentCard, binding: str) -> None:
    async with await connect(agent, binding) as streaming, await connect(agent, binding, streaming=False) as unary:
        await say(unary, "hello")

        events = send(streaming, "count")
        task = (await anext(events)).task.id
        for number in "123":
            assert get_stream_response_text(await anext(events)) == number
            await say(unary, task)
        assert [event.status_update.status.state async for event in events] == [TaskState.TASK_STATE_COMPLETED]
        assert (await unary.get_task(GetTaskRequest(id=task))).status.state == TaskState.TASK_STATE_COMPLETED

        async with contextlib.aclosing(send(streaming, "count")) as events:
            task = (await anext(events)).task.id
            assert get_stream_response_text(await anext(events)) == "1"
        events = streaming.subscribe(SubscribeToTaskRequest(id=task))
        assert (await anext(events)).task.id == task
        await say(unary, task)
        assert get_stream_response_text(await anext(events)) == "2"
        assert (await unary.cancel_task(CancelTaskRequest(id=task))).status.state == TaskState.TASK_STATE_CANCELED
        assert [event.status_update.status.state async for event in events] == [TaskState.TASK_STATE_CANCELED]

        with contextlib.suppress(TaskNotFoundError):
            raise Failed(f"there is such a task: {await unary.get_task(GetTaskRequest(id='none'))}")
