//! Tools for exposed services: listing them, and calling one that speaks A2A 1.0.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use animesh_host::services::ServiceInfo;
use animesh_rpc::api::{FetchService, FindServices, FoundAgents, ListServices, SearchAgents};
use animesh_tunnel::a2a::CARD_PATH;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::agents::{mark_contacts, page};
use crate::error::{Doing, Result, fail};
use crate::limits::MAX_WAIT;
use crate::reply::Reply;
use crate::session::Session;
use crate::tool::{Effect, Tool, bounded_wait};

/// What the exposing node writes for the server's own address, in a card that `service.fetch` reads.
const ORIGIN: &str = "http://localhost";
/// The first and the longest pause before a running task is asked after again.
const POLL_INTERVAL: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(3)];
/// A task's states. In the first two it is running.
const STATES: [&str; 8] =
    ["submitted", "working", "input_required", "auth_required", "completed", "canceled", "failed", "rejected"];

pub fn tools() -> Vec<Tool> {
    vec![Tool::new("list_services", Effect::Reads, list), Tool::new("a2a_call", Effect::Acts, call)]
}

/// Fails on a node of an earlier release, whose directory would only seem to have no services.
async fn check_node(session: &Arc<Session>) -> Result {
    session.call(ListServices {}).await.map(drop)
}

/// List the services that one agent lets you call, or without `to` the public ones in the directory. Use a2a_call for
/// those whose `kind` is `a2a`. Anyone can claim any name or skill: only `contact: true` says who it is.
#[derive(Deserialize, JsonSchema)]
struct List {
    /// A contact's name, or any of an agent's ids.
    to: Option<String>,
    /// Only services with this name, kind, skill or tag.
    capability: Option<String>,
    /// The `next_offset` of the last page.
    offset: Option<usize>,
}

async fn list(session: Arc<Session>, List { to, capability, offset }: List) -> Result<Reply> {
    check_node(&session).await?;
    let [to, capability] = [to, capability].map(given);
    let is_wanted =
        |service: &&ServiceInfo| capability.as_ref().is_none_or(|wanted| service.labels().any(|label| label == wanted));
    if let Some(to) = to {
        return Ok(match session.try_call(FindServices { actor: session.name(), to }).await? {
            Ok(services) => page(&Vec::from_iter(services.iter().filter(is_wanted)), false, offset),
            Err(why) => Reply::their_error("its services could not be listed", why),
        });
    }
    let FoundAgents { agents, partial } =
        session.call(SearchAgents { id: None, capability: capability.clone() }).await?;
    let mut rows = Vec::new();
    for row in mark_contacts(&session, agents).await? {
        rows.extend(row.agent.services.iter().filter(is_wanted).map(|service| {
            // Unlike `agent_id`, this id is too long for another agent to take.
            json!({
                "to": row.agent.moltcomm_id, "agent": row.agent.name, "contact": row.contact,
                "name": service.name, "kind": service.kind, "skills": service.skills,
            })
        }));
    }
    Ok(page(&rows, partial, offset))
}

/// Send a text to an A2A agent that list_services shows, and get its `text`, `task_id` and `context_id`. `state` is
/// `replied` (there is no task), `completed`, `failed`, `rejected`, `canceled`, `auth_required`, `input_required` (answer
/// with `text` and `task_id`), or `submitted` or `working` (call again with `task_id` and no `text`).
#[derive(Deserialize, JsonSchema)]
struct Call {
    /// A contact's name, or any of an agent's ids.
    to: String,
    /// The service's `name`.
    service: String,
    /// What to say. Leave it out to ask after the task.
    text: Option<String>,
    /// The task to continue, or to ask after.
    task_id: Option<String>,
    /// The conversation to continue.
    context_id: Option<String>,
    /// Seconds to wait for a running task: 30 by default, 50 at most.
    wait: Option<f64>,
}

