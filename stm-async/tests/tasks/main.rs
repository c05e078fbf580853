//! Transactions on tasks. Run these with and without the `tokio` feature.

mod cancellation;
mod crowds;
mod executors;
mod faults;
mod meetings;
mod queues;
#[cfg(feature = "tokio")]
mod shutdown;
mod spawning;
mod streams;
mod support;
#[cfg(feature = "tokio")]
mod tokio_feature;
#[cfg(feature = "tokio")]
mod tokio_time;
