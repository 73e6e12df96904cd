//! A caller, an agent, or both, on one session. Any number of requests may be under way at once.

mod incoming;
mod state;
mod stream;

use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use animesh_guard::Budget;
use parking_lot::Mutex;
use serde_json::json;
use tokio::io::AsyncRead;
use tokio::sync::{OwnedSemaphorePermit as QueuePermit, Semaphore, mpsc, oneshot, watch};
use tokio::time::timeout;
use uuid::Uuid;

use self::incoming::Dispatcher;
pub use self::incoming::{Call, Incoming};
use self::state::{ClientState, State, Waiter, closed};
pub use self::state::{Message, Options};
pub use self::stream::{StreamReceiver, StreamSender};
use crate::limits::{MAX_QUEUE, MAX_TIMEOUT};
use crate::session::{Drain, Flush, KEEP_ALIVE, Outbox, Plain, read_frames};
use crate::{Code, Direction, Discovered, Fault, Flags, Kind, Registration, Search, Writer};

/// How often a client sends a heartbeat for each of its agents.
pub(crate) const HEARTBEAT: Duration = Duration::from_secs(10);

/// One end of a session to a hub. Clones share it, and the session is closed when the last is dropped.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    core: Arc<ClientState>,
    incoming: tokio::sync::Mutex<mpsc::UnboundedReceiver<(Incoming, QueuePermit)>>,
    datagrams: OnceLock<quinn::Connection>,
    /// Closed when the session's task has ended.
    running: watch::Receiver<()>,
}

/// It is closed with no value when its request is overdue.
type Answer = oneshot::Receiver<Result<Message, Fault>>;

/// Fails whatever waits on a session, however its task ends.
struct CloseGuard {
    /// Keeps the queue of what has come open until the cause is recorded.
    dispatcher: Dispatcher,
    why: Fault,
    _is_running: watch::Sender<()>,
}

impl Drop for CloseGuard {
    fn drop(&mut self) {
        if let Some(core) = self.dispatcher.core.upgrade() {
            core.state.lock().end(&self.why);
        }
    }
}

impl Client {
    /// A client on any byte stream. [`Client::connect`] makes one over QUIC.
    pub fn new(reader: impl AsyncRead + Send + Unpin + 'static, writer: impl Writer) -> Self {
        // One session is bounded by its queue and the largest frame.
        let buffers = Budget::new(usize::MAX, usize::MAX);
        let (outbox, drain) = Outbox::queued(&buffers, None);
        let (client, running) = Self::over(outbox, move |dispatcher| async move {
            let reading = read_frames(reader, &buffers, &Plain, None, |frames| dispatcher.dispatch(frames));
            let writing = async {
                // After the last write, the hub's own close shows that it has read everything.
                if drain.write_to(writer, &Plain, None).await.is_ok() {
                    tokio::time::sleep(KEEP_ALIVE).await;
                }
            };
            tokio::select! {
                biased;
                read = reading => read.map_or_else(|broken| broken.fault, |()| closed()),
                () = writing => closed(),
            }
        });
        tokio::spawn(running);
        client
    }

    /// A client in its hub's process, and its task.
    pub(crate) fn in_process(outbox: Outbox, drain: Drain) -> (Self, impl Future<Output = ()> + Send) {
        Self::over(outbox, move |dispatcher| async move {
            drain.dispatch_to(|frames| dispatcher.dispatch(frames)).await;
            closed()
        })
    }

    /// `session` delivers what comes, and says why it has ended.
    fn over<F>(outbox: Outbox, session: impl FnOnce(Dispatcher) -> F) -> (Self, impl Future<Output = ()> + Send)
    where
        F: Future<Output = Fault> + Send,
    {
        let ((queue, incoming), (is_running, running)) = (mpsc::unbounded_channel(), watch::channel(()));
        let state = Mutex::new(State { last_id: rand::random(), ..State::default() });
        let core = Arc::new(ClientState { outbox, state, room: Semaphore::new(MAX_QUEUE).into() });
        let dispatcher = Dispatcher { core: Arc::downgrade(&core), queue };
        let shared = Arc::new(Shared { core, incoming: incoming.into(), datagrams: OnceLock::new(), running });
        let (session, client) = (session(dispatcher.clone()), Arc::downgrade(&shared));
        let mut guard = CloseGuard { dispatcher, why: closed(), _is_running: is_running };
        let task = async move {
            tokio::select! {
                biased;
                why = session => guard.why = why,
                () = run_timers(&client) => {}
            }
            drop(guard);
        };
        (Self(shared), task)
    }

