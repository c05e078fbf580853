//! Where senders post offers and receivers take them: the heart of channels and endpoints.
//!
//! A sender posts, and then waits on a variable of its own, so no offer commits untaken. The
//! committed board is therefore empty: a post passes on committed state, and senders wait in the
//! engine's queue, which costs nothing until their turn.
//!
//! A board normally holds one offer, so that a pair commits without merging with the senders behind
//! it. It is *opened* to all when that offer might keep out one that would be taken.

use std::sync::{Arc, Weak};

use crate::handle::handle;
use crate::{Cx, Step, TVar, Tx, isolated};

pub(super) struct Board<T>(TVar<Notices<T>>);

handle!(Board<T>);

struct Notices<T> {
    /// Oldest first. Weak, so that a sender that stops waiting without a step leaves nothing to take.
    offers: Vec<Weak<Message<T>>>,
    is_open: bool,
}

impl<T> Notices<T> {
    fn has_offers(&self) -> bool {
        self.offers.iter().any(|offer| offer.strong_count() > 0)
    }
}

struct Message<T> {
    value: T,
    receipt: Option<Receipt>,
}

/// How a sender learns which of its offers was taken. At most one is.
pub(super) struct Receipt {
    pub(super) taken: TVar<Option<usize>>,
    pub(super) branch: usize,
}

/// A value for one board. It can be taken from when it is posted until it is withdrawn or dropped.
pub(super) struct Offer<T> {
    board: Board<T>,
    message: Arc<Message<T>>,
}

impl<T: Clone + Send + Sync + 'static> Board<T> {
    pub(super) fn new(name: &str) -> Self {
        Self(TVar::named(name, Notices { offers: Vec::new(), is_open: false }))
    }

    pub(super) fn offer(&self, value: T, receipt: Option<Receipt>) -> Offer<T> {
        Offer { board: self.clone(), message: Arc::new(Message { value, receipt }) }
    }

    /// Takes the oldest offer that `accepts`. Retries if there is none.
    pub(super) fn take(&self, tx: &Tx, accepts: impl Fn(&T) -> bool) -> Step<T> {
        for message in tx.read_ref(&self.0)?.offers.iter().filter_map(Weak::upgrade) {
            if !accepts(&message.value) {
                continue;
            }
            if let Some(Receipt { taken, branch }) = &message.receipt {
                if tx.read(taken)?.is_some() {
                    continue;
                }
                tx.write(taken, Some(*branch))?;
            }
            self.remove(tx, Arc::as_ptr(&message))?;
            return Ok(message.value.clone());
        }
        tx.retry()
    }

    /// Lets other senders past the offer that is there. Retries if none is being kept out.
    pub(super) fn open(&self, tx: &Tx) -> Step<()> {
        let notices = tx.read_ref(&self.0)?;
        tx.check(!notices.is_open && notices.has_offers())?;
        tx.write(&self.0, Notices { offers: notices.offers.clone(), is_open: true })
    }

    fn remove(&self, tx: &Tx, message: *const Message<T>) -> Step<()> {
        tx.modify(&self.0, |notices| {
            let mut offers = notices.offers.clone();
            offers.retain(|offer| offer.as_ptr() != message);
            Notices { is_open: notices.is_open && !offers.is_empty(), offers }
        })
    }
}

impl<T: Clone + Send + Sync + 'static> Offer<T> {
    /// Posts the offer, and then waits in the step `answer`.
    pub(super) async fn post_and_wait<R>(
        self,
        cx: &Cx,
        answer: impl FnMut(&Tx) -> Step<R>,
    ) -> Step<R> {
        cx.isolated(|tx| self.post_in_turn(tx)).await?;
        let mut unanswered = Unanswered { cx, offer: Some(self) };
        let answer = cx.isolated(answer).await?;
        unanswered.offer = None;
        Ok(answer)
    }

    /// Retries while another offer has the board to itself.
    fn post_in_turn(&self, tx: &Tx) -> Step<()> {
        let notices = tx.read_ref(&self.board.0)?;
        let has_offers = notices.has_offers();
        tx.check(notices.is_open || !has_offers)?;
        self.append(tx, has_offers)
    }

    fn append(&self, tx: &Tx, is_open: bool) -> Step<()> {
        tx.modify(&self.board.0, |notices| {
            let standing = notices.offers.iter().filter(|offer| offer.strong_count() > 0).cloned();
            Notices { offers: standing.chain([Arc::downgrade(&self.message)]).collect(), is_open }
        })
    }
}

/// Withdraws the offer of a sender that stops waiting. Only a write wakes those whom it kept out.
struct Unanswered<'a, T: Clone + Send + Sync + 'static> {
    cx: &'a Cx,
    offer: Option<Offer<T>>,
}

impl<T: Clone + Send + Sync + 'static> Drop for Unanswered<'_, T> {
    fn drop(&mut self) {
        let Some(Offer { board, message }) = self.offer.take() else { return };
        let posted = Arc::downgrade(&message);
        drop(message);
        self.cx.fork_from_drop(|| isolated(move |tx: &Tx| board.remove(tx, posted.as_ptr())));
    }
}

/// An offer of any type, as one branch of a choice.
pub(super) trait Branch: Send + Sync {
    /// Never waits, since another branch may be wanted meanwhile. Opens the board, since the chooser
    /// may itself be waiting for what another would post there.
    fn post(&self, tx: &Tx) -> Step<()>;

    fn withdraw(&self, tx: &Tx) -> Step<()>;
}

impl<T: Clone + Send + Sync + 'static> Branch for Offer<T> {
    fn post(&self, tx: &Tx) -> Step<()> {
        self.append(tx, true)
    }

    fn withdraw(&self, tx: &Tx) -> Step<()> {
        self.board.remove(tx, Arc::as_ptr(&self.message))
    }
}
