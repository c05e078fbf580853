//! The engine's promises, each on threads, on tasks and on a mix.

mod actions;
mod crowds;
mod diagnostics;
mod exceptions;
mod faults;
mod forks;
mod groups;
mod hostages;
mod meetings;
mod memory;
mod misuse;
mod options;
mod rest;
mod sizes;
mod starvation;
mod steps;
mod wakers;
