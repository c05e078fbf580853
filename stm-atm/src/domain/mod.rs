//! The lock and the clock around an engine and its supervisor.
//!
//! Each thread has a *home* domain, where its transactions begin unless their first step touches a
//! variable that is linked elsewhere. When a transaction touches a variable of another domain, the
//! records of the smaller move into the larger. So threads that share no variable share no lock.
//!
//! # Lock order
//! Domains by rising number; then a variable's side, a monitor, a tape or the timer; then version
//! locks. No waker, hook, `Clone` or destructor of a user's runs under any of them.

mod time;

use std::cell::Cell;
use std::mem;
use std::ops::{Deref, DerefMut};
use std::task::Wake;

use stm_core::diagnostics::{Cause, Group};
use stm_core::seam::parts::Pool;
use stm_core::seam::sync::{Arc, Mutex, MutexGuard, Ordering, statics, thread_local};
use stm_core::seam::{self, Borrower, Inspect, Place, Runtime, Stub, Visit};

use self::time::Timekeeper;
use crate::driver::abort_elsewhere;
use crate::engine::{Engine, Handle, Outbox, ParticipantId, Reason, Verdict, Wakes};
use crate::explore::{self, Director};
use crate::supervisor::{Supervisor, TICK};

#[derive(Default)]
pub(crate) struct Domain {
    pub(crate) engine: Engine,
    supervisor: Supervisor,
    time: Timekeeper,
    /// Present while an explorer takes the supervisor's place.
    pub(crate) turns: Option<Box<Director>>,
    /// Whether no thread has it as its home, so that it is freed once it is empty.
    is_abandoned: bool,
}

/// Alone on its cache lines.
#[repr(align(128))]
struct DomainLock(Mutex<Domain>);

statics! {
    /// By number, less one. There are about as many as there have been threads at once.
    static DOMAINS: boxcar::Vec<DomainLock> = boxcar::Vec::new();
    static FREE: Mutex<Vec<u32>> = Mutex::new(Vec::new());
}

/// The number of a thread's home, or 0.
struct HomeNumber(Cell<u32>);

impl Drop for HomeNumber {
    fn drop(&mut self) {
        abandon(self.0.get());
    }
}

thread_local! {
    static HOME: HomeNumber = const { HomeNumber(Cell::new(0)) };
}

fn abandon(number: u32) {
    if number != 0 {
        lock(number).is_abandoned = true;
    }
}

fn lock_empty() -> Locked {
    let free = FREE.lock().pop();
    let number = free.unwrap_or_else(|| DOMAINS.push(DomainLock(Mutex::default())) as u32 + 1);
    let mut domain = lock(number);
    domain.engine.number = number;
    domain
}

/// Locks this thread's home.
#[inline]
pub(crate) fn lock_home() -> Locked {
    match HOME.try_with(|home| home.0.get()) {
        Ok(0) | Err(_) => move_home(),
        Ok(number) => lock(number),
    }
}

/// Gives this thread a home that is empty, and locks it.
#[cold]
pub(crate) fn move_home() -> Locked {
    abandon(HOME.try_with(|home| home.0.take()).unwrap_or(0));
    let mut domain = lock_empty();
    domain.is_abandoned = HOME.try_with(|home| home.0.set(domain.engine.number)).is_err();
    domain
}

#[inline]
pub(crate) fn lock(number: u32) -> Locked {
    let in_step = Visit::to(Place::InStep);
    let guard = Some(DOMAINS[number as usize - 1].0.lock_spinning());
    Locked { guard, runtime: None, _in_step: in_step }
}

/// Locks the domain of the participant's transaction, if that has entered one.
#[inline]
pub(crate) fn lock_of(handle: &Handle) -> Option<Locked> {
    let root = handle.root();
    let now = root.tells_time.load(Ordering::Relaxed).then(|| root.profile.host.now());
    loop {
        let number = root.domain.load(Ordering::Acquire);
        if number == 0 {
            return None;
        }
        let mut domain = lock(number);
        if root.domain.load(Ordering::Relaxed) == number {
            domain.runtime = root.profile.host.runtime;
            if now.is_some() {
                domain.engine.now = now;
            }
            return Some(domain);
        }
    }
}

/// Locks the participant's domain and gives its record, unless it is dead. A transaction that is in no
/// domain yet enters the one that `choose` names, or else this thread's home.
#[inline]
pub(crate) fn enter(
    handle: &Arc<Handle>,
    choose: impl FnOnce() -> Option<u32>,
) -> Option<(Locked, ParticipantId)> {
    let mut domain = match lock_of(handle) {
        Some(domain) => domain,
        None if handle.is_dead() => return None,
        None => enter_first(handle, choose()),
    };
    let id = (!handle.is_dead()).then(|| domain.engine.enter(handle))?;
    Some((domain, id))
}

