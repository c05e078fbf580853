//! A fork with a result.

use crate::containers::Promise;
use crate::handle::handle;
use crate::{Atm, Step, Tx};

/// The action that forks `action`, and gives a handle to its result.
///
/// As with any [fork](crate::Cx::fork), the transaction commits only when it has returned, joined or
/// not. Its exception aborts the whole tree, and does not wait for a join.
///
/// ```
/// # use stm_atm::{Atm, atm::pure, atomic, meetings::spawn};
/// let sum = Atm::new(async |cx| {
///     let half = cx.run(spawn(pure(20))).await?;
///     Ok(22 + cx.isolated(|tx| half.join(tx)).await?)
/// });
/// assert_eq!(atomic(sum)?, 42);
/// # Ok::<(), stm_atm::Exception>(())
/// ```
#[doc(alias = "async", alias = "future")]
pub fn spawn<T: Clone + Send + Sync + 'static>(
    action: impl Into<Atm<'static, T>>,
) -> Atm<'static, JoinHandle<T>> {
    let action = action.into();
    Atm::new(async move |cx| {
        let result = Promise::new();
        let handle = JoinHandle(result.clone());
        let fork = action.then(async move |cx, value| {
            cx.isolated(|tx| result.set(tx, value.clone()).map(drop)).await
        });
        cx.fork(fork).await?;
        Ok(handle)
    })
}

/// The result of a fork, from [`spawn`].
pub struct JoinHandle<T>(Promise<T>);

handle!(JoinHandle<T>);

impl<T: Clone + Send + Sync + 'static> JoinHandle<T> {
    /// A clone of the fork's result. Retries until there is one.
    pub fn join(&self, tx: &Tx) -> Step<T> {
        self.0.wait(tx)
    }
}
