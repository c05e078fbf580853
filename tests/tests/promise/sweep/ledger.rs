//! Every kind of effect that a job can have, and the audit of what is left of them.

use stm_atm::containers::{Counter, Semaphore};
use stm_atm::joins::Mailbox;
use stm_atm::{Tx, atomically, fork, isolated, itm};
use stm_tests::actions::*;
use stm_tests::{Tally, var};

use crate::loads::*;
use crate::verdicts::Verdicts;

pub(super) const JOBS: usize = 7;

/// What one job alone touches.
struct Account {
    written: Var,
    forked: Var,
    closed: Var,
    hooks: Tally,
    verdicts: Verdicts,
}

pub(super) struct Ledger {
    accounts: [Account; JOBS],
    /// Whether each job adds to `total`.
    sharers: [bool; JOBS],
    total: Var,
    count: Counter,
    stock: Semaphore,
    refunds: Semaphore,
    /// Each job holds a `Permit` of this while it runs.
    pub(super) guards: Semaphore,
    inbox: Mailbox<usize>,
    outbox: Mailbox<usize>,
}

impl Ledger {
    pub(super) fn new(is_sharer: impl Fn(usize) -> bool) -> Self {
        let account = |_| {
            let [written, forked, closed] = zeros();
            let (hooks, verdicts) = (Tally::zero(), Verdicts::taking(ms(1)));
            Account { written, forked, closed, hooks, verdicts }
        };
        let inbox = Mailbox::new();
        atomically(|tx| (0..JOBS).try_for_each(|job| inbox.put(tx, job))).unwrap();
        Self {
            accounts: std::array::from_fn(account),
            sharers: std::array::from_fn(is_sharer),
            total: var(0),
            count: Counter::new(0),
            stock: Semaphore::new(JOBS),
            refunds: Semaphore::new(0),
            guards: Semaphore::new(JOBS),
            inbox,
            outbox: Mailbox::new(),
        }
    }

    /// A job does this twice: before its own calls, and after them.
    pub(super) fn write(&'static self, job: usize) -> Open {
        isolated(move |tx: &Tx| {
            if self.sharers[job] {
                add(self.total, 1 << (2 * job))(tx)?;
            }
            add(self.accounts[job].written, 1)(tx)
        })
    }

    /// What a job does before its own calls.
    pub(super) fn effects(&'static self, job: usize) -> [Open; 4] {
        let Account { forked, closed, hooks, verdicts, .. } = self.accounts[job];
        let deal = itm(move |tx| {
            self.count.add(tx, 1)?;
            self.stock.acquire(tx)?;
            self.refunds.release(tx)?;
            self.outbox.put(tx, self.inbox.take_if(tx, |&message| message == job)?)
        });
        let leave_for_later = itm(move |tx| {
            tx.before_commit(add(closed, 1))?;
            tx.on_commit(move || _ = hooks.bump())
        });
        // The fork of a job that makes no calls outlives it.
        let helper = chain([steps![add(forked, 1)], pause(ms(4)), steps![add(forked, 1)]]);
        [self.write(job), steps![deal, leave_for_later], fork(helper).map(drop), verdicts.enlist()]
    }

    pub(super) fn has_prepared(&self) -> bool {
        self.accounts.iter().any(|account| account.verdicts.prepared.get() > 0)
    }

    /// The jobs whose writes have committed.
    pub(super) fn writers(&self) -> Vec<usize> {
        (0..JOBS).filter(|&job| self.accounts[job].written.get() != 0).collect()
    }

    /// The jobs that are `done` must have had all their effects once, and the others none.
    pub(super) fn audit(&self, done: &[usize]) {
        for (job, account) in self.accounts.iter().enumerate() {
            let times = i64::from(done.contains(&job));
            let memory = [account.written, account.forked, account.closed].map(|var| var.get());
            assert_eq!(memory, [2 * times, 2 * times, times], "the variables of job {job}");
            assert_eq!(account.hooks.get() as i64, times, "the hook of job {job}");
            assert_eq!(account.verdicts.heard().0 as i64, times, "the resource of job {job}");
        }
        let sharers = done.iter().filter(|&&job| self.sharers[job]);
        assert_eq!(self.total.get(), sharers.map(|job| 2 << (2 * job)).sum::<i64>());
        assert_eq!(atomically(|tx| self.count.get(tx)).unwrap(), done.len() as i64);
        let permits = [&self.stock, &self.refunds, &self.guards]
            .map(|semaphore| atomically(|tx| semaphore.available(tx)).unwrap());
        assert_eq!(permits, [JOBS - done.len(), done.len(), JOBS]);
        let messages = [&self.outbox, &self.inbox].map(|mailbox| {
            let mut all = atomically(|tx| mailbox.take_many(tx, mailbox.len(tx)?)).unwrap();
            all.sort_unstable();
            all
        });
        let (sent, left) = (0..JOBS).partition::<Vec<_>, _>(|job| done.contains(job));
        assert_eq!(messages, [sent, left]);
    }
}
