//! The threads that check signatures: one per core, shared by every node in the process.
//!
//! The queues have no bound of their own. Each caller has one, in bytes: gossip's credits, sync's window, and the RPC
//! server's calls in flight.

use std::collections::VecDeque;
use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Once;

use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

type Job = Box<dyn FnOnce() + Send>;

/// Which jobs go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// What a new block waits for.
    Urgent,
    /// Everything else, in order of arrival.
    Normal,
}

static QUEUES: Mutex<[VecDeque<Job>; 2]> = Mutex::new([VecDeque::new(), VecDeque::new()]);
static WORK: Condvar = Condvar::new();

/// Runs `job` on a worker.
pub fn spawn(priority: Priority, job: impl FnOnce() + Send + 'static) {
    static START: Once = Once::new();
    START.call_once(|| {
        for _ in 0..std::thread::available_parallelism().map_or(1, NonZero::get) {
            std::thread::Builder::new().name("animesh-worker".into()).spawn(work).expect("a thread can be started");
        }
    });
    let job = Box::new(job);
    QUEUES.lock()[priority as usize].push_back(job);
    WORK.notify_one();
}

/// Runs `job` on a worker and waits for its result.
pub async fn run<T: Send + 'static>(priority: Priority, job: impl FnOnce() -> T + Send + 'static) -> T {
    let (done, result) = oneshot::channel();
    spawn(priority, move || _ = done.send(job()));
    result.await.expect("the job does not panic")
}

/// Runs `job` here. `None` if it panics, which the panic hook has then reported.
///
/// Whoever holds capacity for a job wraps it in this, so that the capacity is returned either way.
pub fn catch_panic<T>(job: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(job)).ok()
}

fn work() {
    let mut queues = QUEUES.lock();
    loop {
        match queues.iter_mut().find_map(VecDeque::pop_front) {
            Some(job) => _ = parking_lot::MutexGuard::unlocked(&mut queues, || catch_panic(job)),
            None => WORK.wait(&mut queues),
        }
    }
}
