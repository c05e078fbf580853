//! The transactional variable.

use std::fmt;
use std::hash::{Hash, Hasher};

use crate::diagnostics::naming::Label;
use crate::raw::cell::Typed;
use crate::raw::context::{self, Place};
use crate::sync::Arc;
use crate::tx::Tx;
use crate::tx::itm::Itm;

/// A variable that transactions read and write.
///
/// This is a handle: a clone is cheap and means the same variable, and handles are equal when they
/// mean the same variable. As with `Arc`, a cycle of variables is never freed.
#[doc(alias = "newTVarIO")]
pub struct TVar<T>(pub(crate) Typed<T>);

/// The paper's name for [`TVar`]. Both languages use the same variables.
pub type ATVar<T> = TVar<T>;

impl<T: Send + Sync + 'static> TVar<T> {
    /// A new variable. Inside a transaction, prefer [`Tx::new_var`].
    #[track_caller]
    pub fn new(value: T) -> Self {
        Self(Typed::new(value)).with_name(Label::of_variable())
    }

    #[inline]
    pub(crate) fn with_name(self, name: Option<Arc<str>>) -> Self {
        name.into_iter().for_each(|name| self.0.cell().side().set_name(name));
        self
    }

    /// A new variable with a name for diagnostics.
    pub fn named(name: impl Into<Arc<str>>, value: T) -> Self {
        Self(Typed::new(value)).with_name(Some(Label::current().with(name.into())))
    }

    /// The committed value.
    ///
    /// # Panics
    /// Inside a step, where it would bypass the transaction. Use [`Tx::read`] there.
    #[doc(alias = "readTVarIO")]
    #[track_caller]
    pub fn get(&self) -> T
    where
        T: Clone,
    {
        assert!(
            context::place() != Place::InStep,
            "`TVar::get` was called inside a step; use `tx.read` there"
        );
        crate::tx::explored::look(None);
        self.0.with_committed(T::clone)
    }

    /// The action that reads this variable.
    #[doc(alias = "readTVar", alias = "readATVar")]
    pub fn read(&self) -> impl Itm<T> + Clone + use<T>
    where
        T: Clone,
    {
        let var = self.clone();
        move |tx: &Tx| tx.read(&var)
    }

    /// The action that writes a clone of `value`.
    #[doc(alias = "writeTVar", alias = "writeATVar")]
    pub fn write(&self, value: T) -> impl Itm<()> + Clone + use<T>
    where
        T: Clone,
    {
        let var = self.clone();
        move |tx: &Tx| tx.write(&var, value.clone())
    }

    /// The action that replaces the value with what `change` makes of it.
    #[doc(alias = "modifyTVar")]
    pub fn modify<F: Fn(&T) -> T + Send + Sync>(&self, change: F) -> impl Itm<()> + use<T, F> {
        let var = self.clone();
        move |tx: &Tx| tx.modify(&var, &change)
    }
}

impl<T> TVar<T> {
    /// Whether there is no other handle, which tells a container that it may forget the variable.
    ///
    /// A transaction that has used the variable has a handle while it waits in a retry, and between the
    /// steps of an open one. A running attempt has none: see [`Tx::drop_after_attempt`]. The engine may
    /// keep a handle for longer than it must.
    pub fn is_only_handle(&self) -> bool {
        self.0.is_last()
    }
}

impl<T> Clone for TVar<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Default + Send + Sync + 'static> Default for TVar<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> PartialEq for TVar<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0.cell().id() == other.0.cell().id()
    }
}

impl<T> Eq for TVar<T> {}

impl<T> Hash for TVar<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.cell().id().hash(state);
    }
}

/// Shows the name or address, not the value, so it is safe inside a step and on a cycle.
impl<T> fmt::Debug for TVar<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.cell().side_if_any().and_then(|side| side.name()) {
            Some(name) => write!(f, "TVar({name:?})"),
            None => write!(f, "TVar({:#x})", self.0.cell().id()),
        }
    }
}