#[inline]
fn enter_first(handle: &Arc<Handle>, chosen: Option<u32>) -> Locked {
    // The domain may have been emptied and freed since a variable named it.
    let mut domain =
        chosen.map(lock).filter(|domain| domain.engine.size() > 0).unwrap_or_else(lock_home);
    if domain.turns.is_some() && !explore::has_stage() {
        refuse_stray([domain]);
    }
    domain.runtime = handle.profile().host.runtime;
    show_to_monitor(handle.root_handle());
    domain
}

/// Fails an exploration whose variables another thread uses, and stops the transaction that has found that.
#[cold]
fn refuse_stray<const N: usize>(domains: [Locked; N]) -> ! {
    const REASON: &str = "the test shares a variable with a transaction of another thread";
    for mut domain in domains {
        domain.turns.iter_mut().for_each(|turns| turns.unsupported = Some(REASON));
    }
    panic!("{REASON}, which cannot be explored")
}

impl Borrower for Handle {
    fn take_back(&self, stub: &Stub) -> bool {
        let domain = lock_of(self).filter(|_| !self.is_dead());
        domain.is_some_and(|mut domain| {
            domain.engine.take_back_permit(self.id().expect("it has entered"), stub)
        })
    }
}

impl Inspect for Handle {
    fn groups(&self, is_watched: &dyn Fn(u64) -> bool) -> Vec<Group> {
        lock_of(self).map_or_else(Vec::new, |domain| domain.engine.report(is_watched))
    }
}

/// Tells the monitor, if there is one, to find the transaction by the root of this attempt.
#[inline]
pub(crate) fn show_to_monitor(root: &Arc<Handle>) {
    if let Some(probe) = &root.profile().probe {
        probe.enters_engine(Arc::downgrade(root) as _);
    }
}

/// Rolls back the groups whose handlers have one of these places, because their service has stopped.
pub(crate) fn recall(places: &Pool) {
    while let Some(number) = places.variable().domain() {
        let engine = &mut lock(number).engine;
        if let Some(node) = engine.node_of(places.variable()) {
            for group in engine.takers_of_parts(node).collect::<Vec<_>>() {
                engine
                    .roll_back(group, Reason { cause: Cause::Recalled, by: None, at: Some(node) });
            }
            return;
        }
    }
}

/// Moves all that is in one of two domains into the other. The caller holds no lock.
#[cold]
pub(crate) fn unite(one: u32, other: u32) {
    let (mut low, mut high) = (lock(one.min(other)), lock(one.max(other)));
    if low.turns.is_some() || high.turns.is_some() {
        refuse_stray([high, low]);
    }
    if low.engine.size() > 0 && high.engine.size() > 0 {
        let (into, from) = if low.engine.size() >= high.engine.size() {
            (&mut low, &mut high)
        } else {
            (&mut high, &mut low)
        };
        from.prepare_to_move();
        into.engine.absorb(&mut from.engine);
    }
    // Neither may call a waker while the other is locked.
    let mut errands = [Errands::default(), Errands::default()];
    high.unlock(&mut errands[0]);
    low.unlock(&mut errands[1]);
    errands.iter_mut().for_each(Errands::run);
}

/// A locked domain. Unlocking it runs the supervisor if that is called for, and then the wakers.
pub(crate) struct Locked {
    guard: Option<MutexGuard<'static, Domain>>,
    /// That of the transaction for which it was locked.
    runtime: Option<&'static Runtime>,
    /// Last, so that destructors that have fallen due run after the unlock.
    _in_step: Visit,
}

impl Deref for Locked {
    type Target = Domain;

    #[inline(always)]
    fn deref(&self) -> &Domain {
        self.guard.as_ref().expect("it is locked")
    }
}

impl DerefMut for Locked {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Domain {
        self.guard.as_mut().expect("it is locked")
    }
}

/// What is left to do after an unlock.
#[derive(Default)]
struct Errands {
    wakes: Wakes,
    rare: Option<Box<(Outbox, Option<time::AlarmOrder>)>>,
}

impl Errands {
    #[inline]
    fn run(&mut self) {
        let _outside = Visit::to(Place::Outside);
        // A root that is woken may end at once, and its monitor would then see rest before the sleepers are woken.
        self.rare.iter_mut().for_each(|rare| rare.0.sleepers.send());
        for (handle, is_step) in &self.wakes {
            // A stranger's broken waker must cost nobody else a wake-up.
            seam::contain(|| if *is_step { handle.step_waker.wake() } else { handle.waker.wake() });
        }
        self.wakes.clear();
        let Some((outbox, alarm)) = self.rare.take().map(|rare| *rare) else { return };
        alarm.into_iter().for_each(time::AlarmOrder::set);
        if let Some(mut leftovers) = outbox.leftovers {
            leftovers.seals.iter().for_each(|seal| seal.announce());
            for (post, _root) in leftovers.unread.drain(..).filter(|one| one.0.failure.is_none()) {
                seam::contain(|| post.effects.run_hooks());
            }
            let orphans = mem::take(&mut leftovers.orphans);
            seam::contain(|| drop(leftovers));
            orphans.into_iter().for_each(|(spawn, resources)| abort_elsewhere(spawn, resources));
        }
    }
}

