//! A post-quantum peer-to-peer full node.
