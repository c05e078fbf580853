//! Whoever sees a value sees all that came before it.

use loom::sync::atomic::{AtomicU32, Ordering};
use stm_core::seam::parts::{Bookmark, Broker, Found, Giver, Pool, Seek, Source};
use stm_core::seam::sync::Arc;
use stm_core::seam::tape::Fate;
use stm_core::seam::{
    Attempt, Keeping, Overlay, Reading, Seen, Slot, Slots, Standing, VarRef, Wakeups,
};
use stm_core::{TVar, Tx};

use crate::{beside, check, commit, zeros};

/// Loom fails an execution that loads this atomic without being ordered after its creation.
struct Payload(AtomicU32);

impl Payload {
    fn new(number: u32) -> Arc<Self> {
        Arc::new(Self(AtomicU32::new(number)))
    }

    fn get(&self) -> u32 {
        self.0.load(Ordering::Relaxed)
    }
}

#[test]
fn a_boxed_value_is_whole_when_it_is_read() {
    check(|| {
        let var = TVar::new(Payload::new(1));
        let writer = beside(&var, |var| commit(|tx| tx.write(var, Payload::new(2))));
        let borrowed = commit(|tx| Ok(tx.read_ref(&var)?.get()));
        assert!(borrowed <= var.get().get());
        writer();
    });
}

#[test]
fn a_fresh_variable_has_its_last_value_when_it_is_reached() {
    check(|| {
        let head = TVar::new(None::<TVar<u32>>);
        let writer = beside(&head, |head| {
            commit(|tx| {
                let fresh = tx.new_var(0)?;
                tx.write(head, Some(fresh.clone()))?;
                tx.write(&fresh, 7)
            });
        });
        let seen = commit(|tx| tx.read_ref(&head)?.as_ref().map(|var| tx.read(var)).transpose());
        assert!(matches!(seen, None | Some(7)));
        writer();
    });
}

#[test]
fn get_sees_the_rest_of_a_commit_that_it_has_seen() {
    check(|| {
        let vars = zeros();
        let writer = beside(&vars, |[x, y]| commit(|tx| tx.write(x, 1).and(tx.write(y, 1))));
        assert!(vars[0].get() <= vars[1].get());
        writer();
    });
}

/// The view of a step that writes and does nothing else.
struct Blind;

impl Overlay for Blind {
    fn read<'log>(&self, _: VarRef<'log>, _: Reading<'_>) -> Option<Option<Seen<'log>>> {
        unreachable!()
    }
}

impl Broker for Blind {
    fn share(&self, _: &Pool, _: Reading<'_>, _: Option<Seek>) -> Option<i128> {
        unreachable!()
    }

    fn has_room(&self, _: &Pool, _: Reading<'_>) -> Option<bool> {
        unreachable!()
    }

    fn browse(
        &self,
        _: &Pool,
        _: Reading<'_>,
        _: Source,
        _: &mut Bookmark,
    ) -> Option<Option<Found>> {
        unreachable!()
    }

    fn accept(&self, _: &Pool, _: Reading<'_>, _: &Found) -> Option<()> {
        unreachable!()
    }

    fn has_taken(&self, _: &Pool, _: Reading<'_>, _: u64) -> Option<bool> {
        unreachable!()
    }

    fn preview(&self, _: Option<Giver>) {
        unreachable!()
    }
}

struct Linked(Vec<Slot>);

impl Slots for Linked {
    fn each(&mut self, visit: impl FnMut(&mut Slot)) {
        self.0.iter_mut().for_each(visit);
    }
}

/// Commits 1 to each variable by the calls that the open engine makes for a group. Without the rest of
/// the engine, a model can afford a long reader.
pub(crate) fn commit_through_slots(vars: &[TVar<u32>]) {
    let mut attempt = Attempt::of_step(Some(&mut Standing::default()), None);
    let write = |tx: &Tx| vars.iter().try_for_each(|var| tx.write(var, 1));
    attempt.run(&mut Keeping::new(write), &Blind);
    let link = |(var, index)| Slot::link(var, 1, index).unwrap().unwrap();
    let mut slots = Linked(attempt.written().zip(0..).map(link).collect());
    let (mut unstaged, mut wakeups) = (slots.0.iter_mut(), Wakeups::default());
    attempt.publish(0, |write| assert!(unstaged.next().unwrap().stage(write)));
    Slot::commit_together(&mut slots, None, Fate::Committed, &mut wakeups);
    drop((slots, attempt));
    wakeups.send();
}

#[test]
fn no_attempt_sees_half_a_commit_of_tentative_values() {
    check(|| {
        let vars = zeros::<2>();
        let group = beside(&vars, |vars| commit_through_slots(vars));
        commit(|tx| {
            assert_eq!(tx.read(&vars[0])?, tx.read(&vars[1])?);
            Ok(())
        });
        group();
    });
}
