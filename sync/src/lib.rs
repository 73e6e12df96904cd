//! What to download from whom: headers, bodies, stalls.
