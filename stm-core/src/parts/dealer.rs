//! A step's dealings with a pool that is a count.

use super::journal::Change;
use super::{Broker, Draw, Drawn, Pool, Purse, Seek};
use crate::raw::log::Marks;
use crate::tx::Signal;
use crate::{Step, TVar, Tx};

/// A step's way to one pool, whose variable holds a `T`.
pub(crate) struct Dealer<'a, T> {
    pub(super) tx: &'a Tx,
    pub(super) view: &'a dyn Broker,
    pub(super) var: &'a TVar<T>,
    /// The position of the pool's purse.
    at: usize,
}

impl Tx {
    /// `None` in a plain transaction, which uses the pool's variable as it would any other.
    #[inline]
    pub(crate) fn deal<T, R>(
        &self,
        var: &TVar<T>,
        pool: impl FnOnce(TVar<T>) -> Pool,
        work: impl FnOnce(Dealer<'_, T>) -> R,
    ) -> Option<R> {
        self.view.with(|view| {
            let at = self.journal.borrow_mut().open(var.0.cell().id(), || pool(var.clone()));
            work(Dealer { tx: self, view, var, at })
        })
    }
}

impl<T: 'static> Dealer<'_, T> {
    #[inline]
    pub(super) fn purse<R>(&self, work: impl FnOnce(&mut Purse) -> R) -> R {
        work(&mut self.tx.journal.borrow_mut().purses[self.at])
    }

    #[inline]
    pub(super) fn note(&self, change: Change) {
        self.tx.journal.borrow_mut().note(self.at, change);
    }

    #[inline]
    pub(super) fn draw(&self, drawn: Drawn) {
        self.tx.journal.borrow_mut().draws.push(Draw { purse: self.at, drawn });
    }

    #[inline]
    pub(super) fn agreed<R>(&self, answer: Option<R>) -> Step<R> {
        answer.ok_or_else(|| self.tx.raise(Signal::Conflict))
    }

    #[inline]
    pub(super) fn is_last_resort(&self) -> bool {
        self.tx.fallbacks.get() == 0
    }

    /// The number of parts as the step sees it, and the position of the read. If that would be below
    /// `wanted`, the step may come to see givers.
    #[inline]
    pub(super) fn supply(
        &self,
        size: impl FnOnce(&T) -> i128,
        wanted: i128,
    ) -> Step<(i128, usize)> {
        let log = &self.tx.log;
        let (committed, read) =
            self.agreed(log.read_part(&self.var.0, |value, read| (size(value), read)))?;
        let is_last_resort = self.is_last_resort();
        let count = self.purse(|purse| {
            let known = committed + purse.change;
            let seek = (wanted > 0).then_some(Seek { share: wanted - known, is_last_resort });
            Some(known + self.view.share(&purse.pool, log.reading(), seek)?)
        });
        Ok((self.agreed(count)?, read))
    }

    /// The number of parts. This reads the whole.
    pub(crate) fn count(&self, size: impl FnOnce(&T) -> i128) -> Step<i128> {
        let (count, read) = self.supply(size, 0)?;
        self.tx.log.read_whole(read, Marks::NONE);
        Ok(count)
    }

    #[inline]
    pub(crate) fn add(&self, parts: i128) {
        self.note(Change::Counted(parts));
    }

    /// Retries, since the read at this position, if any, found fewer than `parts`.
    pub(super) fn lack<R>(&self, parts: usize, read: Option<usize>) -> Step<R> {
        read.inspect(|&read| self.tx.log.read_whole(read, Marks::LACK));
        self.purse(|purse| {
            let wanted = (parts as i128 - purse.change).clamp(1, Pool::MOST_PERMITS) as usize;
            purse.lack = if purse.lack == 0 { wanted } else { purse.lack.min(wanted) };
            purse.has_passed_over |= !self.is_last_resort();
        });
        self.tx.retry()
    }
}

impl Dealer<'_, usize> {
    /// Retries while there are fewer.
    pub(crate) fn take_permits(&self, permits: usize) -> Step<()> {
        let (count, read) = self.supply(|&count| count as i128, permits as i128)?;
        if count < permits as i128 {
            return self.lack(permits, Some(read));
        }
        self.add(-(permits as i128));
        self.draw(Drawn::Permits(self.purse(|purse| {
            purse.had_choice |= !self.is_last_resort();
            -purse.change
        })));
        Ok(())
    }

    /// False if they do not fit.
    pub(crate) fn give_permits(&self, permits: usize) -> Step<bool> {
        let (count, read) = self.supply(|&count| count as i128, 0)?;
        let fits = count + permits as i128 <= Pool::MOST_PERMITS;
        match fits {
            true => self.add(permits as i128),
            false => self.tx.log.read_whole(read, Marks::NONE),
        }
        Ok(fits)
    }
}

/// The places of a service. A participant holds one until it returns, not until it commits.
#[derive(Clone)]
pub struct Places(TVar<usize>);

impl Places {
    /// This many places, with a name for diagnostics.
    pub fn named(name: impl Into<std::sync::Arc<str>>, limit: usize) -> Self {
        Self(TVar::named(name, limit))
    }

    /// The pool of places.
    pub fn pool(&self) -> Pool {
        Pool::Places(self.0.clone())
    }

    /// Takes a place for the participant, whose step queues while there is none. In a branch that has
    /// another to fall back on, it retries instead.
    pub fn take(&self, tx: &Tx) -> Step<()> {
        let take = |dealer: Dealer<'_, usize>| {
            let has_room = |purse: &mut Purse| dealer.view.has_room(&purse.pool, tx.log.reading());
            if !dealer.is_last_resort() && !dealer.agreed(dealer.purse(has_room))? {
                return dealer.lack(1, None);
            }
            dealer.draw(Drawn::Permits(1));
            Ok(())
        };
        tx.deal(&self.0, Pool::Places, take).expect("only an open transaction calls a service")
    }
}

/// Runs `action` as if no enclosing choice had another branch. So a take in it accepts an offer
/// whenever the committed state has nothing for it.
#[inline]
pub fn eagerly<T>(tx: &Tx, action: impl FnOnce(&Tx) -> Step<T>) -> Step<T> {
    let fallbacks = tx.fallbacks.replace(0);
    let result = action(tx);
    tx.fallbacks.set(fallbacks);
    result
}

/// Runs `look`, whose reads the step of an open transaction then does not claim. They still wake it if it
/// retries.
#[inline]
pub fn glance<T>(tx: &Tx, look: impl FnOnce(&Tx) -> Step<T>) -> Step<T> {
    let start = tx.read_counts();
    look(tx).inspect(|_| tx.disclaim_since(start))
}
