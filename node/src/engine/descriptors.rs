//! Shares out the files that the process may open, so that no crowd on the peer-to-peer ports can take them all.

use super::limits::OWN_FILES;
use crate::Config;

/// The files that connections may have together.
fn spare() -> usize {
    #[cfg(unix)]
    if let Some(limit) = rustix::process::getrlimit(rustix::process::Resource::Nofile).current {
        return usize::try_from(limit).unwrap_or(usize::MAX).saturating_sub(OWN_FILES);
    }
    usize::MAX
}

/// The sockets for connections that are not yet peers, or no longer.
pub(super) fn for_strangers() -> usize {
    spare() / 4
}

/// Lowers the number of inbound peers to what there are files for, since all of them may come by TCP.
pub(super) fn fit_inbound(config: &mut Config) {
    let (wanted, room) = (config.max_inbound, (spare() / 2).max(1));
    if wanted > room {
        let needed = wanted.saturating_mul(2).saturating_add(OWN_FILES);
        tracing::warn!(
            "the limit on open files leaves room for {room} inbound peers, not {wanted}; \
             raise it to {needed} (ulimit -n, LimitNOFILE)"
        );
        config.max_inbound = room;
    }
}
