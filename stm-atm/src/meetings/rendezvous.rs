//! Meetings of a fixed number of equals.
//!
//! Each party puts a seat in a mailbox, and waits to be told its round. Whoever finds enough seats takes
//! them all in one step. So no round is ever partly merged, and rounds do not wait for each other.

use std::pin::pin;
use std::sync::{Arc, Weak};

use stm_core::seam::Label;

use crate::driver::{Call, IfSeen};
use crate::handle::handle;
use crate::joins::Mailbox;
use crate::{Atm, Step, TVar, Tx};

/// A meeting of exactly `n` parties, each of whom brings a value and sees everyone's. They commit as
/// one. It can be used any number of times; arrivals beyond `n` wait for a later round.
///
/// ```
/// # use stm_atm::{atomic, meetings::Rendezvous};
/// let auction = &Rendezvous::new(3);
/// std::thread::scope(|scope| {
///     for bid in [5, 9, 7] {
///         scope.spawn(move || {
///             let (seat, bids) = atomic(auction.meet(bid)).unwrap();
///             assert_eq!((bids[seat], bids.iter().max()), (bid, Some(&9)));
///         });
///     }
/// });
/// ```
pub struct Rendezvous<T>(Arc<Hall<T>>);

handle!(Rendezvous<T>);

struct Hall<T> {
    parties: usize,
    seats: Mailbox<(T, TVar<Told<T>>)>,
    label: Label,
}

/// A party's seat, and everyone's values. A hook of whoever filled the round owns those, so they go as it
/// commits or is undone. The engine frees the variable much later.
type Told<T> = Option<(usize, Weak<[T]>)>;

impl<T: Clone + Send + Sync + 'static> Rendezvous<T> {
    /// A rendezvous for `parties` at a time.
    ///
    /// # Panics
    /// If `parties` is 0.
    #[track_caller]
    pub fn new(parties: usize) -> Self {
        Self::named("rendezvous", parties)
    }

    #[track_caller]
    fn named(name: &str, parties: usize) -> Self {
        assert!(parties > 0, "a {name} needs at least 1 party");
        Self(Arc::new(Hall { parties, seats: Mailbox::named(name), label: Label::current() }))
    }

    /// Waits for a full round. Gives this party's seat, and everyone's value by seat.
    pub fn meet(&self, value: T) -> Atm<'static, (usize, Arc<[T]>)> {
        let hall = self.0.clone();
        Atm::new(async move |caller| {
            let call = Call::new(&caller, IfSeen::Keep);
            let (cx, told) = (call.cx(), caller.new_meeting_var(&hall.label, "seat", None));
            cx.expect_taker(&told);
            let sit_and_wait = async {
                cx.isolated(|tx| hall.seats.put(tx, (value.clone(), told.clone()))).await?;
                loop {
                    // Where several parties have merged, one may fill a round that it has no seat in.
                    if let Some(round) = cx.isolated(|tx| hall.await_round(tx, &told)).await? {
                        return Ok(round);
                    }
                }
            };
            let round = call.run(pin!(sit_and_wait)).await?;
            call.keep();
            Ok(round)
        })
    }
}

impl<T: Clone + Send + Sync + 'static> Hall<T> {
    /// Fills a round, unless the party has been told of one. Gives that round, if it is in it.
    fn await_round(&self, tx: &Tx, own: &TVar<Told<T>>) -> Step<Option<(usize, Arc<[T]>)>> {
        if let Some((seat, values)) = tx.read_ref(own)? {
            // They are gone only if the round is being undone.
            return values.upgrade().map_or_else(|| tx.retry(), |values| Ok(Some((*seat, values))));
        }
        let (values, parties): (Vec<T>, Vec<_>) =
            self.seats.take_many(tx, self.parties)?.into_iter().unzip();
        let values = Arc::<[T]>::from(values);
        for (seat, told) in parties.iter().enumerate() {
            tx.write(told, Some((seat, Arc::downgrade(&values))))?;
        }
        let round = parties.iter().position(|told| told == own).map(|seat| (seat, values.clone()));
        tx.on_commit(move || drop(values)).map(|()| round)
    }
}

/// A place where any two parties swap values, and commit as one.
///
/// ```
/// # use stm_atm::{atomic, meetings::Exchanger};
/// let stall = Exchanger::new();
/// std::thread::scope(|scope| {
///     scope.spawn(|| assert_eq!(atomic(stall.exchange("cow")).unwrap(), "beans"));
///     assert_eq!(atomic(stall.exchange("beans")).unwrap(), "cow");
/// });
/// ```
#[doc(alias = "swap")]
pub struct Exchanger<T>(Rendezvous<T>);

handle!(Exchanger<T>);

impl<T: Clone + Send + Sync + 'static> Exchanger<T> {
    /// A new exchanger.
    pub fn new() -> Self {
        Self(Rendezvous::named("exchanger", 2))
    }

    /// Waits for a partner, and gives its value.
    pub fn exchange(&self, value: T) -> Atm<'static, T> {
        self.0.meet(value).map(|(seat, values)| values[1 - seat].clone())
    }
}

impl<T: Clone + Send + Sync + 'static> Default for Exchanger<T> {
    fn default() -> Self {
        Self::new()
    }
}

/// A barrier whose parties commit as one: what each did before it, and does after it, takes effect
/// for all of them or for none. It can be used any number of times, in one transaction too.
#[doc(alias = "CommitBarrier", alias = "CyclicBarrier")]
pub struct Barrier(Rendezvous<()>);

handle!(Barrier);

impl Barrier {
    /// A barrier for `parties` at a time.
    ///
    /// # Panics
    /// If `parties` is 0.
    #[track_caller]
    pub fn new(parties: usize) -> Self {
        Self(Rendezvous::named("barrier", parties))
    }

    /// Waits for a full round. Gives each of its parties a different seat, counted from 0.
    pub fn wait(&self) -> Atm<'static, usize> {
        self.0.meet(()).map(|(seat, _)| seat)
    }
}
