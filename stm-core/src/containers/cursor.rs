//! A position in a sequence of slots.
//!
//! Readers and writers each move a cursor of their own, and learn from the slot under it whether
//! they may go on. So they share a variable only when they stand at the same slot.

use std::sync::{Arc, Mutex, OnceLock};

use super::slot::Slot;
use super::store::Store;
use crate::diagnostics::naming::Label;
use crate::{Step, TVar, Tx};

/// Where cursors start, with room to move either way.
const ORIGIN: u64 = 1 << 63;
const SHORTEST_SEGMENT: usize = 4;

pub(super) struct Cursor<T> {
    position: TVar<u64>,
    track: Track<T>,
}

enum Track<T> {
    Ring(Arc<[Slot<T>]>),
    /// The segment that holds the position. One that every cursor has left is freed.
    Chain(Store<Arc<Segment<T>>>),
}

struct Segment<T> {
    start: u64,
    slots: Box<[Slot<T>]>,
    /// Not transactional: a step that is undone leaves only empty slots for the next to use.
    next: OnceLock<Arc<Self>>,
    chain: Arc<Chain<T>>,
}

/// What the segments of one chain share.
struct Chain<T> {
    /// Segments double in length up to this.
    longest: usize,
    /// The slots of a longest segment that has gone. Making and freeing a slot's variables costs about as
    /// much as using them.
    spare: Mutex<Option<Box<[Slot<T>]>>>,
    label: Label,
}

impl<T: Clone + Send + Sync + 'static> Cursor<T> {
    /// Two cursors at the start of a ring of empty slots.
    pub(super) fn ring(length: usize) -> [Self; 2] {
        // The slots are allocated between the positions, to keep those on different cache lines.
        let position = TVar::new(ORIGIN);
        let slots: Arc<[_]> = (0..length).map(|_| Slot::new(None)).collect();
        let first = Self { position, track: Track::Ring(slots.clone()) };
        [first, Self { position: TVar::new(ORIGIN), track: Track::Ring(slots) }]
    }

    /// Cursors at the start of an endless chain, whose segments have up to `longest` slots.
    pub(super) fn chain<const N: usize>(longest: usize) -> [Self; N] {
        let chain = Arc::new(Chain { longest, spare: Mutex::new(None), label: Label::current() });
        let segment = Segment::new(ORIGIN, longest.min(SHORTEST_SEGMENT), &chain);
        std::array::from_fn(|_| Self::in_segment(ORIGIN, segment.clone()))
    }

    fn in_segment(position: u64, segment: Arc<Segment<T>>) -> Self {
        Self { position: TVar::new(position), track: Track::Chain(Store::new(Some(segment))) }
    }

    /// Another cursor at this one's position. Its variables are not from `Tx::new_var`: if it
    /// outlives an undo, it must not keep its moves past items that are gone again.
    pub(super) fn duplicate(&self, tx: &Tx) -> Step<Self> {
        let position = self.position(tx)?;
        Ok(match &self.track {
            Track::Ring(slots) => {
                Self { position: TVar::new(position), track: Track::Ring(slots.clone()) }
            }
            Track::Chain(segment) => Self::in_segment(position, segment.get(tx)?),
        })
    }

    #[inline]
    pub(super) fn position(&self, tx: &Tx) -> Step<u64> {
        tx.read(&self.position)
    }

    /// Shows `look` the slot under the cursor.
    pub(super) fn look<R>(&self, tx: &Tx, look: impl FnOnce(&Slot<T>) -> Step<R>) -> Step<R> {
        let position = self.position(tx)?;
        match &self.track {
            Track::Ring(slots) => look(ring_slot(slots, position)),
            Track::Chain(segment) => segment.visit(tx, |segment| look(segment.slot(position))),
        }
    }

    /// Shows `visit` the slot under the cursor, and moves on if that gives something.
    #[inline]
    pub(super) fn pass<R>(
        &self,
        tx: &Tx,
        visit: impl FnOnce(&Slot<T>) -> Step<Option<R>>,
    ) -> Step<Option<R>> {
        let position = self.position(tx)?;
        let found = match &self.track {
            Track::Ring(slots) => visit(ring_slot(slots, position))?,
            Track::Chain(current) => {
                let (found, is_at_end) = current.visit(tx, |segment| {
                    Ok((visit(segment.slot(position))?, position + 1 == segment.end()))
                })?;
                if found.is_some() && is_at_end {
                    current.set(tx, current.get(tx)?.next())?;
                }
                found
            }
        };
        if found.is_some() {
            tx.write(&self.position, position + 1)?;
        }
        Ok(found)
    }

    /// Fills the slot under the cursor and moves on. False if that slot is full.
    #[inline]
    pub(super) fn put(&self, tx: &Tx, item: T) -> Step<bool> {
        Ok(self.pass(tx, |slot| Ok(slot.put(tx, item)?.then_some(())))?.is_some())
    }

    /// Moves back, and fills the slot there, which must be empty.
    pub(super) fn put_behind(&self, tx: &Tx, item: T) -> Step<()> {
        let position = self.position(tx)?;
        if let Track::Chain(current) = &self.track {
            let segment = current.get(tx)?;
            if position == segment.start {
                current.set(tx, segment.new_before())?;
            }
        }
        tx.write(&self.position, position - 1)?;
        self.look(tx, |slot| slot.set(tx, item))
    }

    /// The items in the next `count` slots, which must be full.
    pub(super) fn items_ahead(&self, tx: &Tx, count: usize) -> Step<Vec<T>> {
        let positions = (self.position(tx)?..).take(count);
        let item = |slot: &Slot<T>| Ok(slot.peek(tx)?.expect("the slot is full"));
        match &self.track {
            Track::Ring(slots) => positions.map(|at| item(ring_slot(slots, at))).collect(),
            Track::Chain(current) => {
                let mut segment = current.get(tx)?;
                let item_at = |at| {
                    if at == segment.end() {
                        segment = segment.next();
                    }
                    item(segment.slot(at))
                };
                positions.map(item_at).collect()
            }
        }
    }

    /// Joins another cursor on the same track.
    pub(super) fn move_to(&self, tx: &Tx, other: &Self) -> Step<()> {
        if let (Track::Chain(own), Track::Chain(theirs)) = (&self.track, &other.track) {
            own.set(tx, theirs.get(tx)?)?;
        }
        tx.write(&self.position, other.position(tx)?)
    }

    /// Moves to the next segment, if that starts by `limit` and the slot before it is empty.
    pub(super) fn leave_emptied_segment(&self, tx: &Tx, limit: u64) -> Step<()> {
        let Track::Chain(current) = &self.track else { return Ok(()) };
        let segment = current.get(tx)?;
        if segment.end() > limit || segment.slot(segment.end() - 1).is_full(tx)? {
            return Ok(());
        }
        current.set(tx, segment.next())?;
        tx.write(&self.position, segment.end())
    }
}

