//! The bounded form of a broadcast: a queue for each subscriber, which a push fills.

use std::sync::{Arc, Weak};

use rpds::ListSync;

use super::Queue;
use crate::diagnostics::naming::Label;
use crate::{Step, TVar, Tx};

#[derive(Clone)]
pub(super) struct Fanout<T> {
    capacity: usize,
    label: Label,
    inboxes: TVar<Inboxes<T>>,
}

struct Inboxes<T> {
    /// Weak, so that a subscriber's items go when it is dropped.
    all: ListSync<Weak<Inbox<T>>>,
    /// How many were left when the dropped ones were last taken out.
    pruned_to: usize,
}

impl<T> Inboxes<T> {
    fn of(all: ListSync<Weak<Inbox<T>>>) -> Self {
        Self { pruned_to: all.len(), all }
    }

    fn pruned(&self) -> Self {
        Self::of(self.all.iter().filter(|inbox| is_live(inbox)).cloned().collect())
    }

    /// It prunes only when the list has doubled, and so takes constant time on average.
    fn with(&self, inbox: Weak<Inbox<T>>) -> Self {
        let longer = Self { all: self.all.push_front(inbox), pruned_to: self.pruned_to };
        if longer.all.len() > 2 * self.pruned_to { longer.pruned() } else { longer }
    }
}

pub(super) struct Inbox<T> {
    pub(super) items: Queue<T>,
    pub(super) missed: TVar<u64>,
    fanout: Fanout<T>,
}

impl<T: Clone + Send + Sync + 'static> Fanout<T> {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            capacity,
            label: Label::current(),
            inboxes: TVar::new(Inboxes::of(ListSync::new_sync())),
        }
    }

    pub(super) fn subscribe(&self, tx: &Tx) -> Step<Arc<Inbox<T>>> {
        let (items, missed) = self.label.apply(|| (Queue::bounded(self.capacity), TVar::new(0)));
        let inbox = Arc::new(Inbox { items, missed, fanout: self.clone() });
        tx.modify(&self.inboxes, |inboxes| inboxes.with(Arc::downgrade(&inbox)))?;
        Ok(inbox)
    }

    pub(super) fn push(&self, tx: &Tx, item: &T) -> Step<()> {
        let inboxes = tx.read_ref(&self.inboxes)?;
        for inbox in inboxes.all.iter().filter_map(Weak::upgrade) {
            if inbox.items.is_full(tx)? {
                inbox.items.pop(tx)?;
                tx.modify(&inbox.missed, |missed| missed + 1)?;
            }
            inbox.items.push(tx, item.clone())?;
        }
        if !inboxes.all.iter().all(is_live) {
            tx.write(&self.inboxes, inboxes.pruned())?;
        }
        Ok(())
    }
}

fn is_live<T>(inbox: &Weak<Inbox<T>>) -> bool {
    inbox.strong_count() > 0
}

impl<T: Clone + Send + Sync + 'static> Inbox<T> {
    /// Another subscriber with the same items to read.
    pub(super) fn duplicate(&self, tx: &Tx) -> Step<Arc<Self>> {
        let copy = self.fanout.subscribe(tx)?;
        copy.items.push_all(tx, self.items.to_vec(tx)?)?;
        Ok(copy)
    }
}
