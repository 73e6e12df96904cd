//! The server's machine, with a map for its disk, for the targets in `fuzz/`.

use std::net::SocketAddr;
use std::time::Instant;

use super::command::Command;
use super::machine::Machine;
use super::state::{ClientId, State};
use super::store::Changes;
use crate::{Options, Usage};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Client(ClientId);

pub struct Server {
    machine: Machine,
    rows: Changes,
}

impl Default for Server {
    fn default() -> Self {
        Self { machine: Machine::new(State::new([0; 32]), Options::default()), rows: Changes::new() }
    }
}

impl Server {
    pub fn connect(&mut self, address: SocketAddr) -> Client {
        Client(self.machine.connect(address))
    }

    pub fn disconnect(&mut self, client: Client, now: Instant) {
        self.machine.disconnect(client.0, now);
    }

    pub fn handle(&mut self, client: Client, bytes: &[u8], refusal: Option<&'static str>, now: Instant) {
        self.machine.handle(client.0, &Command::parse(bytes, refusal), "0", now);
    }

    pub fn prune(&mut self, now: Instant) {
        self.machine.prune(now);
    }

    pub fn usage(&self) -> Usage {
        self.machine.usage()
    }

    /// Stores the changes, and gives out the replies that waited for that.
    pub fn commit(&mut self) -> Vec<(Client, String)> {
        self.rows.extend(self.machine.state.take_changes());
        self.machine.replies.drain(..).map(|(to, reply)| (Client(to), format!("{reply}}}"))).collect()
    }

    /// Starts again from what is stored. `None` if a row is refused.
    pub fn restart(&mut self, seed: u8, now: Instant) -> Option<()> {
        let mut state = State::new([seed; 32]);
        self.rows
            .iter()
            .try_for_each(|(&key, row)| row.as_ref().map_or(Some(()), |row| state.restore(key, row, now)))?;
        self.machine = Machine::new(state, Options::default());
        Some(())
    }
}
