//! An endpoint's tasks, which end when it stops, and the wait for the last of them.

use std::any::Any;
use std::sync::{Arc, OnceLock, Weak};

use animesh_guard::BoxFuture;
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};

/// The endpoint stopped before a job was done.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the node has stopped")]
pub struct Stopped;

/// A shutdown waits until this is dropped. As a struct's last field, it covers the closing of the others.
pub struct ShutdownGuard {
    _resource: Option<Arc<dyn Any + Send + Sync>>,
    _count: watch::Receiver<()>,
}

/// The runtime and the order to stop. Clones share them.
#[derive(Clone)]
pub struct Tasks {
    pub runtime: Handle,
    stopping: watch::Sender<bool>,
    guards: watch::Sender<()>,
    resource: Arc<OnceLock<Weak<dyn Any + Send + Sync>>>,
}

impl Tasks {
    pub(crate) fn new() -> Self {
        let (stopping, guards, resource) = Default::default();
        Self { runtime: Handle::current(), stopping, guards, resource }
    }

    pub fn guard(&self) -> ShutdownGuard {
        ShutdownGuard { _resource: self.resource.get().and_then(Weak::upgrade), _count: self.guards.subscribe() }
    }

    /// Keeps `resource`, such as the lock on a directory, until `on_stop` has run and every later guard is dropped.
    pub fn hold<T: Send + Sync + 'static>(&self, resource: T, on_stop: fn(&T)) {
        let (resource, stopped) = (Arc::new(resource), self.stopped());
        _ = self.resource.set(Arc::downgrade(&resource) as Weak<T>);
        self.spawn_to_end(async move {
            stopped.await;
            on_stop(&resource);
        });
    }

    /// Runs `task` until it ends or the endpoint stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_boxed(Box::pin(task), true);
    }

    /// Runs `task` to its end, which a shutdown waits for.
    pub fn spawn_to_end(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_boxed(Box::pin(task), false);
    }

    /// Not generic, so that Tokio's task code is compiled once and not for each caller.
    fn spawn_boxed(&self, task: BoxFuture<'static, ()>, ends_on_stop: bool) {
        let (guard, stopped) = (self.guard(), self.stopped());
        self.runtime.spawn(async move {
            tokio::select! {
                () = task => {}
                () = stopped, if ends_on_stop => {}
            }
            drop(guard);
        });
    }

    /// Starts `job` on a thread that may wait for the disk. It runs whether or not its result is awaited.
    pub fn blocking<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(
        &self,
        job: F,
    ) -> impl Future<Output = Result<T, Stopped>> + use<T, F> {
        let (guard, (done, result)) = (self.guard(), oneshot::channel());
        self.runtime.spawn_blocking(Box::new(move || {
            let _guard = guard;
            _ = done.send(job());
        }) as Box<dyn FnOnce() + Send>);
        async { result.await.map_err(|_| Stopped) }
    }

    pub fn stop(&self) {
        self.stopping.send_replace(true);
    }

    pub fn is_stopping(&self) -> bool {
        *self.stopping.borrow()
    }

    /// Resolves once the endpoint has been told to stop.
    pub fn stopped(&self) -> impl Future<Output = ()> + Send + use<> {
        let mut stopping = self.stopping.subscribe();
        async move { _ = stopping.wait_for(|&stopping| stopping).await }
    }

    /// Resolves once it has been told to stop, and every task has ended and every guard is dropped.
    pub async fn closed(&self) {
        self.stopped().await;
        self.guards.closed().await;
    }
}
