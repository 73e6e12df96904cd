//! What is valid: rules, ledger, pools, mining and the store.