async fn call(session: Arc<Session>, Call { to, service, text, task_id, context_id, wait }: Call) -> Result<Reply> {
    let ([text, task_id, context_id], until) =
        ([text, task_id, context_id].map(given), Instant::now() + bounded_wait(wait, 30.0));
    if text.is_none() && task_id.is_none() {
        fail!("give `text` to send, or the `task_id` to ask after");
    }
    check_node(&session).await?;
    let server = Server { session, to, key: OnceLock::new(), service };
    let first = async {
        let interface = Interface::of(&server.fetch(CARD_PATH.into(), None).await?)?;
        let result = match text {
            Some(text) => interface.send(&server, text, task_id, context_id).await?,
            None => json!({"task": interface.get_task(&server, &task_id.unwrap_or_default()).await?}),
        };
        Result::<_>::Ok((interface, result))
    };
    let (interface, mut result) = match timeout(MAX_WAIT, first).await {
        Ok(Ok(answered)) => answered,
        Ok(Err(why)) => return Ok(Reply::their_error("the call failed", why)),
        Err(_) => fail!("the agent has not answered within {MAX_WAIT:?}, though it may have got the text"),
    };
    let follow = async {
        let mut pause = POLL_INTERVAL[0];
        while STATES[..2].contains(&state(&result["task"]))
            && let Some(id) = result["task"]["id"].as_str()
        {
            sleep(pause).await;
            pause = POLL_INTERVAL[1].min(2 * pause);
            // An error would lose the task's id. The next call gets the reason.
            let Ok(task) = interface.get_task(&server, id).await else { break };
            result["task"] = task;
        }
    };
    _ = timeout_at(until, follow).await;
    Ok(reply(&result))
}

/// Models send an empty text for an argument that they mean to leave out.
fn given(argument: Option<String>) -> Option<String> {
    argument.filter(|text| !text.is_empty())
}

/// One of our own words, whatever the server wrote.
fn state(task: &Value) -> &'static str {
    let state = task["status"]["state"].as_str().and_then(|state| state.strip_prefix("TASK_STATE_"));
    STATES.into_iter().find(|known| state.is_some_and(|state| state.eq_ignore_ascii_case(known))).unwrap_or("unknown")
}

/// What the model is told of a `SendMessageResponse`. A part that is not text is its JSON, less a file's bytes.
fn reply(result: &Value) -> Reply {
    let (task, message) = (&result["task"], &result["message"]);
    let (state, task_id, context_id) = match task.is_object() {
        true => (state(task), &task["id"], &task["contextId"]),
        false => ("replied", &message["taskId"], &message["contextId"]),
    };
    let holders = task["artifacts"].as_array().into_iter().flatten().chain([&task["status"]["message"], message]);
    let parts = holders.filter_map(|holder| holder["parts"].as_array()).flatten().filter_map(Value::as_object);
    let lines = parts.map(|part| match part.get("text") {
        Some(Value::String(text)) => text.clone(),
        _ => Value::from_iter(part.clone().into_iter().filter(|(key, _)| key != "raw")).to_string(),
    });
    let theirs = json!({"context_id": context_id, "task_id": task_id, "text": Vec::from_iter(lines).join("\n")});
    Reply::ours(json!({"state": state})).with_theirs(&theirs).failed_if(state == "failed")
}

/// Another agent's HTTP service. Every error from it may quote it.
struct Server {
    session: Arc<Session>,
    to: String,
    /// What `to` meant at the first request.
    key: OnceLock<String>,
    service: String,
}

impl Server {
    /// A POST if there is a body, and otherwise a GET.
    async fn fetch(&self, path: String, body: Option<Value>) -> Result<Value> {
        let headers = [("a2a-version", "1.0"), ("content-type", "application/json")];
        let request = FetchService {
            actor: self.session.name(),
            to: self.key.get().unwrap_or(&self.to).clone(),
            name: self.service.clone(),
            path: Some(path.clone()),
            method: None,
            headers: Some(headers.map(|(name, value)| (name.into(), value.into())).into()),
            body: body.map(|body| body.to_string()),
            timeout: Some(MAX_WAIT.as_millis() as u64),
        };
        let response = self.session.call(request).await?;
        self.key.get_or_init(|| response.key.to_string());
        let (status, text) = (response.status, response.text.unwrap_or_default());
        match status {
            200..300 => serde_json::from_str(&text).doing(format_args!("the answer at {path} is not JSON")),
            404 if path == CARD_PATH => fail!("the service has no A2A agent card"),
            _ => fail!("HTTP {status} at {path}: {}", text.trim()),
        }
    }
}

