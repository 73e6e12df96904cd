//! Who is sent what: mesh, announce and pull, scores, credits.
