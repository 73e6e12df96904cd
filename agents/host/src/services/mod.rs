//! Services: local servers that agents offer each other, and file transfer.
//!
//! A caller opens one circuit to a service and proves its agent's key on it. All its connections to that service are
//! then substreams of the circuit. What runs on them is in `animesh-tunnel`.

mod answering;
mod api;
pub mod attached;
mod forward;
mod info;
mod local;
mod quota;
mod registry;
mod remote;
mod service;
mod store;
mod wire;

pub use animesh_tunnel::a2a::Skill;
pub use animesh_tunnel::files::Transfer;
pub use animesh_tunnel::mux::Substream;

pub use self::api::{Exposure, FileReceiver, ServiceListener};
pub use self::forward::{Forward, ForwardStatus};
pub use self::info::{ServiceInfo, ServiceKind, check_name};
pub use self::local::Services;
pub use self::remote::RemoteService;
pub use self::service::{Access, Server, ServiceStatus};
pub(crate) use self::store::check;
#[doc(hidden)]
pub use self::wire::{read_answer, read_request, request};
