//! Shares out the files that the process may open, so that no connection flood on the peer-to-peer ports can take them all.

use crate::limits::OWN_FILES;

/// The files that connections may have together.
fn spare() -> usize {
    #[cfg(unix)]
    if let Some(limit) = rustix::process::getrlimit(rustix::process::Resource::Nofile).current {
        return usize::try_from(limit).unwrap_or(usize::MAX).saturating_sub(OWN_FILES);
    }
    usize::MAX
}

/// The sockets for connections that are not yet peers, or no longer.
pub(crate) fn for_pending() -> usize {
    spare() / 4
}

/// Lowers the number of inbound peers to what there are files for, since all of them may come by TCP.
pub(crate) fn fit_inbound(wanted: usize) -> usize {
    let room = (spare() / 2).max(1);
    if wanted > room {
        let needed = wanted.saturating_mul(2).saturating_add(OWN_FILES);
        tracing::warn!(
            "the limit on open files leaves room for {room} inbound peers, not {wanted}; \
             raise it to {needed} (ulimit -n, LimitNOFILE)"
        );
    }
    wanted.min(room)
}
