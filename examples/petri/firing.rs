//! A transition as an open transaction, as in the paper's Example 2.2.

use stm_atm::{Atm, Step, TVar, Tx};

use crate::net::Transition;

/// Takes each input and then puts each output, in steps of their own. A transition that holds some
/// inputs and cannot get the rest gives them back when another needs them.
pub(crate) fn firing<'a>(transition: &'a Transition, places: &'a [TVar<u64>]) -> Atm<'a, ()> {
    Atm::new(async move |cx| {
        for input in &transition.inputs {
            cx.isolated(|tx| take(tx, &places[input.place], input.weight)).await?;
        }
        for output in &transition.outputs {
            cx.isolated(|tx| put(tx, &places[output.place], output.weight)).await?;
        }
        Ok(())
    })
}

fn take(tx: &Tx, place: &TVar<u64>, weight: u64) -> Step<()> {
    let tokens = tx.read(place)?;
    tx.check(tokens >= weight)?;
    tx.write(place, tokens - weight)
}

fn put(tx: &Tx, place: &TVar<u64>, weight: u64) -> Step<()> {
    let tokens = tx.read(place)?.checked_add(weight).ok_or("a place would pass 2^64 - 1 tokens")?;
    tx.write(place, tokens)
}
