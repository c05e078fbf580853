//! The operations on one key of a map, which keep the invariants of its [entry](super::entry).
//!
//! A handle costs about as much as the index's lock. So a plain transaction reads under that lock, and takes
//! only the handles that it needs afterwards.

use super::entry::{Aspect, Entry, Presence, Value};
use super::store::Keeper;
use super::tally::Tally;
use crate::diagnostics::naming::Label;
use crate::raw::reclaim::dispose_late;
use crate::{Step, TVar, Tx};

/// Where a key belongs in an index.
pub(super) trait Address {
    type Value: Clone + Send + Sync + 'static;
    type Home: Home;

    /// Shows `visit` the key's entry under the index's lock. A key that has no entry gets one.
    fn with_entry<R>(&self, visit: impl FnOnce(&mut Entry<Self::Value>, Around) -> R) -> R;

    /// As [`with_entry`](Self::with_entry), with only the horizon, for a plain transaction that will not add
    /// the key. Gives `None` if the key is absent, and `tx` now depends on that without an entry.
    #[inline(always)]
    fn with_entry_if_needed<R>(
        &self,
        _: &Tx,
        visit: impl FnOnce(&Entry<Self::Value>, u64) -> R,
    ) -> Step<Option<R>> {
        Ok(Some(self.with_entry(|entry, around| visit(entry, around.horizon))))
    }

    fn home(&self) -> Self::Home;

    fn label(&self) -> &Label;

    fn keys(&self) -> &Tally;

    /// Tells those who [watch](Around::is_watched) the key that it has been added.
    fn announce(&self, tx: &Tx) -> Step<()>;
}

/// What an index knows of a key besides its entry.
#[derive(Clone, Copy)]
pub(super) struct Around {
    pub(super) horizon: u64,
    /// False only if nobody depends on the key's absence without having read its entry. That stays so
    /// for whoever takes handles of the entry now.
    pub(super) is_watched: bool,
}

/// An [`Address`] that can outlive the attempt.
pub(super) trait Home: Send + 'static {
    /// Takes the key's entry, which has this id, out of the index if it is idle. False if an absent key has
    /// to stay.
    fn evict(&self, id: usize) -> bool;

    /// As [`Departures::note_stay`](super::entry::Departures::note_stay), and sweeps if that is due.
    fn note_stay(&self);
}

/// An aspect of the key, if that is present.
#[inline]
pub(super) fn look_up<S: Aspect<A::Value>, A: Address>(
    tx: &Tx,
    address: &A,
) -> Step<Option<S::Found>> {
    if Entry::<A::Value>::can_read_in_place(tx) {
        return in_place(tx, address, |entry| S::read(entry, tx));
    }
    let read = |keeper: Option<&_>| keeper.map(|keeper| S::read_present(keeper, tx)).transpose();
    if tx.is_in_engine() {
        return read(Visit::begin(tx, address, None)?.keeper());
    }
    let keeper =
        |entry: &Entry<_>| Ok(Presence::read(entry, tx)?.and_then(|()| entry.value.clone()));
    read(in_place(tx, address, keeper)?.as_ref())
}

/// Removes the key, and gives the aspect that it had.
#[inline]
pub(super) fn remove<S: Aspect<A::Value>, A: Address>(
    tx: &Tx,
    address: &A,
) -> Step<Option<S::Found>> {
    if !Entry::<A::Value>::can_read_in_place(tx) {
        let mut visit = Visit::fetching(tx, address, None, true)?;
        let found = visit.keeper().map(|keeper| S::read_present(keeper, tx)).transpose()?;
        return visit.set(None).map(|()| found);
    }
    let take = |entry: &Entry<A::Value>| match S::read(entry, tx)? {
        Some(found) => tx.write(&entry.presence, false).map(|()| Some((found, entry.id()))),
        None => Ok(None),
    };
    let Some((found, id)) = in_place(tx, address, take)? else { return Ok(None) };
    tx.drop_after_attempt(Eviction(Some(address.home()), id));
    address.keys().add(tx, -1).map(|()| Some(found))
}

/// Runs `work` under the index's lock. It reads the entry's presence, and gives `None` for an absent key.
#[inline(always)]
fn in_place<A: Address, R>(
    tx: &Tx,
    address: &A,
    work: impl FnOnce(&Entry<A::Value>) -> Step<Option<R>>,
) -> Step<Option<R>> {
    let mut absent = None;
    let found = address.with_entry_if_needed(tx, |entry, horizon| {
        let found = work(entry);
        absent = (!matches!(found, Ok(Some(_)))).then(|| (entry.presence.clone(), horizon));
        found
    })?;
    if let Some((presence, horizon)) = absent {
        let entry = Entry::<A::Value> { presence, value: None };
        tx.drop_after_attempt(Pin(Some((entry, address.home()))));
        tx.catch_up(horizon)?;
    }
    found.unwrap_or(Ok(None))
}

/// One operation's use of an entry.
pub(super) struct Visit<'a, A: Address> {
    tx: &'a Tx,
    address: &'a A,
    /// Absent only while the visit has always found the key present, and has left it so.
    presence: Option<TVar<bool>>,
    value: Option<Keeper<A::Value>>,
    is_watched: bool,
    is_present: bool,
    has_found_absent: bool,
    has_written_presence: bool,
}

impl<'a, A: Address> Visit<'a, A> {
    /// Reads whether the key is present. A `value` that is about to be set saves a second search.
    #[inline(always)]
    pub(super) fn begin(tx: &'a Tx, address: &'a A, value: Option<&A::Value>) -> Step<Self> {
        Self::fetching(tx, address, value, false)
    }

