//! Keeps the roster and the directory in step, in both directions.

use std::collections::BTreeMap;
use std::sync::Arc;

use tracing::{debug, warn};

use crate::context::HostContext;
use crate::directory::Entry;
use crate::roster::Contact;

/// Lists the roster's agents, and withdraws those that are removed.
pub(crate) async fn list_roster(cx: Arc<HostContext>) {
    let HostContext { overlay, roster, .. } = &*cx;
    // Each listed agent's identity, and the date of its card.
    let (mut changes, mut listed) = (roster.changes(), BTreeMap::new());
    loop {
        let agents = roster.all().into_iter().filter(|agent| agent.is_listed);
        let agents = BTreeMap::from_iter(agents.map(|agent| (agent.card().identity(), agent)));
        let gone = listed.extract_if(.., |identity, _| !agents.contains_key(identity));
        for (identity, _) in gone {
            overlay.unlist_hosted(identity);
        }
        for (identity, agent) in agents {
            if listed.get(&identity) != Some(&agent.card().issued()) {
                match overlay.list_hosted(agent.key.clone()) {
                    Ok(()) => _ = listed.insert(identity, agent.card().issued()),
                    Err(why) => warn!("{} is not listed: {why}", agent.card().name()),
                }
            }
        }
        if changes.changed().await.is_err() {
            return;
        }
    }
}

/// An agent of 0.1.0 has its extension in memory from the start, and in its file once this has run.
pub(crate) async fn store_extensions(cx: Arc<HostContext>) {
    for agent in cx.roster.all().into_iter().filter(|agent| !agent.is_extension_stored) {
        if let Err(error) = cx.with_roster(move |roster| roster.store_extension(agent.card().name())).await {
            return debug!("a card's extension is signed again at the next start: {error}");
        }
    }
}

/// A contact that rotates its keys shows its new card in the directory, under the ML-DSA key that was trusted.
pub(crate) async fn follow_rotations(cx: Arc<HostContext>) {
    let HostContext { overlay, roster, .. } = &*cx;
    let mut changes = overlay.changes();
    while changes.changed().await.is_ok() {
        for Contact { card: known, .. } in roster.all_contacts() {
            for listing in overlay.lookup(&known.mxp_id().to_string()) {
                if let Entry::Hosted(card) = listing.entry
                    && card.identity() == known.identity()
                    && card.issued() > known.issued()
                    && let Err(error) = cx.with_roster(move |roster| roster.renew(&card)).await
                {
                    warn!("a contact's new card is not kept: {error}");
                }
            }
        }
        // The directory may change many times a second.
        tokio::time::sleep(std::time::Duration::from_millis(250)).await;
    }
}
