//! A connection's task. The connection is read only as fast as what it sent can be dealt with, and what waits is
//! bounded in all.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde_json::Value;
use tokio::io::{AsyncRead, BufReader};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};

use super::connection::{Connection, Kind};
use super::forward;
use super::handle::Action;
use super::network::{ServerId, Stream, Task};
use super::pending::InboundFrame;
use super::state::{Opened, State, Target};
use crate::limits::{FRAME_OVERHEAD, IDLE, MAX_IN_FLIGHT, MAX_ROUTES};
use crate::{Code, Id, Refusal, frame};

/// How long a connection that has ended is still read. Closing with bytes unread would reset it, and could take
/// our last ERROR with it.
const LINGER: Duration = Duration::from_secs(1);

/// Undoes all that a connection has set up, however its task ends.
struct CloseGuard(Arc<State>, Arc<Connection>);

impl Drop for CloseGuard {
    fn drop(&mut self) {
        self.0.withdraw(&self.1);
        self.1.abandon();
    }
}

impl State {
    /// Makes a connection of `stream`, with the task that serves it.
    pub(super) fn attach(self: &Arc<Self>, kind: Kind, stream: impl Stream) -> (Arc<Connection>, Task<()>) {
        let identity = if let Kind::Dialled { owner, .. } = &kind { &owner.agent.identity } else { &self.identity };
        let conn = Arc::new(Connection::new(identity.clone(), kind, &self.queues));
        let guard = CloseGuard(self.clone(), conn.clone());
        let task = async move {
            let CloseGuard(server, conn) = &guard;
            conn.hold(server.serve(conn, stream)).await;
        };
        (conn, Box::pin(task))
    }

    async fn serve(self: &Arc<Self>, conn: &Arc<Connection>, stream: impl Stream) {
        let (reader, writer) = tokio::io::split(stream);
        let (mut reader, has_received) = (BufReader::new(reader), AtomicBool::new(false));
        // Bounded by `MAX_IN_FLIGHT`. DIRECTs are answered in the order in which they came.
        let (commits, mut to_answer) = mpsc::unbounded_channel();
        let reading = async {
            let work = async {
                tokio::select! {
                    biased;
                    Err(error) = self.read(conn, &mut reader, &has_received, commits) => match error.kind() {
                        ErrorKind::InvalidData => conn.refuse(&Refusal::of(&Value::Null, Code::BadFrame, error.to_string())),
                        ErrorKind::OutOfMemory => conn.refuse(&Refusal::of(&Value::Null, Code::RateLimit, error.to_string())),
                        _ => {}
                    },
                    () = self.keep_alive(conn, &has_received) => {}
                }
                self.withdraw(conn);
            };
            let answering = async {
                while let Some(answer) = to_answer.recv().await {
                    answer.await;
                }
            };
            tokio::select! {
                biased;
                () = conn.closed() => self.withdraw(conn),
                _ = async { tokio::join!(work, answering) } => conn.close(),
            }
        };
        let writing = async {
            _ = conn.write(writer).await;
            conn.close();
        };
        tokio::join!(reading, writing);
        _ = timeout(LINGER, tokio::io::copy(&mut reader, &mut tokio::io::sink())).await;
    }

    async fn read(
        self: &Arc<Self>,
        conn: &Arc<Connection>,
        stream: &mut (impl AsyncRead + Unpin),
        has_received: &AtomicBool,
        commits: mpsc::UnboundedSender<Task<()>>,
    ) -> io::Result<std::convert::Infallible> {
        let (rooms, mut last_sender) = (Arc::new(Semaphore::new(MAX_IN_FLIGHT)), None);
        loop {
            let length = frame::read_length(stream).await?;
            let room = rooms.clone().acquire_many_owned((length + FRAME_OVERHEAD) as u32).await;
            let room = room.map_err(io::Error::other)?;
            let json = frame::read_json(stream, length, &self.unfinished, conn.remote()).await?;
            has_received.store(true, Relaxed);
            if let Err((refusal, pause)) = self.admit(conn, &json) {
                drop(json);
                conn.refuse(&refusal);
                sleep(pause).await;
                continue;
            }
            match self.handle(InboundFrame { conn: conn.clone(), json, room, _share: None }, &mut last_sender) {
                Ok(Some(Action::Answer(answer))) => _ = commits.send(answer),
                Ok(Some(Action::Route(to))) => self.spawn(self.clone().route(to)),
                Ok(None) => {}
                Err(refusal) => conn.refuse(&refusal),
            }
        }
    }

    /// Renews a client's proof, which also finds a dead connection out, and ends any other connection that stays
    /// silent.
    async fn keep_alive(&self, conn: &Connection, has_received: &AtomicBool) {
        loop {
            sleep(IDLE).await;
            if !self.challenge(conn) && !has_received.swap(false, Relaxed) {
                return;
            }
        }
    }

    pub(super) async fn connect_to_server(self: &Arc<Self>, server: ServerId) -> Opened {
        let open = async {
            let network = self.network.as_ref().ok_or("there is no network")?;
            let stream = network.open(server).await.map_err(|error| error.to_string())?;
            let (conn, serving) = self.attach(Kind::Server(server), stream);
            self.spawn(serving);
            Ok(conn)
        };
        let opened = self.dial(Target::Server(server), open).await;
        opened.map_err(|why| format!("cannot reach the recipient's node: {why}"))
    }

    /// Finds a route for the frames that wait for `to`, until none is left.
    async fn route(self: Arc<Self>, to: Id) {
        while forward::flush(&self, &to, self.find_route(&to).await) {}
    }

    async fn find_route(self: &Arc<Self>, to: &Id) -> Option<Arc<Connection>> {
        let network = self.network.as_ref().filter(|_| to.as_str().parse::<Id>().is_ok())?;
        if network.sightings(to).is_empty() {
            network.search(to).await;
        }
        for provider in network.sightings(to).into_iter().take(MAX_ROUTES) {
            if let Ok(conn) = self.connect_to_server(provider.place).await {
                return Some(conn);
            }
        }
        self.client(to)
    }
}
