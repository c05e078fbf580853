//! Meetings and joins, on threads and on tasks.

mod calls;
mod channels;
mod crowds;
mod joins;
mod rounds;
mod scene;
mod stress;
