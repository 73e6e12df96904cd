//! A service or a forward that lasts as long as a program stays attached to the node, as the commands do.
//!
//! The attachment is a session of substreams, which the node opens, each with a [`Head`]. That is how a command that the
//! node must never run gets its connections, and how files are read and written by their user and not by the node.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use animesh_tunnel::limits::IDLE_TIMEOUT;
use animesh_tunnel::mux::{Role, Session, Substream, UnreadBytes};
use animesh_wire::Hash;
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio::time::sleep;

use super::api::{Exposure, ServiceListener};
use super::forward::Forward;
use super::local::Services;
pub use super::quota::Quota;
use crate::attach::attach;
use crate::card::Card;

/// The least time between two warnings. Those in between are dropped.
const WARNING_GAP: Duration = Duration::from_millis(500);

/// What a substream of an attachment is for, in JSON.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Head {
    /// A connection with another agent.
    Connection {
        /// Its Wish id.
        agent_id: String,
        /// The hash of its key.
        key: Hash,
        /// Whether it has called a service of an agent whose contact it is.
        contact: bool,
    },
    /// Nothing follows: a connection of the forward has failed for this reason.
    Warning(String),
}

/// What lasts as long as the attachment.
pub enum Attached {
    /// An exposed server.
    Exposure(Exposure),
    /// A service whose connections the program answers.
    Listener(ServiceListener),
    /// A forward.
    Forward(Forward),
    /// One connection to this agent.
    Connection(Card, Substream),
}

impl Attached {
    /// Gives the address and the ticket with which to attach. If nobody does, it is dropped.
    pub async fn offer(self, services: &Services) -> io::Result<(SocketAddr, [u8; 32])> {
        let (endpoint, (session, driver)) =
            (services.registry.cx.endpoint.clone(), Session::new(Role::Opener, UnreadBytes::default()));
        let serve = async move |socket: TcpStream| {
            let join = |agent: Card, contact, remote: Substream| match open(
                &session,
                &Head::Connection { agent_id: agent.agent_id(), key: agent.identity(), contact },
            ) {
                Ok(local) => endpoint.spawn(local.splice(remote)),
                Err(why) => remote.reset(&why),
            };
            let serving = async {
                let why = self.serve(&session, join).await;
                // A program waits for a node that stops, and ends with what was ended on purpose.
                if !endpoint.0.tasks.is_stopping() {
                    session.close(&io::Error::other(why));
                }
                std::future::pending().await
            };
            tokio::select! {
                _ = driver.run(socket, IDLE_TIMEOUT, |_, _| {}) => {}
                () = serving => {}
            }
        };
        attach(&services.registry.cx.endpoint, serve).await
    }

    /// Says why it has ended.
    async fn serve(self, session: &Session, join: impl Fn(Card, bool, Substream)) -> &'static str {
        match self {
            Self::Exposure(exposure) => exposure.withdrawn().await,
            Self::Listener(mut listener) => {
                while let Some((caller, substream)) = listener.accept().await {
                    let is_contact = listener.is_contact(&caller);
                    join(caller, is_contact, substream);
                }
            }
            Self::Forward(forward) => {
                let mut errors = forward.port().last_error.subscribe();
                let warning = async {
                    while errors.changed().await.is_ok() {
                        _ = open(session, &Head::Warning(errors.borrow_and_update().clone().unwrap_or_default()));
                        sleep(WARNING_GAP).await;
                    }
                };
                tokio::select! {
                    () = forward.port().closed() => {}
                    () = warning => {}
                }
                return "the forward was closed";
            }
            Self::Connection(agent, substream) => {
                join(agent, false, substream);
                std::future::pending::<()>().await;
            }
        }
        "the service or its agent was removed"
    }
}

fn open(session: &Session, head: &Head) -> io::Result<Substream> {
    session.open(serde_json::to_vec(head)?)
}
