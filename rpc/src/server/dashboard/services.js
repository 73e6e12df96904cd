// Services: the directory's public ones for anyone, and with the token what this node exposes and forwards.

import { call, hasToken, Locked, useToken } from "./rpc.js";
import { byId, count, html, id, long, number, put, table } from "./text.js";

/** @import {Exposed, Forward, Listing} from "./rpc.js" */

const MAX_PUBLIC_SHOWN = 200;

/** @param {Listing[]} listings */
export function showPublicServices(listings) {
  const all = listings.flatMap((agent) => (agent.services ?? []).map((service) => ({ agent, service })));
  const rows = all.slice(0, MAX_PUBLIC_SHOWN).map(({ agent, service }) => ({
    key: `${agent.node} ${agent.mxp_id} ${service.name}`,
    cells: [
      long(`${agent.agent_id}/${service.name}`),
      service.kind,
      long(service.skills.map((skill) => skill.name || skill.id).join(", ")),
      id(agent.node),
    ],
  }));
  const more = all.length - rows.length;
  const ifNone = rows.length ? "" : "None yet. `animesh expose --public` lists one.";
  const footnote = more ? `${count(more, "more service")}: \`animesh agent find\` has all.` : ifNone;
  table("public", ["Service", "Kind", "Skills", "Node"], rows, footnote);
}

/** @param {{exposed: Exposed[], forwards: Forward[]}} local */
function showLocal({ exposed, forwards }) {
  const services = exposed.map((service) => ({
    key: `${service.agent}/${service.name}`,
    cells: [
      long(`${service.agent}/${service.name}`),
      service.kind,
      long(service.target ?? ""),
      service.allow ? count(service.allow.length, "contact") : service.public ? "anyone" : "all contacts",
      service.kept ? "yes" : "no",
      number(service.connections),
      number(service.total),
    ],
  }));
  const noService = services.length ? "" : "None. `animesh expose` offers a local server.";
  table("exposed", ["Service", "Kind", "Server", "Callers", "Kept", ">Open", ">In all"], services, noService);

  const ports = forwards.map((forward) => ({
    key: forward.listen,
    cells: [
      long(`${forward.to}/${forward.service}`),
      forward.kind,
      forward.listen,
      long(forward.agent),
      number(forward.connections),
      number(forward.total),
      html("span", { class: "bad" }, long(forward.last_error ?? "")),
    ],
  }));
  const noPort = ports.length ? "" : "None. `animesh forward` opens a port to another agent's service.";
  table("forwards", ["Service", "Kind", "Listens on", "Caller", ">Open", ">In all", "Last error"], ports, noPort);
}

/** On loopback the rest of the page needs no token, so a wrong one locks only this part. */
export async function refreshLocalServices() {
  const unlessLocked = (/** @type {unknown} */ error) => (error instanceof Locked ? null : Promise.reject(error));
  const local = hasToken() ? await call("service.list").catch(unlessLocked) : null;
  showLocal(local ?? { exposed: [], forwards: [] });
  byId("local").hidden = !local;
  byId("unlock").hidden = Boolean(local);
  put(byId("unlock-refusal"), hasToken() && !local ? "That is not this node's token." : "");
}

byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  useToken(byId("unlock-token").value);
  byId("unlock-token").value = "";
  // The page's next poll says what is wrong.
  refreshLocalServices().catch(() => {});
});
