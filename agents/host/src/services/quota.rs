//! A bound on what each caller has open, and on what all have.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use parking_lot::Mutex;

/// Counts what is open, by caller. Past a limit the newest is refused, since the others may be long streams.
#[derive(Clone)]
pub struct Quota {
    limits: [usize; 2],
    open: Arc<Mutex<Open>>,
}

#[derive(Debug, Default, PartialEq)]
struct Open {
    by_caller: HashMap<[u8; 32], usize>,
    total: usize,
}

/// Dropping it gives its place back.
pub struct QuotaPermit(Quota, [u8; 32]);

impl Quota {
    /// Up to `each` for one caller, and `total` for all.
    pub fn new(each: usize, total: usize) -> Self {
        Self { limits: [each, total], open: Arc::default() }
    }

    /// A place for `caller`, or the words for its refusal.
    pub fn acquire(&self, caller: [u8; 32]) -> io::Result<QuotaPermit> {
        let (Open { by_caller, total }, [each, most]) = (&mut *self.open.lock(), self.limits);
        let why = match by_caller.get(&caller) {
            Some(&open) if open >= each => format!("the service takes up to {each} connections from one caller"),
            _ if *total >= most => format!("the service is busy: it has {most} connections, which is the limit"),
            _ => {
                *by_caller.entry(caller).or_default() += 1;
                *total += 1;
                return Ok(QuotaPermit(self.clone(), caller));
            }
        };
        Err(io::Error::new(ErrorKind::ConnectionRefused, why))
    }
}

impl Drop for QuotaPermit {
    fn drop(&mut self) {
        let Open { by_caller, total } = &mut *self.0.open.lock();
        *total -= 1;
        if let Some(open) = by_caller.remove(&self.1).filter(|&open| open > 1) {
            by_caller.insert(self.1, open - 1);
        }
    }
}

#[test]
fn a_caller_has_its_share_and_gets_it_back() {
    let quota = Quota::new(2, 3);
    let permits = [1, 1, 1, 2, 3].map(|caller| quota.acquire([caller; 32]).ok());
    assert_eq!(permits.each_ref().map(Option::is_some), [true, true, false, true, false]);
    drop(permits);
    assert_eq!(*quota.open.lock(), Default::default());
}