#[inline]
fn ring_slot<T>(slots: &[Slot<T>], position: u64) -> &Slot<T> {
    let length = slots.len() as u64;
    let index = if length.is_power_of_two() { position & (length - 1) } else { position % length };
    &slots[index as usize]
}

impl<T: Clone + Send + Sync + 'static> Segment<T> {
    fn new(start: u64, length: usize, chain: &Arc<Chain<T>>) -> Arc<Self> {
        let spare = (length == chain.longest).then(|| chain.spare.try_lock().ok()?.take());
        let make = || chain.label.apply(|| (0..length).map(|_| Slot::new(None)).collect());
        let slots = spare.flatten().unwrap_or_else(make);
        Arc::new(Self { start, slots, next: OnceLock::new(), chain: chain.clone() })
    }

    /// The segment that came before has been left, and may be gone.
    fn new_before(self: Arc<Self>) -> Arc<Self> {
        let length = self.chain.longest.min(SHORTEST_SEGMENT);
        let before = Self::new(self.start - length as u64, length, &self.chain);
        before.next.get_or_init(|| self);
        before
    }

    fn slot(&self, position: u64) -> &Slot<T> {
        &self.slots[(position - self.start) as usize]
    }

    fn end(&self) -> u64 {
        self.start + self.slots.len() as u64
    }

    fn next(&self) -> Arc<Self> {
        let length = self.chain.longest.min(2 * self.slots.len());
        super::get_or_make(&self.next, || Self::new(self.end(), length, &self.chain)).clone()
    }
}

impl<T> Drop for Segment<T> {
    fn drop(&mut self) {
        if self.slots.len() == self.chain.longest
            && self.slots.iter().all(Slot::is_as_new)
            && let Ok(mut spare) = self.chain.spare.try_lock()
        {
            spare.get_or_insert_with(|| std::mem::take(&mut self.slots));
        }
        // A loop, because a long chain would overflow the stack.
        let mut next = self.next.take();
        while let Some(mut segment) = next.and_then(Arc::into_inner) {
            next = segment.next.take();
        }
    }
}
