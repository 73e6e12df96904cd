//! JSON-RPC on standard I/O, a message or a batch on each line.
//!
//! Every line but a notification or a response gets an answer. `rmcp`'s own transport says nothing to a line that it
//! cannot parse, which leaves the client waiting, and it takes no batch.

use std::io::{self, BufRead, Read, Write};
use std::sync::Arc;

use animesh_guard::json::{array_items, check_numbers};
use parking_lot::Mutex;
use rmcp::RoleServer;
use rmcp::model::{ClientJsonRpcMessage, ErrorCode, JsonRpcMessage, ServerJsonRpcMessage};
use rmcp::transport::Transport;
use serde::de::{Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::limits::{MAX_BATCH, MAX_LINE};

pub struct Stdio {
    incoming: mpsc::Receiver<ClientJsonRpcMessage>,
    batches: Arc<Batches>,
}

impl Stdio {
    pub fn open() -> io::Result<Self> {
        let ((messages, incoming), batches) = (mpsc::channel(1), Arc::<Batches>::default());
        let reader = Reader { messages, batches: batches.clone() };
        std::thread::Builder::new().spawn(move || reader.read_lines(io::stdin().lock()))?;
        Ok(Self { incoming, batches })
    }
}

impl Transport<RoleServer> for Stdio {
    type Error = io::Error;

    /// A line is written whole even if the future is dropped.
    fn send(&mut self, message: ServerJsonRpcMessage) -> impl Future<Output = io::Result<()>> + Send + 'static {
        let batches = self.batches.clone();
        let written = tokio::task::spawn_blocking(move || batches.answer(json!(message)).map_or(Ok(()), write));
        async { written.await? }
    }

    async fn receive(&mut self) -> Option<ClientJsonRpcMessage> {
        self.incoming.recv().await
    }

    /// Writes the answers that wait for calls which will now never end.
    async fn close(&mut self) -> io::Result<()> {
        std::mem::take(&mut *self.batches.0.lock()).into_iter().filter_map(Batch::into_line).try_for_each(write)
    }
}

/// A client that has closed its end is no error.
fn write(line: Value) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(format!("{line}\n").as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}

fn error(id: Option<Value>, code: ErrorCode, message: impl ToString) -> Value {
    let id = id.filter(|id| id.is_string() || id.is_i64() || id.is_u64());
    json!({"jsonrpc": "2.0", "id": id, "error": {"code": code, "message": message.to_string()}})
}

/// The batches that are not wholly answered. Each waits for a running call, and those are bounded.
#[derive(Default)]
struct Batches(Mutex<Vec<Batch>>);

#[derive(Default)]
struct Batch {
    unanswered: Vec<Value>,
    answers: Vec<Value>,
}

impl Batch {
    fn into_line(self) -> Option<Value> {
        (!self.answers.is_empty()).then(|| self.answers.into())
    }
}

impl Batches {
    /// Whether a request with this id is unanswered in an open batch, or in the one that is being read.
    fn is_in_use(&self, id: &Value, new: &Batch) -> bool {
        self.0.lock().iter().chain([new]).any(|batch| batch.unanswered.contains(id))
    }

    /// What to write now for a message of the server's: itself, the batch that it completes, or nothing.
    fn answer(&self, message: Value) -> Option<Value> {
        match message.get("id").filter(|_| message.get("method").is_none()).cloned() {
            Some(id) => self.settle(&id, Some(message)),
            None => Some(message),
        }
    }

    /// The same for the request `id`, which gets no answer if it was cancelled.
    fn settle(&self, id: &Value, answer: Option<Value>) -> Option<Value> {
        let mut batches = self.0.lock();
        let Some(place) = batches.iter().position(|batch| batch.unanswered.contains(id)) else { return answer };
        batches[place].unanswered.retain(|other| other != id);
        batches[place].answers.extend(answer);
        if batches[place].unanswered.is_empty() { batches.remove(place).into_line() } else { None }
    }
}

struct Reader {
    messages: mpsc::Sender<ClientJsonRpcMessage>,
    batches: Arc<Batches>,
}

impl Reader {
    fn read_lines(&self, mut input: impl BufRead) -> io::Result<()> {
        loop {
            let mut line = Vec::new();
            if input.by_ref().take(MAX_LINE as u64 + 1).read_until(b'\n', &mut line)? == 0 {
                return Ok(());
            }
            if line.len() > MAX_LINE && !line.ends_with(b"\n") {
                let why = format!("a line has up to {MAX_LINE} bytes");
                write(error(Envelope::of(&line).id, ErrorCode::INVALID_REQUEST, why))?;
                input.skip_until(b'\n')?;
            } else {
                self.take_line(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii())?;
            }
        }
    }

