//! Whom to dial: seed sources, the address book, diversity, backoff.
