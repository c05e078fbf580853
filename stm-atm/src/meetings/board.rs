//! Where senders post offers and receivers take them: the heart of channels and endpoints.
//!
//! A board is a [`Mailbox`]. A sender puts an offer in, and then waits on a variable of its own, so no
//! offer commits untaken. Offers are therefore tentative messages: senders share no claim, and a
//! receiver merges only with the one whose offer it takes. A sender that stops waiting is undone, and
//! its offer with it.

use std::sync::Arc;

use stm_core::seam::Label;
use stm_core::seam::parts::{eagerly, glance};

use crate::containers::Closed;
use crate::handle::handle;
use crate::joins::Mailbox;
use crate::{Cx, Step, TVar, Tx};

pub(crate) struct Board<T>(Arc<Pinboard<T>>);

handle!(Board<T>);

struct Pinboard<T> {
    offers: Mailbox<Offer<T>>,
    /// It is only glanced at while it is false, so that it ties nobody together.
    is_closed: TVar<bool>,
    label: Label,
}

#[derive(Clone)]
struct Offer<T> {
    value: T,
    poster: Poster,
    receipt: Option<Receipt>,
}

/// Tells the offers of one step from all others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Poster(u64);

impl Poster {
    pub(crate) fn of(tx: &Tx) -> Self {
        Self(tx.attempt_id())
    }
}

/// What a receiver must do as it takes an offer.
#[derive(Clone)]
pub(crate) struct Receipt {
    /// It becomes one more than `branch`.
    pub(crate) taken: TVar<usize>,
    pub(crate) branch: usize,
    /// The board of each of the sender's branches, if it has several. Only one offer may be taken.
    pub(crate) boards: Option<Arc<[Arc<dyn AnyBoard>]>>,
}

/// A board for values of any type.
pub(crate) trait AnyBoard: Send + Sync {
    /// Takes back one of the poster's offers. Retries if there is none.
    fn withdraw(&self, tx: &Tx, poster: Poster) -> Step<()>;

    /// Whether the board is closed. This claims nothing unless it is.
    fn refuses(&self, tx: &Tx) -> Step<bool>;
}

impl<T: Clone + Send + Sync + 'static> AnyBoard for Board<T> {
    fn withdraw(&self, tx: &Tx, poster: Poster) -> Step<()> {
        self.0.offers.take_if(tx, |offer| offer.poster == poster).map(drop)
    }

    #[inline]
    fn refuses(&self, tx: &Tx) -> Step<bool> {
        Ok(glance(tx, |tx| self.is_closed(tx))? && self.is_closed(tx)?)
    }
}

impl<T: Clone + Send + Sync + 'static> Board<T> {
    pub(crate) fn new(name: Arc<str>) -> Self {
        let is_closed = TVar::named(format!("{name}: open or closed"), false);
        Self(Arc::new(Pinboard {
            offers: Mailbox::named(name),
            is_closed,
            label: Label::current(),
        }))
    }

    pub(crate) fn label(&self) -> &Label {
        &self.0.label
    }

    /// A variable for a sender to wait on.
    #[inline]
    pub(crate) fn new_var<V: Send + Sync + 'static>(
        &self,
        cx: &Cx,
        name: &str,
        value: V,
    ) -> TVar<V> {
        cx.new_meeting_var(&self.0.label, name, value)
    }

    pub(crate) fn close(&self, tx: &Tx) -> Step<()> {
        if self.is_closed(tx)? { Ok(()) } else { tx.write(&self.0.is_closed, true) }
    }

    #[inline]
    pub(crate) fn is_closed(&self, tx: &Tx) -> Step<bool> {
        tx.read(&self.0.is_closed)
    }

    /// Throws if the board is closed.
    #[inline]
    pub(crate) fn check_open(&self, tx: &Tx) -> Step<()> {
        if self.refuses(tx)? { tx.throw(Closed) } else { Ok(()) }
    }

    #[inline]
    pub(crate) fn post(&self, tx: &Tx, value: T, receipt: Option<Receipt>) -> Step<Poster> {
        let poster = Poster::of(tx);
        self.0.offers.put(tx, Offer { value, poster, receipt }).map(|()| poster)
    }

    /// Takes the oldest offer that passes the guard, if there is one, and that is not one of `own`. Retries
    /// if there is none, and throws if the board is closed. A branch that can do this is ready.
    pub(crate) fn take(
        &self,
        tx: &Tx,
        own: Option<Poster>,
        guard: Option<&dyn Fn(&T) -> bool>,
    ) -> Step<T> {
        self.check_open(tx)?;
        let is_wanted = |offer: &Offer<T>| {
            Some(offer.poster) != own && guard.is_none_or(|guard| guard(&offer.value))
        };
        let Offer { value, poster, receipt } =
            eagerly(tx, |tx| match own.is_some() || guard.is_some() {
                true => self.0.offers.take_if(tx, is_wanted),
                false => self.0.offers.take(tx),
            })?;
        if let Some(Receipt { taken, branch, boards }) = receipt {
            tx.write(&taken, branch + 1)?;
            let others = boards
                .iter()
                .flat_map(|boards| boards.iter().enumerate())
                .filter(|one| one.0 != branch);
            others.into_iter().try_for_each(|(_, board)| board.withdraw(tx, poster))?;
        }
        Ok(value)
    }
}
