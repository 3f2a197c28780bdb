//! The certificate, handed points that are wrong by a known amount.
