//! A link's task. The link is read only as fast as what it sent can be dealt with, and what waits is bounded in all.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::io::{AsyncRead, BufReader};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};

use super::forward;
use super::handle::Action;
use super::link::{Kind, Link};
use super::network::{Place, Stream, Task};
use super::pending::InHand;
use super::state::{Opened, State, Target};
use crate::limits::{FRAME_OVERHEAD, IDLE, MAX_IN_HAND, MAX_PLACES};
use crate::{Code, Id, Refusal, frame};

/// How long a link that has ended is still read. Closing with bytes unread would reset the connection, and could take
/// our last ERROR with it.
const LINGER: Duration = Duration::from_secs(1);

/// Undoes all that a link has set up, however its task ends.
struct Ending(Arc<State>, Arc<Link>);

impl Drop for Ending {
    fn drop(&mut self) {
        self.0.withdraw(&self.1);
        self.1.abandon();
    }
}

impl State {
    /// Makes a link of `stream`, with the task that serves it.
    pub(super) fn attach(self: &Arc<Self>, kind: Kind, stream: impl Stream) -> (Arc<Link>, Task<()>) {
        let voice = if let Kind::Dialled { owner, .. } = &kind { &owner.agent.identity } else { &self.identity };
        let link = Arc::new(Link::new(voice.clone(), kind, &self.queues));
        let ending = Ending(self.clone(), link.clone());
        let task = async move {
            let Ending(station, link) = &ending;
            link.hold(station.serve(link, stream)).await;
        };
        (link, Box::pin(task))
    }

    async fn serve(self: &Arc<Self>, link: &Arc<Link>, stream: impl Stream) {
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
        self: &Arc<Self>,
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
            let json = frame::read_json(stream, length, &self.unfinished, link.remote()).await?;
            was_heard.store(true, Relaxed);
            if let Err((refusal, pause)) = self.admit(link, &json) {
                drop(json);
                link.refuse(&refusal);
                sleep(pause).await;
                continue;
            }
            match self.handle(InHand { link: link.clone(), json, room, _share: None }, &mut last_sender) {
                Ok(Some(Action::Answer(answer))) => _ = commits.send(answer),
                Ok(Some(Action::Route(to))) => self.spawn(self.clone().route(to)),
                Ok(None) => {}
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

    pub(super) async fn link_to_station(self: &Arc<Self>, place: Place) -> Opened {
        let open = async {
            let network = self.network.as_ref().ok_or("there is no network")?;
            let stream = network.open(place).await.map_err(|error| error.to_string())?;
            let (link, serving) = self.attach(Kind::Station(place), stream);
            self.spawn(serving);
            Ok(link)
        };
        let opened = self.dial(Target::Station(place), open).await;
        opened.map_err(|why| format!("cannot reach the recipient's node: {why}"))
    }

    /// Finds a route for the frames that wait for `to`, until none is left.
    async fn route(self: Arc<Self>, to: Id) {
        while forward::flush(&self, &to, self.way_to(&to).await) {}
    }

    async fn way_to(self: &Arc<Self>, to: &Id) -> Option<Arc<Link>> {
        let network = self.network.as_ref().filter(|_| to.as_str().parse::<Id>().is_ok())?;
        if network.sightings(to).is_empty() {
            network.search(to).await;
        }
        for sighting in network.sightings(to).into_iter().take(MAX_PLACES) {
            if let Ok(link) = self.link_to_station(sighting.place).await {
                return Some(link);
            }
        }
        self.client(to)
    }
}
