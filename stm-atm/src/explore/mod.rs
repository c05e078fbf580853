//! Stands in for the supervisor, and does nothing until a model checker tells it to.
//!
//! All transactions of an explored thread begin in one domain, the [`Stage`]. There every step, commit,
//! exception and timeout waits for its turn. Transactions keep their options, so they merge as they would
//! anywhere: a step that retries begins to wait, which is a move, and that puts its offer up. What the
//! supervisor would do is left to the checker, as the moves of rolling back and of beginning a trial.
//!
//! | File | Holds |
//! |---|---|
//! | this one | what the rest of the engine tells the stage |
//! | [`stage`] | how a move is made |
//! | [`moves`] | which moves there are |
//! | [`players`] | who has done what, and a fingerprint of it all |
//! | [`story`] | the lines of a report, and a look at tentative values for it |
//!
//! # Bystanders
//! Nothing that a live group has claimed can change under it. So if all that it has done is claimed, it could
//! as well have taken its steps just after the end of another transaction as before, and that end is
//! *redundant* while it stands by. A group is *anchored* in time instead once it has done anything else: it has
//! glanced, drawn a number, read untracked, awaited something that is not a step, waited with an offer up, or
//! been sealed.

mod moves;
mod players;
mod stage;
mod story;

use std::cell::Cell;
use std::mem;
use std::panic::{Location, resume_unwind};

use stm_core::seam::sync::{Arc, Ordering, thread_local};
use stm_core::seam::{self, Host, Place, Profile, Ticket, Watched, explored};
use stm_core::{Exception, Options, Step};

pub use self::moves::{Act, Move, Position, Seats};
pub(crate) use self::players::Director;
pub use self::stage::{Effect, Site, Stage, Tried};
pub use self::story::Deed;
use crate::Cx;
use crate::domain::{self, Domain};
use crate::engine::{Engine, Handle, ParticipantId};

thread_local! {
    /// The number of this thread's stage, or 0.
    static DOMAIN: Cell<u32> = const { Cell::new(0) };
}

fn on_stage<R>(work: impl FnOnce(&mut Director, &mut Engine) -> R) -> R {
    let mut domain = domain::lock(DOMAIN.with(Cell::get));
    let Domain { engine, turns, .. } = &mut *domain;
    work(turns.as_mut().expect("the thread has a stage"), engine)
}

#[inline]
pub(crate) fn has_stage() -> bool {
    DOMAIN.with(Cell::get) != 0
}

/// Ends the schedule with a failure that gives the reason.
fn refuse(reason: &'static str) -> ! {
    on_stage(|turns, _| turns.unsupported = Some(reason));
    resume_unwind(Box::new(reason))
}

/// The root of a new transaction on a thread that has a stage. One that cannot wait for its turn rolls
/// back whoever is in its way instead.
#[cold]
pub(crate) fn begin(mut profile: Profile) -> Arc<Handle> {
    profile.preempts = !explored::is_on() || profile.host.blocks;
    if profile.preempts && profile.is_plain {
        return Handle::begin(profile);
    } else if profile.preempts {
        refuse("a blocking runner would stop the exploration; await its twin in `stm_async`");
    } else if seam::place() != Place::Outside {
        refuse("a transaction is started inside another");
    }
    let (spawn, is_in_foreign_executor, monitor, number, seat) = on_stage(|turns, _| {
        let monitor = turns.monitor.clone();
        (turns.spawn, turns.is_in_foreign_executor, monitor, turns.begun + 1, turns.free_seat())
    });
    if is_in_foreign_executor() {
        refuse("a transaction runs in an executor of the test's own; use `Scene::spawn`");
    }
    let Some(seat) = seat else { refuse("more than 128 transactions are under way at once") };
    let watched = monitor.and_then(|monitor| {
        let name = profile.name.get_or_insert_with(|| format!("#{number}").into());
        Watched::start(
            &Options::new().monitor(&monitor).name(name.clone()),
            Location::caller(),
            true,
        )
    });
    profile.probe = watched.map(|watched| watched.probe().clone());
    // A rank that is taken at the first wait would depend on steps that were refused.
    (profile.host, profile.ticket) = (Host::spawning(spawn), Some(Ticket::next()));
    let origin =
        explored::choices(|choices| (choices.source.take(), mem::take(&mut choices.purpose)));
    let root = Handle::begin(profile);
    root.root().is_gated.store(true, Ordering::Relaxed);
    on_stage(|turns, engine| {
        let id = engine.enter(&root);
        turns.begin(engine.participants[id].transaction, seat, origin);
    });
    root
}

/// The participant has come to its gate, where a run of its step begins if it has a pass.
pub(crate) fn begin_run(engine: &mut Engine, id: ParticipantId) {
    let script = engine.participants[id].script_mut();
    if script.pass.is_some() {
        explored::choices(|choices| {
            // Only the choices of the run that counts tell one schedule from another.
            choices.results.clear();
            if let Some(turn) = &mut choices.turn {
                (turn.runs, turn.handed) = (turn.runs + 1, 0);
                turn.entries.iter_mut().for_each(Vec::clear);
                script.pass.take_if(|_| turn.is_suspended);
            }
        });
    }
}

/// A step that does nothing, so that others can move at this point.
pub(crate) async fn linger(cx: &Cx) -> Step<()> {
    cx.isolated_at(story::NO_SOURCE, |_| Ok(())).await
}

/// Whether the call has taken the last place of its service.
pub(crate) fn has_last_place(cx: &Cx) -> bool {
    domain::enter(&cx.actor().0, || None).is_some_and(|(domain, id)| {
        let engine = &domain.engine;
        engine.participants[id].place.is_some_and(|places| engine.free_parts(places) == 0)
    })
}

/// The root's future is being dropped, so nothing can be withheld from it any longer.
/// The result is to be kept until the transaction has left the engine.
pub(crate) fn note_drop(root: &Handle) -> Option<Impossible> {
    let id = root.id().filter(|_| has_stage() && root.root().is_gated.load(Ordering::Relaxed))?;
    on_stage(|turns, engine| turns.note_drop(engine, id)).then(|| Impossible(()))
}

/// Unwinds as it is dropped, since the test must not go on to see what no real run could show it.
pub(crate) struct Impossible(());

impl Drop for Impossible {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            resume_unwind(Box::new(()));
        }
    }
}

/// The root is about to hear this.
#[cold]
pub(crate) fn note_failure(root: &Handle, exception: &Exception) {
    let is_told = matches!(exception, Exception::TimedOut | Exception::Cancelled);
    if has_stage() && !is_told && on_stage(|turns, _| turns.monitor.is_some()) {
        let who = root.profile().name.as_deref().unwrap_or_default().to_owned();
        let deed = Deed { who, what: format!("ends with the error `{exception}`"), at: None };
        on_stage(|turns, _| turns.deeds.push(deed));
    }
}
