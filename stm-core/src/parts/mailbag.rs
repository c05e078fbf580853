//! A pool of messages of one type: what a mailbox is made of.

use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::dealer::Dealer;
use super::journal::Change;
use super::{Bookmark, Drawn, Found, Message, Pool, Source, Stock};
use crate::containers::Line;
use crate::tx::explored;
use crate::{Step, TVar, Tx};

/// A pool of messages of one type.
pub struct Messages<T> {
    stock: TVar<Stock>,
    takers: Line,
    last_serial: AtomicU64,
    of_type: PhantomData<fn(T) -> T>,
}

type Guard<'a> = Option<&'a dyn Fn(&Message) -> Step<bool>>;

fn size(stock: &Stock) -> i128 {
    stock.len() as i128
}

impl<T: Clone + Send + Sync + 'static> Messages<T> {
    /// An empty pool, with a name for diagnostics.
    pub fn named(name: impl Into<Arc<str>>) -> Self {
        let stock = TVar::named(name, Stock::default());
        let counted = stock.clone();
        let takers = Line::new(move |tx| tx.read_ref(&counted).map(Stock::len));
        Self { stock, takers, last_serial: AtomicU64::new(0), of_type: PhantomData }
    }

    /// Adds a message.
    pub fn put(&self, tx: &Tx, value: T) -> Step<()> {
        let serial = self.last_serial.fetch_add(1, Ordering::Relaxed) + 1;
        let mut message = Some(Message::new(serial, value));
        tx.deal(&self.stock, Pool::Messages, |dealer| {
            message
                .take()
                .into_iter()
                .for_each(|one| dealer.purse(|purse| purse.given.insert(one)));
            dealer.note(Change::Gave(serial));
        });
        message.map_or(Ok(()), |message| tx.update(&self.stock, |stock| stock.insert(message)))
    }

    /// Removes a message that passes the guard, if there is a guard. Retries while there is none.
    pub fn take(&self, tx: &Tx, guard: Option<&dyn Fn(&T) -> bool>) -> Step<T> {
        let accepts = guard.map(|guard| move |message: &Message| message.look(tx, guard));
        let accepts = accepts.as_ref().map(|accepts| accepts as _);
        let message = match tx.deal(&self.stock, Pool::Messages, |dealer| dealer.take(accepts)) {
            Some(taken) => taken,
            None if accepts.is_some() => self.take_committed(tx, accepts),
            None => tx.in_line(&self.takers, 1, |tx| self.take_committed(tx, None)),
        };
        message?.deliver(tx)
    }

    /// Removes `count` messages. Retries while there are fewer, which it tells in constant time.
    pub fn take_many(&self, tx: &Tx, count: usize) -> Step<Vec<T>> {
        tx.in_line(&self.takers, count, |tx| {
            let check = |dealer: Dealer<'_, Stock>| match dealer.supply(size, count as i128)? {
                (supply, read) if supply < count as i128 => dealer.lack(count, Some(read)),
                _ => Ok(()),
            };
            let checked = tx.deal(&self.stock, Pool::Messages, check);
            checked.unwrap_or_else(|| tx.check(self.count(tx)? >= count))
        })?;
        (0..count).map(|_| self.take(tx, None)).collect()
    }

    /// A message that an open transaction holds comes last, since taking it means queuing.
    fn take_committed(&self, tx: &Tx, accepts: Guard<'_>) -> Step<Message> {
        let (stock, mut best) = (tx.read_ref(&self.stock)?, None);
        for message in stock.after(0) {
            let is_free = !message.is_held();
            if (is_free || best.is_none())
                && accepts.map_or(Ok(true), |accepts| accepts(message))?
            {
                best = Some(message.clone());
                if is_free {
                    break;
                }
            }
        }
        let Some(message) = best else { return tx.retry() };
        let mut stock = stock.clone();
        stock.remove(message.serial());
        tx.write(&self.stock, stock).map(|()| message)
    }

    /// The number of messages.
    pub fn count(&self, tx: &Tx) -> Step<usize> {
        let count = tx.deal(&self.stock, Pool::Messages, |dealer| Ok(dealer.count(size)? as usize));
        count.unwrap_or_else(|| tx.read_ref(&self.stock).map(Stock::len))
    }
}

/// A message that a step could take, and whether it is committed.
type Candidate = (Found, bool);

