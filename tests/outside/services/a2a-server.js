// The agent that a2a_server.py describes, on @a2a-js/sdk. Here gRPC shares the port of HTTP/1.1.
import { EventEmitter, once } from "node:events";
import http from "node:http";
import net from "node:net";
import { AGENT_CARD_PATH, AgentCard, Message, Task, TaskStatusUpdateEvent } from "@a2a-js/sdk";
import { AgentEvent, DefaultRequestHandler, InMemoryTaskStore, UnauthenticatedUser } from "@a2a-js/sdk/server";
import { agentCardHandler, jsonRpcHandler, restHandler } from "@a2a-js/sdk/server/express";
import { A2AService, grpcService } from "@a2a-js/sdk/server/grpc";
import grpc from "@grpc/grpc-js";
import express from "express";

const steps = new EventEmitter();
const contexts = new Map();
const message = (text) => ({ messageId: crypto.randomUUID(), role: "ROLE_AGENT", parts: [{ text }] });

function update(bus, taskId, state, text) {
  const event = { taskId, contextId: contexts.get(taskId), status: { state, message: text && message(text) } };
  bus.publish(AgentEvent.statusUpdate(TaskStatusUpdateEvent.fromJSON(event)));
}

const counter = {
  async execute({ userMessage, taskId, contextId }, bus) {
    const text = userMessage.parts[0].content.value;
    if (text !== "count") {
      steps.emit(text);
      return bus.publish(AgentEvent.message(Message.fromJSON(message(text))));
    }
    contexts.set(taskId, contextId);
    bus.publish(AgentEvent.task(Task.fromJSON({ id: taskId, contextId, status: { state: "TASK_STATE_SUBMITTED" } })));
    for (const number of "123") {
      update(bus, taskId, "TASK_STATE_WORKING", number);
      await once(steps, taskId);
    }
    update(bus, taskId, "TASK_STATE_COMPLETED");
  },
  cancelTask: async (taskId, bus) => update(bus, taskId, "TASK_STATE_CANCELED"),
};

async function userBuilder(call) {
  const caller = ["animesh-caller", "animesh-caller-key"].map((name) => (call.metadata ?? call).get(name));
  if (`${caller}` !== `${process.argv.slice(2)}`) throw new Error(`not the caller: ${caller}`);
  return new UnauthenticatedUser();
}

const listener = net.createServer().listen(0, "127.0.0.1");
await once(listener, "listening");
const address = `127.0.0.1:${listener.address().port}`;
const urls = { JSONRPC: `http://${address}/rpc`, "HTTP+JSON": `http://${address}/rest`, GRPC: address };
const card = AgentCard.fromJSON({
  name: "counter",
  supportedInterfaces: Object.entries(urls).map(([it, url]) => ({ protocolBinding: it, url, protocolVersion: "1.0" })),
  capabilities: { streaming: true, pushNotifications: true },
  skills: [{ id: "count", name: "Count", tags: ["numbers"] }],
});
const options = { requestHandler: new DefaultRequestHandler(card, new InMemoryTaskStore(), counter), userBuilder };
const app = express()
  .use(`/${AGENT_CARD_PATH}`, agentCardHandler({ agentCardProvider: options.requestHandler }))
  .use("/rpc", jsonRpcHandler(options))
  .use("/rest", restHandler(options));
const http1 = http.createServer({ keepAliveTimeout: 600_000 }, app);
const grpcServer = new grpc.Server();
grpcServer.addService(A2AService, grpcService(options));
const http2 = grpcServer.createConnectionInjector(grpc.ServerCredentials.createInsecure());

listener.on("connection", (socket) =>
  socket.once("data", (first) => {
    socket.pause().unshift(first);
    if (first.toString().startsWith("PRI ")) return http2.injectConnection(socket);
    http1.emit("connection", socket);
    socket.resume();
  }),
);
console.log(listener.address().port);