    pub(crate) fn with_datagrams(self, connection: quinn::Connection) -> Self {
        _ = self.0.datagrams.set(connection);
        self
    }

    /// Calls an agent, and gives the data of its Response.
    pub async fn call(&self, target: Uuid, data: &[u8]) -> Result<Vec<u8>, Fault> {
        Ok(self.call_with(target, data, Options::default()).await?.data)
    }

    /// Calls an agent, and gives its Response.
    pub async fn call_with(&self, target: Uuid, data: &[u8], options: Options) -> Result<Message, Fault> {
        let seconds = options.timeout.min(MAX_TIMEOUT).as_secs_f64().ceil().max(1.0) as u32;
        self.request(Kind::CALL, options, &[target.as_bytes(), &seconds.to_le_bytes(), data], Kind::RESPONSE).await
    }

    /// Sends an Event, or a frame of a custom type. With REQUIRES_ACK, it waits until the agent's node has passed it on.
    pub async fn send(&self, kind: Kind, target: Uuid, data: &[u8], options: Options) -> Result<(), Fault> {
        if kind != Kind::EVENT && !kind.is_custom() {
            return Err(Fault::new(Code::UNSUPPORTED, format_args!("{kind:?} is neither Event nor a custom type")));
        }
        if options.flags.has(Flags::REQUIRES_ACK) {
            return self.request(kind, options, &[target.as_bytes(), data], Kind::ACK).await.map(drop);
        }
        let header = self.0.core.state.lock().header(kind, options)?;
        self.0.core.outbox.pack_and_send(Flush::Batched, header, &[target.as_bytes(), data])
    }

    /// Sends an Event as a QUIC datagram, which may be lost and holds about a kilobyte.
    pub fn send_unreliably(&self, target: Uuid, data: &[u8]) -> Result<(), Fault> {
        let connection =
            self.0.datagrams.get().ok_or_else(|| Fault::new(Code::UNSUPPORTED, "the session is not QUIC"))?;
        let mut frame = Vec::new();
        self.0
            .core
            .state
            .lock()
            .header(Kind::EVENT, Options::default())?
            .encode(&[target.as_bytes(), data], &mut frame)?;
        connection.send_datagram(frame.into()).map_err(|why| match why {
            quinn::SendDatagramError::TooLarge => Fault::new(Code::TOO_LARGE, why),
            _ => Fault::new(Code::UNREACHABLE, why),
        })
    }

    /// Opens a stream to an agent; one that goes both ways has a receiver. A refusal shows in what is done next.
    pub async fn open_stream(
        &self,
        target: Uuid,
        direction: Direction,
        options: Options,
    ) -> Result<(StreamSender, Option<StreamReceiver>), Fault> {
        let stream = crate::random_id();
        let open = self.0.core.state.lock().header(Kind::STREAM_OPEN, options)?;
        let (sender, receiver) = self.0.core.add_stream(stream, open, true, direction == Direction::BothWays)?;
        let mut sender = sender.ok_or_else(closed)?;
        sender.flags = options.flags;
        sender.put(Kind::STREAM_OPEN, &[&target.as_bytes()[..], &[direction as u8]].concat()).await?;
        Ok((sender, receiver))
    }

    /// The agents that have a capability, or all of them if it is empty.
    pub async fn discover(&self, capability: &str) -> Result<Discovered, Fault> {
        Ok(self.search(capability).await?.found)
    }

    /// The same, and whether any may be missing.
    pub async fn search(&self, capability: &str) -> Result<Search, Fault> {
        let answer = self.ask_registry(Kind::DISCOVER, Flags::NONE, json!({"capability": capability})).await?;
        serde_json::from_slice(&answer.data).map_err(|why| Fault::new(Code::BAD_PAYLOAD, why))
    }

