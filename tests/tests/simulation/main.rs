//! The promises of progress, in virtual time. See `docs/internals/simulator.md`.

mod collapse;
mod crowds;
mod diagnostics;
mod hostages;
mod lines;
mod loads;
mod meetings;
mod parts;
mod preference;
mod programs;
mod resources;
mod services;
mod simulator;
mod spinning;
mod starvation;
