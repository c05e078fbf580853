//! Runnable models of neighbouring designs, on the shared [`explorer`](crate::explorer).

pub mod algorithms;
pub mod atccs;
pub mod handshake;
pub mod preference;
