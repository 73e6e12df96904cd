//! The methods of the node itself: its peers, subscriptions, dashboard and OpenRPC document.

use animesh_fullnode::Status;
use animesh_p2p::PeerStatus;
use animesh_seeds::{Ban, Seed};
use animesh_wire::PeerAddr;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::method::methods;
use super::values::JsonObject;
use super::values::Lazy;

methods! {
    /// The node's id, network, listeners, head and traffic
    Open "p2p.getStatus" GetStatus {} -> Status;
    /// The connected peers
    Open "p2p.listPeers" ListPeers {} -> Vec<PeerStatus>;
    /// The node ids and addresses that are refused
    Open "p2p.getBans" GetBans {} -> Vec<Ban>;
    /// The full nodes that this one knows of
    Token "p2p.getAddressBook" GetAddressBook {} -> Vec<Seed>;
    /// Keeps an address connected until the node stops
    Token "p2p.addPeer" AddPeer { addr: PeerAddr } -> bool;
    /// Drops a peer, by id or address, and says whether it was connected or being dialled
    Token "p2p.removePeer" RemovePeer { peer as "nodeId": String } -> bool;
    /// Refuses a node id or an IP address, for a time or for good
    Token "p2p.banPeer" BanPeer { target as "nodeId": String, seconds: Option<u64> } -> bool;
    /// Lifts a ban, and says whether there was one
    Token "p2p.unbanPeer" UnbanPeer { target as "nodeId": String } -> bool;

    /// Starts a subscription on /ws and gives its id; ["mail", agent, after], ["room", agent, after, name] and ["topic", name] need the token
    Open "subscribe" Subscribe {
        topic: Feed, agent: Lazy<Option<String>>, after: Lazy<Option<u64>>, name: Lazy<Option<String>>,
        unsigned: Lazy<Option<bool>>, with_run as "withRun": Lazy<Option<bool>>
    } -> String;
    /// Ends a subscription, and says whether there was one
    Open "unsubscribe" Unsubscribe { subscription: String } -> bool;
    /// This document
    Open "rpc.discover" Discover {} -> JsonObject;
    /// All that the dashboard draws; its shape may change between releases
    Open "dashboard.getView" GetDashboardView {} -> JsonObject;
}

/// What can be subscribed to.
#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Feed {
    NewHeads,
    PendingTxs,
    Shares,
    Peers,
    Mail,
    Topic,
    Room,
}
