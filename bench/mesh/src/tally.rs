//! Which node has had which object, and how long it took.
//!
//! A delivery is an object that a node other than its publisher has validated and admitted, or a message that it
//! has received. Each counts once.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use animesh_wire::Hash;
use parking_lot::Mutex;

/// How long deliveries may stand still before the rest count as lost. gossipsub repairs gaps once a second.
const TIMEOUT: Duration = Duration::from_millis(2500);

#[derive(Default)]
pub struct Tally(Mutex<State>);

#[derive(Default)]
struct State {
    published: HashMap<Hash, Publication>,
    latencies_ms: Vec<f64>,
}

struct Publication {
    at: Instant,
    held_by: Vec<bool>,
}

impl Tally {
    pub fn published(&self, id: Hash, origin: usize, nodes: usize) {
        let held_by = (0..nodes).map(|node| node == origin).collect();
        self.0.lock().published.insert(id, Publication { at: Instant::now(), held_by });
    }

    pub fn delivered(&self, id: Hash, node: usize) {
        let state = &mut *self.0.lock();
        if let Some(publication) = state.published.get_mut(&id)
            && !std::mem::replace(&mut publication.held_by[node], true)
        {
            state.latencies_ms.push(publication.at.elapsed().as_secs_f64() * 1e3);
        }
    }

    pub fn count(&self) -> usize {
        self.0.lock().latencies_ms.len()
    }

    /// Waits for `count` deliveries in all, and says whether they came.
    pub async fn reaches(&self, count: usize) -> bool {
        let (mut before, mut moved) = (0, Instant::now());
        loop {
            match self.count() {
                now if now >= count => return true,
                now if now > before => (before, moved) = (now, Instant::now()),
                _ if moved.elapsed() > TIMEOUT => return false,
                _ => {}
            }
            tokio::time::sleep(Duration::from_millis(3)).await;
        }
    }

    /// Starts afresh, and returns each delivery's latency, ascending.
    pub fn take(&self) -> Vec<f64> {
        let mut latencies = std::mem::take(&mut *self.0.lock()).latencies_ms;
        latencies.sort_by(f64::total_cmp);
        latencies
    }
}