    /// Registers an agent, and keeps it registered. What is sent to it comes from [`Client::next`].
    pub async fn register(&self, registration: Registration) -> Result<(), Fault> {
        self.ask_registry(Kind::REGISTER, Flags::NONE, json!(registration)).await?;
        self.0.core.state.lock().registered.insert(registration.id, registration);
        Ok(())
    }

    /// Takes an agent out of the registry. It may still answer the calls that it has.
    pub async fn deregister(&self, id: Uuid) -> Result<(), Fault> {
        self.0.core.state.lock().registered.remove(&id);
        self.ask_registry(Kind::HEARTBEAT, Flags::FINAL, json!({"agent_id": id})).await.map(drop)
    }

    /// The next thing that is sent to this session's agents, or why the session has ended.
    pub async fn next(&self) -> Result<Incoming, Fault> {
        let next = self.0.incoming.lock().await.recv().await;
        next.map(|(incoming, _)| incoming).ok_or_else(|| self.0.core.state.lock().ended.clone().unwrap_or_else(closed))
    }

    /// Whether the session has ended.
    pub fn has_ended(&self) -> bool {
        self.0.core.state.lock().ended.is_some()
    }

    /// Lets go of the session, and waits a moment for what was sent to arrive. A process does this before it exits.
    pub async fn close(self) {
        let mut running = self.0.running.clone();
        drop(self);
        _ = timeout(KEEP_ALIVE, running.changed()).await;
    }

    async fn ask_registry(&self, kind: Kind, flags: Flags, request: serde_json::Value) -> Result<Message, Fault> {
        let options = Options { flags, ..Options::default() };
        self.request(kind, options, &[request.to_string().as_bytes()], Kind::RESPONSE).await
    }

    async fn request(&self, kind: Kind, options: Options, parts: &[&[u8]], until: Kind) -> Result<Message, Fault> {
        let answer = self.ask(kind, options, parts, until)?;
        answer.await.unwrap_or_else(|_| Err(Fault::new(Code::TIMEOUT, "no answer came in time")))
    }

    fn ask(&self, kind: Kind, options: Options, parts: &[&[u8]], until: Kind) -> Result<Answer, Fault> {
        // The hub keeps the timeout. This later deadline is for a hub that does not.
        let deadline = Instant::now() + options.timeout.min(MAX_TIMEOUT) + KEEP_ALIVE;
        let (done, answer) = oneshot::channel();
        let (header, flush) = {
            let mut state = self.0.core.state.lock();
            let header = state.header(kind, options)?;
            state.waiting.insert(header.id, Waiter::Request { until, deadline, done });
            (header, Flush::at_once_if(state.waiting.len() == 1))
        };
        self.0
            .core
            .outbox
            .pack_and_send(flush, header, parts)
            .inspect_err(|_| _ = self.0.core.state.lock().waiting.remove(&header.id))?;
        Ok(answer)
    }
}

/// Drops the requests that are overdue, and sends heartbeats, for ever.
async fn run_timers(client: &Weak<Shared>) {
    let expire = async {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let is_overdue =
                |waiter: &Waiter| matches!(waiter, Waiter::Request { deadline, .. } if *deadline <= Instant::now());
            client.upgrade().inspect(|shared| shared.core.state.lock().waiting.retain(|_, waiter| !is_overdue(waiter)));
        }
    };
    let beat = async {
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            let Some(client) = client.upgrade().map(Client) else { continue };
            let ids = Vec::from_iter(client.0.core.state.lock().registered.keys().copied());
            // All at once: one round trip after another, many agents far from their hub would miss their time.
            let beat = |id: Uuid| client.ask(Kind::HEARTBEAT, Options::default(), &[id.as_bytes()], Kind::RESPONSE);
            for (id, answer) in Vec::from_iter(ids.into_iter().filter_map(|id| Some((id, beat(id).ok()?)))) {
                let is_forgotten = matches!(answer.await, Ok(Ok(answer)) if answer.data.ends_with(&[1]));
                let registration = client.0.core.state.lock().registered.get(&id).cloned();
                if let Some(registration) = registration.filter(|_| is_forgotten)
                    && let Err(fault) = client.ask_registry(Kind::REGISTER, Flags::NONE, json!(registration)).await
                {
                    tracing::warn!("{id} is no longer registered: {fault}");
                }
            }
        }
    };
    tokio::join!(expire, beat);
}