impl Dealer<'_, Stock> {
    fn take(&self, guard: Guard<'_>) -> Step<Message> {
        let accepts = |message: &Message| guard.map_or(Ok(true), |guard| guard(message));
        // The step's own messages come first, since those tie it to nobody.
        let after = |serial: u64| self.purse(|purse| purse.given.after(serial).cloned());
        let mut next = after(0);
        if next.is_some() && explored::is_on() && self.explorer_skips_own(accepts)? {
            next = None;
        }
        while let Some(message) = next {
            if accepts(&message)? {
                self.purse(|purse| purse.given.remove(message.serial()));
                self.note(Change::TookOwn(message.clone()));
                return Ok(message);
            }
            next = after(message.serial());
        }
        let is_wanted = |(found, _): &Candidate| {
            if self.purse(|purse| purse.taken.contains(found.message.serial())) {
                return Ok(false);
            }
            self.view.preview(found.giver);
            let is_wanted = accepts(&found.message);
            self.view.preview(None);
            is_wanted
        };
        let find = |stock: &Stock, read| {
            if explored::is_on() {
                return self
                    .let_explorer_pick(stock, is_wanted)?
                    .map_or_else(|| self.lack(1, Some(read)), Ok);
            }
            // Going on from the last take keeps many takes linear. Only a full scan shows absence.
            let resumed = self.purse(|purse| purse.cursors);
            let mut cursors = resumed;
            let mut found = self.scan(stock, &mut cursors, is_wanted)?;
            if found.is_none() && resumed != <[Bookmark; 3]>::default() {
                found = self.scan(stock, &mut Default::default(), is_wanted)?;
            } else if guard.is_none() {
                self.purse(|purse| purse.cursors = cursors);
            }
            found.map_or_else(|| self.lack(1, Some(read)), Ok)
        };
        let (found, is_committed) = self.agreed(self.tx.log.read_part(&self.var.0, find))??;
        if found.giver.is_some() {
            let reads = self.tx.log.reading();
            self.agreed(self.purse(|purse| self.view.accept(&purse.pool, reads, &found)))?;
        }
        let message = found.message;
        self.purse(|purse| {
            purse.taken.insert(message.clone());
            purse.had_choice = true;
            purse.has_guard |= guard.is_some();
        });
        self.note(Change::Took(message.serial()));
        self.draw(if is_committed { Drawn::Committed(message.clone()) } else { Drawn::Tentative });
        Ok(message)
    }

    /// The first message that is wanted, in the order in which taking one costs least: those that the
    /// step sees already, committed ones that are free, those that mean queuing, and last the offers.
    fn scan(
        &self,
        stock: &Stock,
        [seen, committed, offered]: &mut [Bookmark; 3],
        mut is_wanted: impl FnMut(&Candidate) -> Step<bool>,
    ) -> Step<Option<Candidate>> {
        if let Some(found) = self.browse(Source::Seen, seen, &mut is_wanted)? {
            return Ok(Some(found));
        }
        if stock.len() > 0 {
            let candidate =
                |message: &Message| (Found { message: message.clone(), giver: None }, true);
            let start = committed.serial.max(seen.held_up_to);
            for message in stock.after(start).filter(|message| !message.is_held()) {
                committed.serial = message.serial();
                if is_wanted(&candidate(message))? {
                    return Ok(Some(candidate(message)));
                }
            }
            for message in stock.after(0) {
                let (serial, reads) = (message.serial(), self.tx.log.reading());
                let is_gone = message.is_held()
                    && self.agreed(
                        self.purse(|purse| self.view.has_taken(&purse.pool, reads, serial)),
                    )?;
                if !is_gone && is_wanted(&candidate(message))? {
                    return Ok(Some(candidate(message)));
                }
            }
        }
        let source = Source::Offered { is_last_resort: self.is_last_resort() };
        self.browse(source, offered, &mut is_wanted)
    }

    fn browse(
        &self,
        source: Source,
        cursor: &mut Bookmark,
        is_wanted: &mut impl FnMut(&Candidate) -> Step<bool>,
    ) -> Step<Option<Candidate>> {
        loop {
            let reads = self.tx.log.reading();
            let found = self.purse(|purse| self.view.browse(&purse.pool, reads, source, cursor));
            match self.agreed(found)?.map(|found| (found, false)) {
                Some(candidate) if !is_wanted(&candidate)? => {}
                found => return Ok(found),
            }
        }
    }

    /// A model checker runs a plain transaction as a step. A real one does not prefer its own messages.
    #[cold]
    fn explorer_skips_own(&self, accepts: impl Fn(&Message) -> Step<bool>) -> Step<bool> {
        let has_other = |stock: &Stock, _| -> Step<bool> {
            for message in stock.after(0) {
                if !self.purse(|purse| purse.taken.contains(message.serial())) && accepts(message)?
                {
                    return Ok(true);
                }
            }
            Ok(false)
        };
        let is_plain = explored::is_plain_run();
        let has_choice =
            is_plain && self.agreed(self.tx.log.read_part(&self.var.0, has_other))??;
        Ok(has_choice && explored::rotate(&mut [false, true]) == 1)
    }

    /// A mailbox promises no order, so a model checker picks the message that the step is shown first.
    #[cold]
    fn let_explorer_pick(
        &self,
        stock: &Stock,
        is_wanted: impl Fn(&Candidate) -> Step<bool>,
    ) -> Step<Option<Candidate>> {
        let mut all = Vec::new();
        self.scan(stock, &mut Default::default(), |(found, is_committed)| {
            all.push((Found { message: found.message.clone(), giver: found.giver }, *is_committed));
            Ok(false)
        })?;
        all.sort_by_key(|(found, _)| found.message.serial());
        all.dedup_by_key(|(found, _)| found.message.serial());
        // What others offer comes and goes, so a message is known by its place among those of its source.
        let source = |one: &Candidate| (one.0.giver.map(|giver| giver.0), one.1);
        let places: Vec<_> = (0..all.len())
            .map(|at| all[..at].iter().filter(|one| source(one) == source(&all[at])).count())
            .collect();
        let mut all: Vec<_> = all.into_iter().zip(places).collect();
        explored::rotate(&mut all);
        // From need, an offer is taken only if nothing else will do.
        if !explored::choices(|all| all.turn.as_ref().is_some_and(|turn| turn.mixes)) {
            all.sort_by_key(|(candidate, _)| candidate.0.giver.is_some());
        }
        for (candidate, place) in all {
            if is_wanted(&candidate)? {
                let result = [place, candidate.1.into(), candidate.0.giver.is_some().into()];
                explored::choices(|choices| choices.results.extend(result));
                return Ok(Some(candidate));
            }
        }
        Ok(None)
    }
}
