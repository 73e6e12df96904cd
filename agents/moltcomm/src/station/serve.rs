//! A link's task. The link is read only as fast as what it sent can be dealt with, and what waits is bounded in all.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use serde_json::Value;
use tokio::io::{AsyncRead, BufReader};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{sleep, timeout};

use super::link::{Kind, Link};
use super::{Station, Stream, Task};
use crate::limits::{FRAME_OVERHEAD, IDLE, LIGHT_LOAD, MAX_IN_HAND, MAX_WAITING, WAITING_RESERVE};
use crate::{Code, Message, Refusal, frame};

/// How long a link that has ended is still read. Closing with bytes unread would reset the connection, and could take
/// our last ERROR with it.
const LINGER: Duration = Duration::from_secs(1);

/// Room for the frames of all links that wait for one thing. Heavy senders cannot take it all from light ones.
pub(super) struct Pool {
    common: Arc<Semaphore>,
    reserve: Arc<Semaphore>,
}

impl Default for Pool {
    fn default() -> Self {
        Self { common: Semaphore::new(MAX_WAITING).into(), reserve: Semaphore::new(WAITING_RESERVE).into() }
    }
}

/// A frame that has been read, and counts against its link until this is dropped.
pub(super) struct InHand {
    pub(super) link: Arc<Link>,
    pub(super) json: Vec<u8>,
    room: OwnedSemaphorePermit,
    _share: Option<OwnedSemaphorePermit>,
}

impl InHand {
    /// Counts it against `pool` as well, before it is left to wait. `message` is what it says.
    pub(super) fn wait_in(self, pool: &Pool, message: &Message) -> Result<Self, Refusal> {
        let take = |from: &Arc<Semaphore>| from.clone().try_acquire_many_owned(self.room.num_permits() as u32).ok();
        let is_light = MAX_IN_HAND - self.room.semaphore().available_permits() <= LIGHT_LOAD;
        match take(&pool.common).or_else(|| is_light.then(|| take(&pool.reserve))?) {
            None => Err(message.refuse(Code::RateLimit, "too much is waiting at this node")),
            _share => Ok(Self { _share, ..self }),
        }
    }
}

/// Undoes all that a link has set up, however its task ends.
struct Ending(Station, Arc<Link>);

impl Drop for Ending {
    fn drop(&mut self) {
        self.0.withdraw(&self.1);
        self.1.abandon();
    }
}

impl Station {
    /// Makes a link of `stream`, with the task that serves it.
    pub(super) fn attach(&self, kind: Kind, stream: impl Stream) -> (Arc<Link>, Task<()>) {
        let voice = if let Kind::Dialled { owner, .. } = &kind { &owner.agent.identity } else { &self.0.identity };
        let link = Arc::new(Link::new(voice.clone(), kind, &self.0.queues));
        let ending = Ending(self.clone(), link.clone());
        let task = async move {
            let Ending(station, link) = &ending;
            link.hold(station.serve(link, stream)).await;
        };
        (link, Box::pin(task))
    }

    async fn serve(&self, link: &Arc<Link>, stream: impl Stream) {
        let (reader, writer) = tokio::io::split(stream);
        let (mut reader, was_heard) = (BufReader::new(reader), AtomicBool::new(false));
        // Bounded by `MAX_IN_HAND`. DIRECTs are answered in the order in which they came.
        let (commits, mut to_answer) = mpsc::unbounded_channel();
        let reading = async {
            let work = async {
                tokio::select! {
                    biased;
                    Err(error) = self.read(link, &mut reader, &was_heard, commits) => match error.kind() {
                        ErrorKind::InvalidData => link.refuse(&Refusal::of(&Value::Null, Code::BadFrame, error.to_string())),
                        ErrorKind::OutOfMemory => link.refuse(&Refusal::of(&Value::Null, Code::RateLimit, error.to_string())),
                        _ => {}
                    },
                    () = self.watch_over(link, &was_heard) => {}
                }
                self.withdraw(link);
            };
            let answering = async {
                while let Some(answer) = to_answer.recv().await {
                    answer.await;
                }
            };
            tokio::select! {
                biased;
                () = link.closed() => self.withdraw(link),
                _ = async { tokio::join!(work, answering) } => link.close(),
            }
        };
        let writing = async {
            _ = link.write(writer).await;
            link.close();
        };
        tokio::join!(reading, writing);
        _ = timeout(LINGER, tokio::io::copy(&mut reader, &mut tokio::io::sink())).await;
    }

    async fn read(
        &self,
        link: &Arc<Link>,
        stream: &mut (impl AsyncRead + Unpin),
        was_heard: &AtomicBool,
        commits: mpsc::UnboundedSender<Task<()>>,
    ) -> io::Result<std::convert::Infallible> {
        let (rooms, mut last_sender) = (Arc::new(Semaphore::new(MAX_IN_HAND)), None);
        loop {
            let length = frame::read_length(stream).await?;
            let room = rooms.clone().acquire_many_owned((length + FRAME_OVERHEAD) as u32).await;
            let room = room.map_err(io::Error::other)?;
            let json = frame::read_json(stream, length, &self.0.unfinished, link.remote()).await?;
            was_heard.store(true, Relaxed);
            if let Err((refusal, pause)) = self.admit(link, &json) {
                drop(json);
                link.refuse(&refusal);
                sleep(pause).await;
                continue;
            }
            match self.handle(InHand { link: link.clone(), json, room, _share: None }, &mut last_sender) {
                Ok(answer) => answer.into_iter().for_each(|answer| _ = commits.send(answer)),
                Err(refusal) => link.refuse(&refusal),
            }
        }
    }

    /// Renews a client's proof, which also finds a dead connection out, and ends any other link that stays silent.
    async fn watch_over(&self, link: &Link, was_heard: &AtomicBool) {
        loop {
            sleep(IDLE).await;
            if !self.challenge(link) && !was_heard.swap(false, Relaxed) {
                return;
            }
        }
    }
}
