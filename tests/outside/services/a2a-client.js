// What a2a_client.py does, with the client of @a2a-js/sdk.
//
// Usage: node a2a-client.js URL BINDING...
import assert from "node:assert/strict";
import { SendMessageRequest, TaskState } from "@a2a-js/sdk";
import { ClientFactory, JsonRpcTransportFactory, RestTransportFactory } from "@a2a-js/sdk/client";
import { GrpcTransportFactory } from "@a2a-js/sdk/client/grpc";

const [url, ...bindings] = process.argv.slice(2);
const transports = { JSONRPC: JsonRpcTransportFactory, "HTTP+JSON": RestTransportFactory, GRPC: GrpcTransportFactory };
const request = (text) =>
  SendMessageRequest.fromJSON({ message: { messageId: crypto.randomUUID(), role: "ROLE_USER", parts: [{ text }] } });
const tenant = "";
const textOf = (message) => message.parts[0].content.value;
const next = async (events) => (await events.next()).value.payload.value;

async function endsIn(events, state) {
  assert.equal((await next(events)).status.state, state);
  assert((await events.next()).done);
}

for (const binding of bindings) {
  const client = await new ClientFactory({ transports: [new transports[binding]()] }).createFromUrl(url);
  const say = async (text) => assert.equal(textOf(await client.sendMessage(request(text))), text);
  await say("hello");

  let events = client.sendMessageStream(request("count"));
  let { id } = await next(events);
  for (const number of "123") {
    assert.equal(textOf((await next(events)).status.message), number);
    await say(id);
  }
  await endsIn(events, TaskState.TASK_STATE_COMPLETED);
  assert.equal((await client.getTask({ id, tenant })).status.state, TaskState.TASK_STATE_COMPLETED);

  events = client.sendMessageStream(request("count"));
  ({ id } = await next(events));
  assert.equal(textOf((await next(events)).status.message), "1");
  await events.return();
  events = client.resubscribeTask({ id, tenant });
  assert.equal((await next(events)).id, id);
  await say(id);
  assert.equal(textOf((await next(events)).status.message), "2");
  assert.equal((await client.cancelTask({ id, tenant })).status.state, TaskState.TASK_STATE_CANCELED);
  await endsIn(events, TaskState.TASK_STATE_CANCELED);

  await assert.rejects(client.getTask({ id: "none", tenant }), { name: /TaskNotFound/ });
}