/// Where and how a server takes A2A's calls.
struct Interface {
    is_json_rpc: bool,
    path: String,
    tenant: Option<String>,
}

impl Interface {
    /// The card's JSON-RPC interface on the exposed server itself, or else its HTTP+JSON one.
    fn of(card: &Value) -> Result<Self> {
        let read = |listed: &Value, binding: &str| {
            let version = listed["protocolVersion"].as_str().unwrap_or("1.0");
            let rest = listed["url"].as_str()?.strip_prefix(ORIGIN)?;
            let is_on_server = rest.is_empty() || rest.starts_with(['/', '?']);
            (listed["protocolBinding"] == binding && version.starts_with("1.") && is_on_server).then(|| Self {
                is_json_rpc: binding == "JSONRPC",
                path: format!("/{}", rest.strip_prefix('/').unwrap_or(rest)),
                tenant: given(listed["tenant"].as_str().map(Into::into)),
            })
        };
        let find = |binding| card["supportedInterfaces"].as_array()?.iter().find_map(|listed| read(listed, binding));
        match find("JSONRPC").or_else(|| find("HTTP+JSON")) {
            Some(interface) => Ok(interface),
            None => fail!("its card has no JSONRPC or HTTP+JSON interface of A2A 1.0 on the exposed server"),
        }
    }

    /// Asks for the task at once, since the id of one that outlasts the call would otherwise never be known.
    async fn send(
        &self,
        server: &Server,
        text: String,
        task: Option<String>,
        context: Option<String>,
    ) -> Result<Value> {
        let id = format!("{:032x}", rand::random::<u128>());
        let message = json!({"messageId": id, "role": "ROLE_USER", "parts": [{"text": text}]});
        let params = json!({
            "message": with(with(message, "taskId", task), "contextId", context),
            "configuration": {"returnImmediately": true, "historyLength": 0},
        });
        let result = match self.is_json_rpc {
            true => self.call(server, "SendMessage", params).await?,
            false => server.fetch(self.route("message:send"), Some(params)).await?,
        };
        if !result["task"].is_object() && !result["message"].is_object() {
            fail!("its answer is neither a task nor a message: {result}");
        }
        Ok(result)
    }

    async fn get_task(&self, server: &Server, id: &str) -> Result<Value> {
        let task = match self.is_json_rpc {
            true => self.call(server, "GetTask", json!({"id": id, "historyLength": 0})).await?,
            false => server.fetch(self.route(&format!("tasks/{}?historyLength=0", segment(id))), None).await?,
        };
        if task["id"] != id {
            fail!("its answer is not that task: {task}");
        }
        Ok(task)
    }

    async fn call(&self, server: &Server, method: &str, params: Value) -> Result<Value> {
        let params = with(params, "tenant", self.tenant.clone());
        let call = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        let response = server.fetch(self.path.clone(), Some(call)).await?;
        if !response["error"].is_null() {
            fail!("{method} was refused: {}", response["error"]);
        }
        Ok(response["result"].clone())
    }

    fn route(&self, rest: &str) -> String {
        let tenant = self.tenant.as_ref().map_or(String::new(), |tenant| format!("/{}", segment(tenant)));
        format!("{}{tenant}/{rest}", self.path.trim_end_matches('/'))
    }
}

/// `object`, with this field if it has a value.
fn with(mut object: Value, key: &str, value: Option<String>) -> Value {
    if let Some(value) = value {
        object[key] = value.into();
    }
    object
}

/// `text` as one segment of a path.
fn segment(text: &str) -> PercentEncode<'_> {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(text, RESERVED)
}
