//! A variable whose old versions keep no item alive.
//!
//! The engine frees a replaced value only when no log can reach it, which is too late for a reply
//! channel. So an item with a destructor lies in an envelope, which is emptied as soon as no
//! transaction that can still commit has a use for it.

use std::borrow::Cow;
use std::mem::needs_drop;
use std::sync::{Arc, OnceLock, PoisonError, RwLock};

use crate::diagnostics::naming::Label;
use crate::{Step, TVar, Tx};

/// Room for one item. Its owner knows whether one is there, and calls `get` only then.
pub(super) struct Store<T> {
    /// Made from the first item, since a bare variable cannot be empty.
    keeper: OnceLock<Keeper<T>>,
    label: Label,
}

/// The variable of a [`Store`]. A clone means the same variable.
pub(super) enum Keeper<T> {
    /// For items that need no drop, so that primitives stay inline.
    Bare(TVar<T>),
    Enveloped(TVar<Option<Arc<Envelope<T>>>>),
}

pub(super) struct Envelope<T>(RwLock<Option<T>>);

impl<T> Envelope<T> {
    fn new(item: T) -> Arc<Self> {
        Arc::new(Self(RwLock::new(Some(item))))
    }

    fn empty(&self) {
        let item = self.0.write().unwrap_or_else(PoisonError::into_inner).take();
        drop(item);
    }
}

impl<T> Store<T> {
    pub(super) fn is_only_handle(&self) -> bool {
        self.keeper.get().is_none_or(Keeper::is_only_handle)
    }
}

impl<T: Clone + Send + Sync + 'static> Store<T> {
    pub(super) fn new(item: Option<T>) -> Self {
        let keeper = item.map_or_else(OnceLock::new, |item| Keeper::new(item).into());
        Self { keeper, label: Label::current() }
    }

    #[inline]
    fn keeper(&self) -> &Keeper<T> {
        self.keeper.get().expect("an item was stored")
    }

    #[inline]
    pub(super) fn get(&self, tx: &Tx) -> Step<T> {
        self.keeper().get(tx)
    }

    /// Shows `visit` the item, without a clone where that is safe. It may use other variables.
    #[inline(always)]
    pub(super) fn visit<R>(&self, tx: &Tx, visit: impl FnOnce(&T) -> Step<R>) -> Step<R> {
        // There a read may call a waker, and so the hook that empties the envelope.
        if tx.is_in_engine() { visit(&self.get(tx)?) } else { self.keeper().look(tx, visit)? }
    }

    #[inline]
    pub(super) fn set(&self, tx: &Tx, item: T) -> Step<()> {
        let make = || self.label.apply(|| Keeper::ready_for(&item));
        super::get_or_make(&self.keeper, make).set(tx, item)
    }

    #[inline]
    pub(super) fn clear(&self, tx: &Tx) -> Step<()> {
        if needs_drop::<T>() { self.keeper().clear(tx) } else { Ok(()) }
    }
}

impl<T> Clone for Keeper<T> {
    #[inline]
    fn clone(&self) -> Self {
        match self {
            Self::Bare(var) => Self::Bare(var.clone()),
            Self::Enveloped(var) => Self::Enveloped(var.clone()),
        }
    }
}

impl<T> Keeper<T> {
    #[inline]
    pub(super) fn is_only_handle(&self) -> bool {
        match self {
            Self::Bare(var) => var.is_only_handle(),
            Self::Enveloped(var) => var.is_only_handle(),
        }
    }
}

