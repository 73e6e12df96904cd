//! Work for miners outside the node, who need nothing but SHA3.

use std::collections::VecDeque;
use std::sync::Arc;

use animesh_chain::{SHARE_WINDOW, Template};
use animesh_wire::{Address, Hash, Header, HeaderFields, Height};
use parking_lot::Mutex;

use super::limits::MAX_HANDOUTS;
use super::mining::random_nonce;
use super::{Engine, unix_ms};
use crate::Error;

/// The templates that were handed out, oldest first, each under the hash of its unsolved header.
#[derive(Default)]
pub(super) struct Handouts(Mutex<VecDeque<(Hash, Arc<Template>)>>);

impl Handouts {
    /// Forgets the templates that are too old even for a share. They would keep mined transactions in memory.
    pub(super) fn follow(&self, tip: Height) {
        self.0.lock().retain(|(_, template)| template.fields.height.0 + SHARE_WINDOW > tip.0);
    }
}

impl Engine {
    /// A fresh template, whose nonce is a good one to start from, and its id.
    pub(crate) fn hand_out_work(&self, coinbase: Address) -> (Hash, Arc<Template>) {
        let mut template = self.chain.template(coinbase, unix_ms());
        template.fields.nonce = random_nonce();
        let handout = (Header::new(template.fields).hash(), Arc::new(template));
        let mut handouts = self.outside_work.0.lock();
        if handouts.len() == MAX_HANDOUTS {
            handouts.pop_front();
        }
        handouts.push_back(handout.clone());
        handout
    }

    /// The template with this id, and the header that `nonce` makes of it.
    pub(crate) fn solved_work(&self, id: Hash, nonce: u64) -> Option<(Arc<Template>, Header)> {
        let template = self.outside_work.0.lock().iter().find(|(known, _)| *known == id)?.1.clone();
        let header = Header::new(HeaderFields { nonce, ..template.fields });
        Some((template, header))
    }

    /// Imports a solved template, and says whether it is the new head.
    pub(crate) fn accept_work(self: &Arc<Self>, template: &Template, header: Header) -> Result<bool, Error> {
        self.import_own(Vec::from_iter(template.seal(header)))
    }
}
