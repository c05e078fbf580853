//! The published results about the algorithm models, and models of a user's own.

use std::collections::BTreeMap;

use stm_check::history::{Value, VarId};
use stm_check::models::algorithms::{
    Algorithm, Capr, Census, Haskell, LazyEager, Refusal, Tl2, Workload, enumerate,
};

const INCREMENTS: &[&str] = &["r(x) w(x)", "r(x) w(x)"];
const TORN_READ: &[&str] = &["w(x) w(y)", "r(x) r(y)"];

fn workload(texts: &[&str]) -> Workload {
    Workload::new(texts).unwrap()
}

fn census(algorithm: impl Algorithm, workload: &Workload) -> Census {
    enumerate(algorithm, workload, 1_000_000).unwrap()
}

fn assert_always_opaque(algorithm: impl Algorithm) {
    for workload in [
        workload(INCREMENTS),
        workload(TORN_READ),
        workload(&["r(y) w(x)", "r(x) w(y)"]),
        workload(&["w(z) r(z) r(x) w(x) r(y) r(x) r(z)", "w(y) r(z) w(x)"]),
        workload(&["w(x)", "w(y)", "r(x) r(y)"]).restarts(1),
        workload(&["r(x) w(x)", "r(x) w(x)", "r(x) w(x)"]).restarts(0),
    ] {
        let census = census(algorithm.clone(), &workload);
        assert!(census.histories >= 70, "{census}");
        assert_eq!(census.not_opaque.count + census.undecided + census.stuck, 0, "{census}");
    }
}

#[test]
fn eager_detection_has_the_published_state_space() {
    let census = census(LazyEager::default(), &workload(INCREMENTS).restarts(0));
    assert_eq!((census.states, census.histories), (231, 70));
}

#[test]
fn eager_detection_is_opaque() {
    assert_always_opaque(LazyEager::default());
}

#[test]
fn haskell_lets_a_doomed_attempt_see_two_states() {
    let census = census(Haskell::default(), &workload(TORN_READ));
    // The writer's commit falls between the reads, and 5 choose 2 orders lead up to it.
    assert_eq!((census.not_opaque.count, census.not_conflict_opaque.count), (10, 10));
    assert_eq!(census.not_strictly_serializable.count, 0);
    let witness = census.not_opaque.witness.unwrap().0.to_string();
    assert!(witness.ends_with("c1 r2(y,2) a2 begin3 r3(x,1) r3(y,2) c3"), "{witness}");
}

#[test]
fn validating_each_read_cures_haskell() {
    assert_always_opaque(Haskell::validating_reads());
}

#[test]
fn tl2_is_opaque() {
    assert_always_opaque(Tl2::default());
}

#[test]
fn tl2_with_the_listed_comparison_loses_updates() {
    assert!(census(Tl2::reversed(), &workload(INCREMENTS)).not_strictly_serializable.count > 0);
}

#[test]
fn capr_is_opaque() {
    assert_always_opaque(Capr::default());
}

/// Passes everything on, but changes how far a partial rollback goes.
#[derive(Clone)]
struct KeepsMore(Capr, usize);

impl Algorithm for KeepsMore {
    fn begin(&mut self, tx: usize) -> Result<(), Refusal> {
        self.0.begin(tx)
    }
    fn read(&mut self, tx: usize, var: VarId) -> Result<Value, Refusal> {
        self.0.read(tx, var).map_err(|refusal| match refusal {
            Refusal::RollBack { keep } => Refusal::RollBack { keep: keep + self.1 },
            other => other,
        })
    }
    fn write(&mut self, tx: usize, var: VarId, value: Value) -> Result<(), Refusal> {
        self.0.write(tx, var, value)
    }
    fn commit(&mut self, tx: usize) -> Result<(), Refusal> {
        self.0.commit(tx)
    }
    fn abort(&mut self, tx: usize) {
        self.0.abort(tx);
    }
}

#[test]
fn what_a_partial_rollback_keeps_is_judged() {
    let workload = workload(&["w(x) w(y)", "w(z) r(x) r(y)"]);
    assert_eq!(census(KeepsMore(Capr::default(), 0), &workload).not_opaque.count, 0);
    let (witness, _) = census(KeepsMore(Capr::default(), 1), &workload).not_opaque.witness.unwrap();
    assert!(witness.to_string().ends_with("a2 begin3 w3(z,4) r3(x,0) r3(y,2) c3"), "{witness}");
}

/// Two-phase locking, with writes in place.
#[derive(Clone, Default)]
struct Locking {
    values: BTreeMap<VarId, Value>,
    owners: BTreeMap<VarId, usize>,
}

impl Locking {
    fn lock(&mut self, tx: usize, var: VarId) -> Result<&mut Value, Refusal> {
        if *self.owners.entry(var).or_insert(tx) != tx {
            return Err(Refusal::Wait);
        }
        Ok(self.values.entry(var).or_default())
    }
}

impl Algorithm for Locking {
    fn begin(&mut self, _: usize) -> Result<(), Refusal> {
        Ok(())
    }
    fn read(&mut self, tx: usize, var: VarId) -> Result<Value, Refusal> {
        self.lock(tx, var).copied()
    }
    fn write(&mut self, tx: usize, var: VarId, value: Value) -> Result<(), Refusal> {
        self.lock(tx, var).map(|slot| *slot = value)
    }
    fn commit(&mut self, tx: usize) -> Result<(), Refusal> {
        self.owners.retain(|_, owner| *owner != tx);
        Ok(())
    }
    fn abort(&mut self, _: usize) {
        unreachable!("this model never aborts")
    }
}

#[test]
fn a_model_that_waits_shows_its_deadlocks() {
    let ordered = census(Locking::default(), &workload(TORN_READ));
    assert_eq!((ordered.stuck, ordered.not_opaque.count), (0, 0));
    // Each has begun and taken one lock: 4 choose 2 orders.
    assert_eq!(census(Locking::default(), &workload(&["w(x) w(y)", "r(y) r(x)"])).stuck, 6);
}
