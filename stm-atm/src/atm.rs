//! Open actions whose names the isolated language has at the crate's root.

use std::error::Error;
use std::future::ready;

use stm_core::seam::sync::Arc;

use crate::{Atm, Cx};

/// The action that gives a clone of `value`.
#[doc(alias = "return")]
pub fn pure<'a, T: Clone + Send + Sync + 'a>(value: T) -> Atm<'a, T> {
    Atm::new(move |_| ready(Ok(value)))
}

/// The action that throws a clone of `error`.
pub fn throw<'a, T: Send + 'a, E>(error: E) -> Atm<'a, T>
where
    E: Into<Box<dyn Error + Send + Sync>> + Clone + Send + Sync + 'a,
{
    Atm::new(move |cx: Cx| ready(cx.throw(error)))
}

/// The action that runs `actions` in order, and gives their results.
#[doc(alias = "mapM")]
pub fn sequence<'a, T: Send + 'a>(
    actions: impl IntoIterator<Item = Atm<'a, T>>,
) -> Atm<'a, Vec<T>> {
    let actions: Arc<[Atm<'a, T>]> = actions.into_iter().collect();
    Atm::new(move |cx: Cx| async move {
        let mut results = Vec::with_capacity(actions.len());
        for at in 0..actions.len() {
            results.push(cx.start(actions[at].clone()).await?);
        }
        Ok(results)
    })
}
