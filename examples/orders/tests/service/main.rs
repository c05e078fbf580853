//! Every test of the service, for both versions. `Server::stop` fails if memory and the database differ.
//! Those on PostgreSQL are ignored unless they are run by `scripts/with-postgres` with `--include-ignored`.

mod failures;
mod load;
#[cfg(unix)]
mod process;
mod shutdown;
mod support;
