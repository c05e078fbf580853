//! The isolated language as values: actions, and ways to combine them.

use std::error::Error;

use crate::error::Step;
use crate::sync::{Arc, with_stack};
use crate::tx::Tx;
use crate::tx::tvar::TVar;

/// An isolated action: any function of the log. Run one inside another by calling it.
///
/// ```
/// # use stm_core::{Itm, TVar, atomically, check};
/// fn down(s: &TVar<u32>) -> impl Itm<()> {
///     s.read().and_then(move |n| check(n > 0).and_then(move |()| s.write(n - 1)))
/// }
///
/// let (empty, full) = (TVar::new(0), TVar::new(1));
/// atomically(down(&empty).or_else(down(&full)))?;
/// assert_eq!(full.get(), 0);
/// # Ok::<(), stm_core::Exception>(())
/// ```
#[doc(alias = "STM", alias = "ITM")]
#[must_use = "an action does nothing until it is run"]
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an isolated action",
    note = "an isolated action is a `Fn(&Tx) -> Step<T> + Send + Sync`; an `Atm` is not one",
    note = "to combine open actions, use the function of the same name in `stm_atm::monad::open`"
)]
pub trait Itm<T>: Fn(&Tx) -> Step<T> + Send + Sync {
    /// Runs this action, then the one that `next` makes of its result.
    #[doc(alias = "bind", alias = ">>=")]
    fn and_then<U, A: Itm<U>>(self, next: impl Fn(T) -> A + Send + Sync) -> impl Itm<U>
    where
        Self: Sized,
    {
        move |tx: &Tx| next(self(tx)?)(tx)
    }

    /// Runs this action, then `next` in direct style, which may branch and borrow freely.
    fn then<U>(self, next: impl Fn(&Tx, T) -> Step<U> + Send + Sync) -> impl Itm<U>
    where
        Self: Sized,
    {
        move |tx: &Tx| next(tx, self(tx)?)
    }

    /// Changes this action's result.
    #[doc(alias = "fmap")]
    fn map<U>(self, change: impl Fn(T) -> U + Send + Sync) -> impl Itm<U>
    where
        Self: Sized,
    {
        move |tx: &Tx| self(tx).map(&change)
    }

    /// Runs `other` if this action retries. See [`Tx::or_else`].
    #[doc(alias = "orElse")]
    fn or_else(self, other: impl Itm<T>) -> impl Itm<T>
    where
        Self: Sized,
    {
        move |tx: &Tx| tx.or_else(&self, &other)
    }

    /// Runs the action that `handler` makes, if this one throws an `E`. See [`Tx::catch`].
    #[doc(alias = "catchSTM")]
    fn catch<E: Error + 'static, A: Itm<T>>(
        self,
        handler: impl Fn(E) -> A + Send + Sync,
    ) -> impl Itm<T>
    where
        Self: Sized,
    {
        move |tx: &Tx| tx.catch(&self, |tx, error| handler(error)(tx))
    }

    /// Hides this action's type, for recursion, branches and collections. Boxed actions nest to any
    /// depth without overflowing the stack.
    fn boxed<'a>(self) -> BoxItm<'a, T>
    where
        Self: Sized + 'a,
    {
        let action = Deep(Some(self));
        Box::new(move |tx: &Tx| with_stack(|| action.get()(tx)))
    }
}

impl<T, F: Fn(&Tx) -> Step<T> + Send + Sync + ?Sized> Itm<T> for F {}

/// An isolated action of a hidden type, from [`Itm::boxed`].
pub type BoxItm<'a, T> = Box<dyn Fn(&Tx) -> Step<T> + Send + Sync + 'a>;

/// Makes sure of stack room before it drops its content.
struct Deep<A>(Option<A>);

impl<A> Deep<A> {
    fn get(&self) -> &A {
        self.0.as_ref().expect("emptied only by drop")
    }
}

impl<A> Drop for Deep<A> {
    fn drop(&mut self) {
        with_stack(|| self.0 = None);
    }
}

/// Names a closure as an action, so that its argument needs no annotation.
pub fn itm<T, F: Fn(&Tx) -> Step<T> + Send + Sync>(action: F) -> F {
    action
}

/// The action that gives a clone of `value`.
#[doc(alias = "return")]
pub fn pure<T: Clone + Send + Sync>(value: T) -> impl Itm<T> + Clone {
    move |_: &Tx| Ok(value.clone())
}

/// The action that retries. See [`Tx::retry`].
pub fn retry<T>() -> impl Itm<T> + Copy {
    |tx: &Tx| tx.retry()
}

/// The action that retries unless `condition` holds.
pub fn check(condition: bool) -> impl Itm<()> + Copy {
    move |tx: &Tx| tx.check(condition)
}

/// The action that throws a clone of `error`.
#[doc(alias = "throwSTM")]
pub fn throw<T, E>(error: E) -> impl Itm<T> + Clone
where
    E: Into<Box<dyn Error + Send + Sync>> + Clone + Send + Sync,
{
    move |tx: &Tx| tx.throw(error.clone())
}

/// The action that creates a variable with a clone of `value`. See [`Tx::new_var`].
#[doc(alias = "newTVar", alias = "newATVar")]
pub fn new_var<T: Clone + Send + Sync + 'static>(value: T) -> impl Itm<TVar<T>> + Clone {
    move |tx: &Tx| tx.new_var(value.clone())
}

/// The action that runs `actions` in order, and gives their results.
#[doc(alias = "mapM")]
pub fn sequence<T, A: Itm<T>, I: IntoIterator<Item = A>>(
    actions: I,
) -> impl Itm<Vec<T>> + Clone + use<T, A, I> {
    let actions: Arc<[A]> = actions.into_iter().collect();
    move |tx: &Tx| actions.iter().map(|action| action(tx)).collect()
}

/// The action that runs the first of `actions` that does not retry. See [`Tx::choice`].
#[doc(alias = "asum", alias = "msum")]
pub fn choice<T, A: Itm<T>, I: IntoIterator<Item = A>>(
    actions: I,
) -> impl Itm<T> + Clone + use<T, A, I> {
    let actions: Arc<[A]> = actions.into_iter().collect();
    move |tx: &Tx| tx.choice(actions.iter())
}