    fn take_line(&self, line: &[u8]) -> io::Result<()> {
        match serde_json::from_slice::<IgnoredAny>(line) {
            _ if line.is_empty() => Ok(()),
            Err(why) => write(error(None, ErrorCode::PARSE_ERROR, format_args!("the line is not JSON: {why}"))),
            Ok(_) if line.starts_with(b"[") => self.take_batch(line),
            Ok(_) => read_message(line).map_or_else(|refusal| refusal.map_or(Ok(()), write), |it| self.forward(it)),
        }
    }

    fn take_batch(&self, line: &[u8]) -> io::Result<()> {
        if !(1..=MAX_BATCH).contains(&array_items(line).count()) {
            return write(error(
                None,
                ErrorCode::INVALID_REQUEST,
                format_args!("a batch holds 1 to {MAX_BATCH} messages"),
            ));
        }
        let (mut batch, mut messages) = (Batch::default(), Vec::new());
        for item in array_items(line) {
            match read_message(item) {
                Ok(JsonRpcMessage::Request(request)) if self.batches.is_in_use(&json!(request.id), &batch) => {
                    batch.answers.push(error(Some(json!(request.id)), ErrorCode::INVALID_REQUEST, "the id is in use"));
                }
                Ok(message) => {
                    if let JsonRpcMessage::Request(request) = &message {
                        batch.unanswered.push(json!(request.id));
                    }
                    messages.push(message);
                }
                Err(refusal) => batch.answers.extend(refusal),
            }
        }
        if batch.unanswered.is_empty() {
            batch.into_line().map_or(Ok(()), write)?;
        } else {
            self.batches.0.lock().push(batch);
        }
        messages.into_iter().try_for_each(|message| self.forward(message))
    }

    fn forward(&self, message: ClientJsonRpcMessage) -> io::Result<()> {
        if let JsonRpcMessage::Notification(notification) = &message
            && let notification = json!(notification)
            && notification["method"] == "notifications/cancelled"
        {
            self.batches.settle(&notification["params"]["requestId"], None).map_or(Ok(()), write)?;
        }
        self.messages.blocking_send(message).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

/// The message in some JSON text, or else the error to answer it with, if it is of a kind that is answered.
fn read_message(json: &[u8]) -> Result<ClientJsonRpcMessage, Option<Value>> {
    let Envelope { id, has_method, has_outcome } = Envelope::of(json);
    let (is_request, is_answered) = (has_method && id.is_some(), if has_method { id.is_some() } else { !has_outcome });
    let refuse = |code, why: String| is_answered.then(|| error(id.clone(), code, why));
    check_numbers(json).map_err(|why| refuse(ErrorCode::INVALID_PARAMS, why.to_string()))?;
    match serde_json::from_slice(json).map(without_null_params).and_then(serde_json::from_value) {
        Ok(message) if is_request == matches!(message, JsonRpcMessage::Request(_)) => Ok(message),
        Err(why) if why.is_syntax() => {
            let causes = "such as a lone surrogate, bytes that are not UTF-8, or nesting that is too deep";
            Err(refuse(ErrorCode::PARSE_ERROR, format!("the message holds what cannot be read, {causes}: {why}")))
        }
        _ => {
            let form = r#"a request is {"jsonrpc": "2.0", "id": a string or an integer, "method": "…", "params": {…}}"#;
            Err(refuse(ErrorCode::INVALID_REQUEST, form.into()))
        }
    }
}

/// Some clients write `null` for a parameter that they leave out, as Go's do for an empty `arguments`.
fn without_null_params(mut message: Value) -> Value {
    if let Some(Value::Object(params)) = message.get_mut("params") {
        params.retain(|_, value| !value.is_null());
    }
    message
}

/// What kind of message some text is, as far as it can be read. Parameters are skipped, whatever their strings hold.
#[derive(Default)]
struct Envelope {
    id: Option<Value>,
    has_method: bool,
    has_outcome: bool,
}

impl Envelope {
    fn of(json: &[u8]) -> Self {
        let mut envelope = Self::default();
        _ = serde_json::Deserializer::from_slice(json).deserialize_map(&mut envelope);
        envelope
    }
}

impl<'de> Visitor<'de> for &mut Envelope {
    type Value = ();

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a JSON-RPC message")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        while let Some(key) = fields.next_key::<String>()? {
            self.has_method |= key == "method";
            self.has_outcome |= key == "result" || key == "error";
            if key == "id" {
                // One that cannot be read is still there.
                self.id = Some(Value::Null);
                self.id = Some(fields.next_value()?);
            } else {
                fields.next_value::<IgnoredAny>()?;
            }
        }
        Ok(())
    }
}
