//! The operations on one key of a map, which keep the invariants of its [entry](super::entry).

use super::entry::{Aspect, Entry};
use super::tally::Tally;
use crate::diagnostics::naming::Label;
use crate::raw::reclaim::dispose_late;
use crate::{Step, Tx};

/// Where a key belongs in an index.
pub(super) trait Address {
    type Value: Clone + Send + Sync + 'static;
    type Home: Home;

    /// Shows `visit` the key's entry under the index's lock, and gives the index's horizon too. A key that
    /// has no entry gets one.
    fn with_entry<R>(&self, visit: impl FnOnce(&mut Entry<Self::Value>) -> R) -> (R, u64);

    fn home(&self) -> Self::Home;

    fn label(&self) -> &Label;

    fn keys(&self) -> &Tally;

    /// Tells the scans over the key that it has been added.
    fn announce(&self, tx: &Tx) -> Step<()>;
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
    if !Entry::<A::Value>::can_read_in_place(tx) {
        let visit = Visit::begin(tx, address, None)?;
        return if visit.is_present { S::read(visit.entry(), tx) } else { Ok(None) };
    }
    let mut presence = None;
    let (found, horizon) = address.with_entry(|entry| {
        let found = S::read(entry, tx);
        presence = (!matches!(found, Ok(Some(_)))).then(|| entry.presence.clone());
        found
    });
    if let Some(presence) = presence {
        let entry = Entry::<A::Value> { presence, value: None };
        tx.drop_after_attempt(Pin(Some((entry, address.home()))));
        tx.catch_up(horizon)?;
    }
    found
}

/// One operation's use of an entry.
pub(super) struct Visit<'a, A: Address> {
    tx: &'a Tx,
    address: &'a A,
    /// Present until the visit is dropped.
    entry: Option<Entry<A::Value>>,
    is_present: bool,
    has_found_absent: bool,
    has_changed_presence: bool,
}

impl<'a, A: Address> Visit<'a, A> {
    /// Reads whether the key is present. A `value` that is about to be set saves a second search.
    #[inline(always)]
    pub(super) fn begin(tx: &'a Tx, address: &'a A, value: Option<&A::Value>) -> Step<Self> {
        let (entry, horizon) = Self::fetch(address, value);
        let mut visit = Self {
            tx,
            address,
            entry: Some(entry),
            is_present: false,
            has_found_absent: true,
            has_changed_presence: false,
        };
        visit.look_again()?;
        visit.has_found_absent = !visit.is_present;
        if visit.has_found_absent {
            tx.catch_up(horizon)?;
        }
        Ok(visit)
    }

    #[inline(always)]
    fn fetch(address: &A, value: Option<&A::Value>) -> (Entry<A::Value>, u64) {
        address.with_entry(|entry| {
            value.inspect(|value| entry.make_room(address.label(), value));
            entry.clone()
        })
    }

    #[inline(always)]
    fn entry(&self) -> &Entry<A::Value> {
        self.entry.as_ref().expect("the visit has not ended")
    }

    /// For after a user's closure, which may have used the map.
    #[inline(always)]
    pub(super) fn look_again(&mut self) -> Step<()> {
        self.is_present = self.tx.read(&self.entry().presence)?;
        if self.is_present && self.entry().value.is_none() {
            self.entry = Some(Self::fetch(self.address, None).0);
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn get(&self) -> Step<Option<A::Value>> {
        let value = self.entry().value.as_ref().filter(|_| self.is_present);
        value.map(|value| value.get(self.tx)).transpose()
    }

    /// Gives the key a value or none.
    #[inline(always)]
    pub(super) fn set(&mut self, value: Option<A::Value>) -> Step<()> {
        let (tx, is_present) = (self.tx, value.is_some());
        if is_present && self.entry().value.is_none() {
            self.entry = Some(Self::fetch(self.address, value.as_ref()).0);
        }
        match (&self.entry().value, value) {
            (Some(keeper), Some(value)) => keeper.set(tx, value)?,
            (Some(keeper), None) if self.is_present => keeper.clear(tx)?,
            _ => {}
        }
        if is_present == self.is_present {
            return Ok(());
        }
        (self.is_present, self.has_changed_presence) = (is_present, true);
        tx.write(&self.entry().presence, is_present)?;
        self.address.keys().add(tx, if is_present { 1 } else { -1 })?;
        if is_present { self.address.announce(tx) } else { Ok(()) }
    }
}

impl<A: Address> Drop for Visit<'_, A> {
    #[inline(always)]
    fn drop(&mut self) {
        let needs_pin = self.has_found_absent || self.has_changed_presence;
        let Some(mut entry) = self.entry.take().filter(|_| needs_pin) else { return };
        if !self.has_changed_presence {
            entry.value = None;
        }
        let pin = Pin(Some((entry, self.address.home())));
        if self.has_changed_presence && self.tx.is_in_engine() {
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
    fn drop(&mut self) {
        let Some((entry, home)) = self.0.take() else { return };
        let (id, is_present) = (entry.id(), entry.is_committed());
        drop(entry);
        if !is_present && !home.evict(id) {
            dispose_late(SecondTry(home, id));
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
