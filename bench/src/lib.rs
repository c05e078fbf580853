//! What the two programs share: `stm-bench` times workloads, and `count` runs them under callgrind.

pub mod cell;
pub mod costs;
pub mod servers;
