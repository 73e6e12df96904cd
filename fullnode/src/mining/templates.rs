//! Work for miners outside the node, who need nothing but SHA3.

use std::collections::VecDeque;
use std::sync::Arc;

use animesh_chain::{Imported, SHARE_WINDOW, Template};
use animesh_wire::{Block, Hash, Header, HeaderFields};
use parking_lot::Mutex;

use crate::events::ChainListener;
use crate::limits::MAX_TEMPLATES;

/// The templates that were handed out, oldest first, each under the hash of its unsolved header.
#[derive(Default)]
pub struct WorkTemplates(Mutex<VecDeque<(Hash, Arc<Template>)>>);

impl WorkTemplates {
    pub(super) fn insert(&self, template: Template) -> (Hash, Arc<Template>) {
        let (work, mut templates) = ((Header::new(template.fields).hash(), Arc::new(template)), self.0.lock());
        if templates.len() == MAX_TEMPLATES {
            templates.pop_front();
        }
        templates.push_back(work.clone());
        work
    }

    /// The template with this id, and the header that `nonce` makes of it.
    pub fn solved(&self, id: Hash, nonce: u64) -> Option<(Arc<Template>, Header)> {
        let template = self.0.lock().iter().find(|(known, _)| *known == id)?.1.clone();
        let header = Header::new(HeaderFields { nonce, ..template.fields });
        Some((template, header))
    }
}

impl ChainListener for WorkTemplates {
    /// Forgets the templates that are too old even for a share. They would keep mined transactions in memory.
    fn on_new_head(&self, head: &Header, _: Option<&Block>, _: &Imported) {
        self.0.lock().retain(|(_, template)| template.fields.height.0 + SHARE_WINDOW > head.height.0);
    }
}
