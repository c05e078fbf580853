//! [`itm!`](crate::itm!), and what its expansion calls. Not for users: it may change in any release.

use std::convert::Infallible;
use std::ops::Deref;

pub use stm_atm_macros::{isolated_block, open_block};

pub use crate::error::Step;
use crate::tx::Tx;
pub use crate::tx::itm::itm;
use crate::tx::tvar::TVar;

/// Do-notation for an isolated action. Gives an [`Itm`](crate::Itm).
///
/// `itm! { ... }` borrows what it names, and `itm!(move { ... })` owns it. Either is one closure in
/// direct style, so a bind is a plain call that neither clones nor allocates. The `move` form is the
/// faster: it reads and writes the variables that it names without cloning their handles.
///
/// ```
/// # use stm_core::{Itm, TVar, atomically, itm, throw};
/// fn withdraw(account: &TVar<u32>, amount: u32) -> impl Itm<u32> {
///     itm!(move {
///         balance <- account.read();
///         let Some(left) = balance.checked_sub(amount) else { throw("overdrawn") };
///         account.write(left);
///         return left
///     })
/// }
///
/// let accounts = [TVar::new(10), TVar::new(20)];
/// let charge_all = itm! {
///     let mut total = 0;
///     for account in &accounts {
///         left <- withdraw(account, 3);
///         total += left;
///     }
///     return total
/// };
/// assert_eq!(atomically(charge_all)?, 24);
/// # Ok::<(), stm_core::Exception>(())
/// ```
///
/// | Statement | Meaning |
/// |---|---|
/// | `pattern <- action;` | Runs the action and binds its result. The pattern may have a type. |
/// | `action;` | Runs the action and drops its result. |
/// | `action`, at the end | Runs the action, whose result is the block's. |
/// | `return value` | Ends the block with `value`, early if need be. |
/// | `let pattern = value;` | As in Rust. Here and elsewhere, `?` throws. |
/// | `if`, `match`, `for`, `while`, `loop`, `{ ... }` | As in Rust, with these statements inside. |
/// | `do statement;` | Runs plain Rust, such as `do seen.push(n);` or `do { ... }`. |
///
/// - Assignments, `break`, `continue`, items, and the standard macros that assert, print or panic
///   need no `do`.
/// - A bind or a `let` may have an `else` block. It ends in `return`, `break`, `continue`, a panic,
///   or an action that gives no result, such as [`retry`](crate::retry) or [`throw`](crate::throw).
/// - An `if`, `match`, loop or block to the right of `<-` is a block of its own: a `return` in it
///   gives the value that is bound.
/// - A closure in place of an action runs once, in direct style. So it can move a value in or lend
///   one out, which serves types that are not `Clone`.
///
/// ```
/// # use stm_core::{TVar, atomically, itm, retry};
/// struct Job(String);
///
/// let (urgent, next) = (TVar::new(false), TVar::new(Some(Job("sweep".into()))));
/// let take_job = itm! {
///     Some(Job(name)) <- |tx| tx.read_ref(&next) else { retry() };
///     |tx| tx.write(&next, None);
///     hurry <- urgent.read();
///     minutes <- if hurry { return 5 } else { return 30 };
///     return format!("{name} within {minutes} minutes")
/// };
/// assert_eq!(atomically(take_job)?, "sweep within 30 minutes");
/// # Ok::<(), stm_core::Exception>(())
/// ```
#[macro_export]
#[doc(alias = "do")]
macro_rules! itm {
    ($($statements:tt)*) => {
        $crate::__itm::isolated_block!($crate $($statements)*)
    };
}

/// What a statement of `itm!` can run. It exists for its error message.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an isolated action",
    label = "`itm!` runs this as an action",
    note = "for plain Rust, write `let pattern = value;`, `do statement;` or `return value`",
    note = "an open action, such as a `fork`, cannot run inside an isolated one",
    note = "a `Step` has run already: write `|tx| queue.pop(tx)`, or use the containers of `stm_atm::monad`"
)]
pub trait IsolatedAction<T> {
    /// Runs the action.
    fn run_in(&self, tx: &Tx) -> Step<T>;
}

#[diagnostic::do_not_recommend]
impl<T, F: Fn(&Tx) -> Step<T> + ?Sized> IsolatedAction<T> for F {
    #[inline(always)]
    fn run_in(&self, tx: &Tx) -> Step<T> {
        self(tx)
    }
}

/// Runs an action.
#[inline(always)]
pub fn run<T, A: IsolatedAction<T> + ?Sized>(tx: &Tx, action: &A) -> Step<T> {
    action.run_in(tx)
}

/// Runs a closure that was written in place. Its result may borrow from the log.
#[inline(always)]
pub fn run_once<'tx, T>(tx: &'tx Tx, action: impl FnOnce(&'tx Tx) -> Step<T>) -> Step<T> {
    action(tx)
}

/// What [`TVar::__lend`] is for every other receiver.
pub trait Lend {
    /// The receiver itself.
    #[inline(always)]
    fn __lend(&self) -> &Self {
        self
    }
}

impl<T: ?Sized> Lend for T {}

/// Has the actions of a [`TVar`], which here borrow it.
pub struct Lent<'a, T>(&'a TVar<T>);

impl<T> TVar<T> {
    #[doc(hidden)]
    #[inline(always)]
    pub fn __lend(&self) -> Lent<'_, T> {
        Lent(self)
    }
}

impl<T: 'static> Lent<'_, T> {
    /// See [`TVar::read`].
    #[inline(always)]
    pub fn read(self) -> impl Fn(&Tx) -> Step<T>
    where
        T: Clone,
    {
        #[inline(always)]
        move |tx| tx.read(self.0)
    }

    /// See [`TVar::write`].
    #[inline(always)]
    pub fn write(self, value: T) -> impl Fn(&Tx) -> Step<()>
    where
        T: Clone,
    {
        #[inline(always)]
        move |tx| tx.write(self.0, value.clone())
    }

    /// See [`TVar::modify`].
    #[inline(always)]
    pub fn modify<F: Fn(&T) -> T>(self, change: F) -> impl Fn(&Tx) -> Step<()> {
        #[inline(always)]
        move |tx| tx.modify(self.0, &change)
    }
}

/// Requires that an action gives no result.
pub fn never(result: Infallible) -> Infallible {
    result
}

/// A result that nothing binds. Where its type is open, as in `retry();`, method lookup finds the
/// first `settle` and so picks `()`. Any other type reaches the second through `Deref`.
pub struct Unused<T>(pub T);

impl Unused<()> {
    /// Fixes the type.
    #[inline(always)]
    pub fn settle(&self) {}
}

/// See [`Unused`].
pub struct Settled;

impl Settled {
    /// Leaves the type as it is.
    #[inline(always)]
    pub fn settle(&self) {}
}

impl<T> Deref for Unused<T> {
    type Target = Settled;

    #[inline(always)]
    fn deref(&self) -> &Settled {
        &Settled
    }
}