impl Domain {
    /// Ends the participant's transaction from outside its own code.
    pub(crate) fn abort(&mut self, id: ParticipantId, verdict: Verdict) {
        let transaction = self.engine.participants[id].transaction;
        match &mut self.turns {
            Some(turns) => turns.abort(&mut self.engine, transaction, verdict),
            None => self.engine.abort(transaction, verdict),
        }
    }

    fn prepare_to_move(&mut self) {
        let now = self.time.now();
        self.supervisor.dismiss(&mut self.engine, now);
        self.engine.unlink_idle();
    }

    /// Lets the supervisor or the explorer hear the engine's incidents, and gives the alarm that is to be set.
    #[inline(never)]
    fn supervise(&mut self, runtime: Option<&Runtime>, is_tick: bool) -> Option<time::AlarmOrder> {
        if let Some(turns) = &mut self.turns {
            turns.hear(&mut self.engine);
            return None;
        }
        if mem::take(&mut self.engine.has_parked) {
            self.time.follow(runtime);
        }
        let has_run = is_tick || !self.engine.incidents.is_empty();
        if !has_run && self.time.is_ticking {
            self.engine.tidy_agenda();
            return None;
        }
        let now = self.time.now();
        if has_run {
            self.supervisor.run(&mut self.engine, now, is_tick);
        }
        self.engine.unlink_idle();
        // A burst is over by the time of some tick, since those who waited in it were on the agenda.
        if is_tick && self.engine.is_sparse() && !self.supervisor.has_cases() {
            self.prepare_to_move();
            self.engine.compact();
        }
        let tick = (!self.engine.agenda.is_empty()).then_some(now + TICK);
        let due = tick.into_iter().chain(self.supervisor.next_due(&self.engine)).min()?;
        self.time.arm(self.engine.number, due, tick.is_some())
    }

    /// Whether it is to start afresh once it is empty. A simulated run must not depend on the ones before it.
    #[inline]
    fn is_spent(&self) -> bool {
        self.is_abandoned || self.engine.is_sparse() || seam::clock::virtual_number().is_some()
    }

    /// The last transaction has left.
    fn clear(&mut self) {
        let number = self.engine.number;
        if self.is_spent() {
            self.engine.compact();
            self.supervisor = Supervisor::default();
            self.time.stop();
        }
        if mem::take(&mut self.is_abandoned) {
            FREE.lock().push(number);
        }
    }
}

impl Domain {
    /// Whether there is more to an unlock than giving up idle variables and waking participants.
    #[inline]
    fn needs_attention(&self) -> bool {
        let engine = &self.engine;
        let is_supervised = self.time.is_ticking && engine.agenda.len() < 4096;
        !engine.incidents.is_empty()
            || engine.has_parked
            || !is_supervised && !engine.agenda.is_empty()
    }
}

impl Locked {
    /// Leaves in `errands` what must be done next.
    #[inline]
    fn unlock(&mut self, errands: &mut Errands) {
        let Some(mut guard) = self.guard.take() else { return };
        let domain = &mut *guard;
        let alarm =
            if domain.needs_attention() { domain.supervise(self.runtime, false) } else { None };
        domain.engine.unlink_idle();
        #[cfg(feature = "__check-engine")]
        domain.engine.check_invariants();
        let outbox = &mut domain.engine.outbox;
        errands.wakes = mem::take(&mut outbox.wakes);
        if alarm.is_some() || !outbox.is_empty() {
            errands.rare = Some(Box::new((mem::take(outbox), alarm)));
        }
        if domain.engine.transactions.len() == 0 && domain.turns.is_none() {
            domain.clear();
        }
    }

    #[inline(never)]
    fn unlock_with_errands(&mut self) {
        let mut errands = Errands::default();
        self.unlock(&mut errands);
        if !errands.wakes.is_empty() || errands.rare.is_some() {
            errands.run();
        }
    }
}

impl Drop for Locked {
    #[inline]
    fn drop(&mut self) {
        let Some(domain) = &mut self.guard else { return };
        let is_spent = domain.engine.transactions.len() == 0 && domain.is_spent();
        if is_spent || domain.needs_attention() || !domain.engine.outbox.is_empty() {
            self.unlock_with_errands();
        } else {
            domain.engine.unlink_idle();
            #[cfg(feature = "__check-engine")]
            domain.engine.check_invariants();
        }
    }
}

/// A domain's alarm, with the number that its timekeeper gave it.
struct Tick(u32, u64);

impl Wake for Tick {
    fn wake(self: Arc<Self>) {
        let mut domain = lock(self.0);
        let alarm = domain.time.ring(self.1).then(|| domain.supervise(None, true)).flatten();
        drop(domain);
        alarm.into_iter().for_each(time::AlarmOrder::set);
    }
}
