//! Tests against real databases. Those that need PostgreSQL are ignored unless they are run by
//! `scripts/with-postgres cargo test -p stm-sql -- --include-ignored`.

mod bank;
mod faults;
mod groups;
mod kills;
mod locks;
mod names;
mod proxy;
mod support;
