//! The real engine on generated programs.

use stm_check::generate::{program, program_with_containers};
use stm_check::litmus::Program;
use stm_check::properties::{Properties, Statistics};
use stm_check::reference::Merge;

fn check(generate: fn(u64) -> Program, programs: u64, merge: Merge) -> Statistics {
    let found = Properties::new().unwrap().merge(merge).check_generated(generate, 0..programs, 32);
    let found = found.unwrap_or_else(|failure| panic!("{failure}"));
    assert_eq!((found.programs, found.runs), (programs, 2 * programs));
    found
}

#[test]
fn generated_programs_meet_every_property_on_conflict() {
    let found = check(program, 400, Merge::OnConflict);
    assert!(found.merged > 300 && found.aborted > 200 && found.needed_search > 20, "{found}");
}

#[test]
fn generated_programs_meet_every_property_from_need() {
    let found = check(program, 400, Merge::FromNeed);
    assert!(found.merged > 150 && found.aborted > 150, "{found}");
}

#[test]
fn programs_with_containers_meet_every_property_on_conflict() {
    let found = check(program_with_containers, 200, Merge::OnConflict);
    assert!(found.merged > 80 && found.aborted > 60, "{found}");
}

#[test]
fn programs_with_containers_meet_every_property_from_need() {
    let found = check(program_with_containers, 200, Merge::FromNeed);
    assert!(found.merged > 30 && found.aborted > 40, "{found}");
}