impl<T: Clone + Send + Sync + 'static> Keeper<T> {
    pub(super) fn new(item: T) -> Self {
        Self::of_parts::<T>(item)
    }

    /// For an item whose drop matters only if that of its parts, of type `P`, does.
    pub(super) fn of_parts<P>(item: T) -> Self {
        match needs_drop::<P>() {
            true => Self::Enveloped(TVar::new(Some(Envelope::new(item)))),
            false => Self::Bare(TVar::new(item)),
        }
    }

    /// One that counts as empty, and to which `item` can be written.
    pub(super) fn ready_for(item: &T) -> Self {
        if needs_drop::<T>() { Self::Enveloped(TVar::new(None)) } else { Self::new(item.clone()) }
    }

    #[inline(always)]
    pub(super) fn get(&self, tx: &Tx) -> Step<T> {
        match self {
            Self::Bare(var) => tx.read(var),
            Self::Enveloped(var) => Envelope::look(tx, var, T::clone),
        }
    }

    /// Shows `look` the item. It may run under the envelope's lock.
    #[inline]
    pub(super) fn look<R>(&self, tx: &Tx, look: impl FnOnce(&T) -> R) -> Step<R> {
        match self {
            Self::Bare(var) => tx.read_ref(var).map(look),
            Self::Enveloped(var) => Envelope::look(tx, var, look),
        }
    }

    /// A part of the item, which is cloned only if it lies in an envelope.
    #[inline]
    pub(super) fn part<'a, P: Clone>(
        &'a self,
        tx: &'a Tx,
        pick: impl FnOnce(&T) -> &P,
    ) -> Step<Cow<'a, P>> {
        match self {
            Self::Bare(var) => tx.read_ref(var).map(|item| Cow::Borrowed(pick(item))),
            Self::Enveloped(var) => Envelope::look(tx, var, |item| Cow::Owned(pick(item).clone())),
        }
    }

    #[inline]
    pub(super) fn set(&self, tx: &Tx, item: T) -> Step<()> {
        match self {
            Self::Bare(var) => tx.write(var, item),
            Self::Enveloped(var) => Envelope::send(tx, var, item),
        }
    }

    #[inline]
    pub(super) fn update<R>(&self, tx: &Tx, change: impl FnOnce(&mut T) -> R) -> Step<R> {
        if let Self::Bare(var) = self {
            return tx.update(var, change);
        }
        let mut item = self.get(tx)?;
        let result = change(&mut item);
        self.set(tx, item).map(|()| result)
    }

    #[inline]
    pub(super) fn clear(&self, tx: &Tx) -> Step<()> {
        let Self::Enveloped(var) = self else { return Ok(()) };
        match tx.replace(var, None)? {
            Some(envelope) => tx.on_commit(move || envelope.empty()),
            None => Ok(()),
        }
    }
}

impl<T: Send + Sync + 'static> Envelope<T> {
    #[inline]
    fn look<R>(tx: &Tx, var: &TVar<Option<Arc<Self>>>, look: impl FnOnce(&T) -> R) -> Step<R> {
        let envelope = tx.read_ref(var)?.as_ref().expect("an item was stored");
        let seen = envelope.0.read().unwrap_or_else(PoisonError::into_inner).as_ref().map(look);
        // An empty envelope is an old version, so a second read meets the conflict. If it does not,
        // the group is being rolled back, and this step cannot count.
        seen.map_or_else(|| tx.read_ref(var).and_then(|_| tx.retry()), Ok)
    }

    fn send(tx: &Tx, var: &TVar<Option<Arc<Self>>>, item: T) -> Step<()> {
        let envelope = Self::new(item);
        let replaced = tx.replace(var, Some(envelope.clone()))?;
        let arrival = Arrival { var: var.clone(), envelope: Some(envelope) };
        tx.on_commit(move || {
            arrival.confirm();
            replaced.inspect(|envelope| envelope.empty());
        })
    }
}

/// Empties the envelope of a write that was undone, since tentative values are freed late too. A hook
/// owns it, so it is dropped outside any step.
struct Arrival<T: Send + Sync + 'static> {
    var: TVar<Option<Arc<Envelope<T>>>>,
    envelope: Option<Arc<Envelope<T>>>,
}

impl<T: Send + Sync + 'static> Arrival<T> {
    fn confirm(mut self) {
        self.envelope = None;
    }
}

impl<T: Send + Sync + 'static> Drop for Arrival<T> {
    fn drop(&mut self) {
        let Some(envelope) = self.envelope.take() else { return };
        // A hook can also be lost with a future that is dropped after its group has committed.
        if !self.var.get().is_some_and(|committed| Arc::ptr_eq(&committed, &envelope)) {
            envelope.empty();
        }
    }
}
