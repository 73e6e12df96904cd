//! The methods of services and files. `as` and `from` are agents of the node, and times are in milliseconds.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use animesh_host::services::{ForwardStatus, ServiceInfo, ServiceStatus, Transfer};
use animesh_wire::Hash;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::method::methods;
use super::values::{Hex, Ticket};

methods! {
    /// Offers an HTTP or a TCP server under an agent's name, or with `attach` alone the attached program itself
    Token "service.expose" ExposeService {
        actor as "as": String, name: String, http: Option<String>, tcp: Option<String>, allow: Option<Vec<String>>,
        public: Option<bool>, keep: Option<bool>, timeout: Option<u64>, attach: Option<bool>
    } -> WithTicket<ServiceStatus>;
    /// Withdraws a service, and ends its connections
    Token "service.remove" RemoveService { actor as "as": String, name: String } -> bool;
    /// Opens a local port that leads to another agent's service
    Token "service.forward" ForwardService {
        actor as "as": String, to: String, name: String, listen: Option<SocketAddr>, hosts: Option<Vec<String>>,
        attach: Option<bool>
    } -> WithTicket<ForwardStatus>;
    /// Closes such a port, and its connections
    Token "service.closeForward" CloseForward { listen: SocketAddr } -> ForwardStatus;
    /// What the node exposes and forwards
    Token "service.list" ListServices {} -> LocalServices;
    /// The services of another agent that this one may call
    Token "service.find" FindServices { actor as "as": String, to: String } -> Vec<ServiceInfo>;
    /// Sends one HTTP request to a service, and gives its whole response
    Token "service.fetch" FetchService {
        actor as "as": String, to: String, name: String, path: Option<String>, method: Option<String>,
        headers: Option<BTreeMap<String, String>>, body: Option<String>, timeout: Option<u64>
    } -> FetchedResponse;
    /// An attachment that carries one connection to a service
    Token "service.connect" ConnectService { actor as "as": String, to: String, name: String } -> WithTicket<Callee>;

    /// Sends a file or a folder that the node can read, and returns once it has arrived
    Token "file.send" SendFile { from: String, to: String, path: PathBuf } -> Transfer;
    /// Receives one transfer into a folder of the node's, waiting `wait` ms for it to begin
    Token "file.receive" ReceiveFile { actor as "as": String, dir: PathBuf, wait: Option<u64> } -> Option<ReceivedFile>;
    /// An attachment on which a program sends a file itself
    Token "file.connect" ConnectFiles { from: String, to: String } -> WithTicket<Callee>;
    /// An attachment on which a program receives files itself
    Token "file.listen" ListenForFiles { actor as "as": String } -> WithTicket<ServiceStatus>;
}

/// A result that lasts as long as its attachment, if it has one.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct WithTicket<T> {
    #[serde(flatten)]
    pub status: T,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attach: Option<Ticket>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct LocalServices {
    pub exposed: Vec<ServiceStatus>,
    pub forwards: Vec<ForwardStatus>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Callee {
    pub agent_id: String,
    pub key: Hash,
    pub service: ServiceInfo,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct FetchedResponse {
    /// The hash of the key of the agent that has answered.
    pub key: Hash,
    pub status: u16,
    /// By their names in lower case. Repeated ones are joined with commas.
    pub headers: BTreeMap<String, String>,
    /// The body, if it is UTF-8.
    pub text: Option<String>,
    /// The body, if it is not.
    pub data: Option<Hex>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ReceivedFile {
    /// The sender's Wish id.
    pub from: String,
    /// The hash of its key.
    pub key: Hash,
    pub path: PathBuf,
    #[serde(flatten)]
    pub transfer: Transfer,
}
