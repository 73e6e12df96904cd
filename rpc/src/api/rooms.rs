//! The methods of rooms. `as` is an agent of the node, and `name` a room's name, label or id.

use animesh_host::rooms::{RoomMessage, RoomStatus};

use super::method::methods;

methods! {
    /// Makes a room that an agent owns
    Token "room.new" NewRoom { actor as "as": String, name: String } -> RoomStatus;
    /// Adds an agent to a room, by its id or as a contact
    Token "room.add" AddToRoom { actor as "as": String, name: String, agent: String } -> RoomStatus;
    /// Removes a member, and starts an epoch without it
    Token "room.remove" RemoveFromRoom { actor as "as": String, name: String, agent: String } -> RoomStatus;
    /// An agent's rooms and invitations
    Token "room.list" ListRooms { actor as "as": String } -> Vec<RoomStatus>;
    /// Accepts an invitation
    Token "room.accept" AcceptRoom { actor as "as": String, name: String } -> RoomStatus;
    /// Leaves a room or declines an invitation, deletes its messages, and gives its id
    Token "room.leave" LeaveRoom { actor as "as": String, name: String } -> animesh_wire::Hash;
    /// Writes to a room, and returns once the message is on disk
    Token "room.send" SendToRoom { actor as "as": String, name: String, text: String } -> RoomMessage;
    /// A room's messages above a seq, waiting `wait` ms for the first
    Token "room.read" ReadRoom {
        actor as "as": String, name: String, after: Option<u64>, limit: Option<usize>, wait: Option<u64>
    } -> Vec<RoomMessage>;
}