    #[inline(always)]
    fn fetching(
        tx: &'a Tx,
        address: &'a A,
        value: Option<&A::Value>,
        needs_presence: bool,
    ) -> Step<Self> {
        let mut visit = Self {
            tx,
            address,
            presence: None,
            value: None,
            is_watched: false,
            is_present: false,
            has_found_absent: false,
            has_written_presence: false,
        };
        visit.fetch(value, needs_presence).map(|()| visit)
    }

    /// Takes handles of the entry, and reads whether the key is present.
    #[inline(always)]
    fn fetch(&mut self, value: Option<&A::Value>, needs_presence: bool) -> Step<()> {
        let (tx, address) = (self.tx, self.address);
        let is_in_place = !needs_presence && !tx.is_in_engine();
        let (is_present, horizon) = address.with_entry(
            #[inline(always)]
            |entry, around| {
                value.inspect(|value| entry.make_room(address.label(), value));
                let is_present = is_in_place.then(|| tx.read(&entry.presence));
                if !matches!(is_present, Some(Ok(true))) {
                    self.presence = Some(entry.presence.clone());
                }
                (self.value, self.is_watched) = (entry.value.clone(), around.is_watched);
                (is_present, around.horizon)
            },
        );
        let is_present = is_present.unwrap_or_else(|| tx.read(self.presence()));
        self.is_present = matches!(is_present, Ok(true));
        self.has_found_absent |= !self.is_present;
        match is_present? {
            false => tx.catch_up(horizon),
            // The key was added between the fetch and the read.
            true if self.value.is_none() => self.fetch_again(None),
            true => Ok(()),
        }
    }

    #[inline(never)]
    fn fetch_again(&mut self, value: Option<&A::Value>) -> Step<()> {
        self.fetch(value, true)
    }

    #[inline(always)]
    fn presence(&self) -> &TVar<bool> {
        self.presence.as_ref().expect("it has been fetched")
    }

    /// The variable of the key's value, if the key is present.
    #[inline(always)]
    pub(super) fn keeper(&self) -> Option<&Keeper<A::Value>> {
        self.value.as_ref().filter(|_| self.is_present)
    }

    /// Runs a user's closure, which may use the map.
    #[inline(always)]
    pub(super) fn run<R>(&mut self, work: impl FnOnce() -> R) -> Step<R> {
        let before = self.tx.log.read_point();
        let result = work();
        if self.tx.log.read_point() != before {
            self.fetch_again(None)?;
        }
        Ok(result)
    }

    #[inline(always)]
    pub(super) fn get(&self) -> Step<Option<A::Value>> {
        self.keeper().map(|keeper| Value::read_present(keeper, self.tx)).transpose()
    }

    /// Gives the key a value or none.
    #[inline(always)]
    pub(super) fn set(&mut self, value: Option<A::Value>) -> Step<()> {
        let (tx, is_present) = (self.tx, value.is_some());
        let lacks_handle = if is_present { self.value.is_none() } else { self.presence.is_none() };
        if lacks_handle {
            self.fetch_again(value.as_ref())?;
        }
        match (&self.value, value) {
            (Some(keeper), Some(value)) => keeper.set(tx, value)?,
            (Some(keeper), None) if self.is_present => keeper.clear(tx)?,
            _ => {}
        }
        if is_present == self.is_present {
            return Ok(());
        }
        self.is_present = is_present;
        self.write_presence()?;
        self.address.keys().add(tx, if is_present { 1 } else { -1 })?;
        if is_present && self.is_watched { self.address.announce(tx) } else { Ok(()) }
    }

    /// For a key that has been found absent, or has just been set.
    #[inline(always)]
    pub(super) fn write_presence(&mut self) -> Step<()> {
        self.has_written_presence = true;
        self.tx.write(self.presence(), self.is_present)
    }
}

impl<A: Address> Drop for Visit<'_, A> {
    #[inline(always)]
    fn drop(&mut self) {
        let needs_pin = self.has_found_absent || self.has_written_presence;
        let Some(presence) = self.presence.take_if(|_| needs_pin) else { return };
        let value = self.value.take_if(|_| self.has_written_presence);
        let pin = Pin(Some((Entry { presence, value }, self.address.home())));
        if self.has_written_presence && self.tx.is_in_engine() {
            // Whether the key ends up absent is known only when the whole transaction has ended.
            let _ = self.tx.on_commit(move || drop(pin));
        } else {
            self.tx.drop_after_attempt(pin);
        }
    }
}

/// Keeps an entry in its index, and then takes it out if its key is absent.
struct Pin<V, H: Home>(Option<(Entry<V>, H)>);

impl<V, H: Home> Drop for Pin<V, H> {
    #[inline]
    fn drop(&mut self) {
        let Some((entry, home)) = self.0.take() else { return };
        let (id, is_present) = (entry.id(), entry.is_committed());
        drop(entry);
        if !is_present {
            drop(Eviction(Some(home), id));
        }
    }
}

/// Takes the entry that has this id out of its index, if its key is absent.
struct Eviction<H: Home>(Option<H>, usize);

impl<H: Home> Drop for Eviction<H> {
    #[inline]
    fn drop(&mut self) {
        if let Some(home) = self.0.take_if(|home| !home.evict(self.1)) {
            dispose_late(SecondTry(home, self.1));
        }
    }
}

/// Most other handles go in a moment, such as that of a sleeper whom the removal has woken.
struct SecondTry<H: Home>(H, usize);

impl<H: Home> Drop for SecondTry<H> {
    fn drop(&mut self) {
        if !self.0.evict(self.1) {
            self.0.note_stay();
        }
    }
}
