//! A net under way: its places, and the loop of each transition.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

use stm_async::atomic_with;
use stm_atm::diagnostics::{Counters, Monitor};
use stm_atm::{Atm, CancelToken, Exception, Options, TVar};

use crate::firing::{Firing, Holding, Places};
use crate::net::Net;
use crate::plan::{Merge, Plan};
use crate::rounds::Member;

pub(crate) struct Race {
    pub(crate) net: Net,
    pub(crate) places: Places,
    firings: Vec<Firing>,
    /// For the firings that may merge, and for those that must not.
    merging: Options,
    alone: Options,
    /// Numbers the firings, if their sequence is wanted.
    clock: Option<TVar<u64>>,
    /// Each number with its transition, in the order in which the loops heard of them.
    numbered: Mutex<Vec<(u64, usize)>>,
    fired: Vec<AtomicU64>,
    total: AtomicU64,
    goal: u64,
    pub(crate) stop: CancelToken,
    monitor: Option<Monitor>,
    /// The first.
    pub(crate) error: OnceLock<String>,
}

impl Race {
    /// Cancels `stop` when the firings that the plan asks for have committed.
    pub(crate) fn new(net: &Net, plan: &Plan, stop: &CancelToken) -> Race {
        let (places, goal) = (Places::new(net), plan.goal().unwrap_or(u64::MAX));
        if goal == 0 {
            stop.cancel();
        }
        // No output appears before some transition has all its inputs. So transitions that cannot
        // fire by themselves cannot fire together, and there is no order to search for.
        let mut options = Options::new().search_budget(0).cancel_token(stop);
        if plan.merge == Merge::OnConflict {
            options = options.merge_on_conflict();
        }
        // A monitor slows each firing, and otherwise there is next to nothing for it to count.
        let monitor = (plan.eager || plan.merge == Merge::OnConflict).then(Monitor::new);
        if let Some(monitor) = &monitor {
            options = options.monitor(monitor);
        }
        let holding = if plan.eager { Holding::AnyInput } else { Holding::Uncontested };
        Race {
            net: net.clone(),
            firings: places.firings(net, holding),
            places,
            alone: options.clone().alone(),
            merging: options,
            clock: plan.sequence.then(|| TVar::new(0)),
            numbered: Mutex::default(),
            fired: net.transitions.iter().map(|_| AtomicU64::new(0)).collect(),
            total: AtomicU64::new(0),
            goal,
            stop: stop.clone(),
            monitor,
            error: OnceLock::new(),
        }
    }

    /// The paper's loop: fires a transition again and again, until the race stops.
    pub(crate) async fn keep_firing(&self, index: usize, member: &Member) {
        while !self.stop.is_cancelled() {
            member.next_turn().await;
            // Boxed, so that the many loops that wait for a turn stay small.
            let fire = Box::pin(atomic_with(self.options(index), self.action(index)));
            self.record(index, fire.await);
        }
    }

    pub(crate) fn action(&self, index: usize) -> Atm<'_, Option<u64>> {
        self.firings[index].action(self.clock.as_ref())
    }

    pub(crate) fn options(&self, index: usize) -> &Options {
        if self.firings[index].must_be_alone() { &self.alone } else { &self.merging }
    }

    /// Counts a firing, and stops the race at its goal or at an error.
    pub(crate) fn record(&self, index: usize, result: Result<Option<u64>, Exception>) {
        match result {
            Ok(number) => {
                if let Some(number) = number {
                    self.numbered.lock().expect("a push does not panic").push((number, index));
                }
                self.fired[index].fetch_add(1, Relaxed);
                if self.total.fetch_add(1, Relaxed) + 1 >= self.goal {
                    self.stop.cancel();
                }
            }
            Err(Exception::Cancelled) => {}
            Err(error) => {
                let id = &self.net.transitions[index].id;
                self.fail(match error {
                    // A firing throws only where a semaphore is full.
                    Exception::Thrown(_) => {
                        format!(
                            "transition {id:?}: a place would pass 2^{} - 1 tokens",
                            usize::BITS
                        )
                    }
                    _ => format!("transition {id:?}: {error}"),
                });
            }
        }
    }

    pub(crate) fn fail(&self, error: String) {
        self.error.get_or_init(|| error);
        self.stop.cancel();
    }

    pub(crate) fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }

    pub(crate) fn fired(&self) -> Vec<u64> {
        self.fired.iter().map(|count| count.load(Relaxed)).collect()
    }

    pub(crate) fn counters(&self) -> Option<Counters> {
        self.monitor.as_ref().map(Monitor::counters)
    }

    pub(crate) fn is_dead(&self) -> bool {
        self.net.is_dead(&self.places.marking())
    }

    /// The transitions that fired, in commit order, if that was kept.
    pub(crate) fn sequence(&self) -> Option<Vec<usize>> {
        self.clock.as_ref()?;
        let mut numbered = self.numbered.lock().expect("a push does not panic");
        numbered.sort_unstable();
        Some(numbered.iter().map(|&(_, index)| index).collect())
    }
}
