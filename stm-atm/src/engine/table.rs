//! The engine's collections: tables of records, and sets in the order of rank.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::mem;
use std::ops::{Bound, Deref, DerefMut, Index, IndexMut};

use smallvec::SmallVec;

/// The position of a record in its table. It is used again once the record has gone.
pub(crate) trait Id: Copy {
    fn new(index: usize) -> Self;
    fn index(self) -> usize;
}

macro_rules! ids {
    ($($name:ident),*) => {$(
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) struct $name(pub(crate) u32);

        impl Id for $name {
            #[inline]
            fn new(index: usize) -> Self {
                Self(index as u32)
            }

            #[inline]
            fn index(self) -> usize {
                self.0 as usize
            }
        }
    )*};
}

ids!(NodeId, HoldId, GroupId, TransactionId, ParticipantId);

/// Records by position. One that has been removed stays where it is and is used again, with the room
/// that its lists have. So whoever removes a record leaves its lists empty.
pub(crate) struct Table<I, T> {
    records: Vec<Row<T>>,
    /// The first of the list of free rows, or [`END`].
    free: u32,
    live: usize,
    id: PhantomData<I>,
}

const END: u32 = u32::MAX - 1;
const LIVE: u32 = u32::MAX;

struct Row<T> {
    record: T,
    /// The next free row, or [`LIVE`].
    next: u32,
}

impl<T> Row<T> {
    #[inline(always)]
    fn is_live(&self) -> bool {
        self.next == LIVE
    }
}

impl<I, T> Default for Table<I, T> {
    fn default() -> Self {
        Self { records: Vec::new(), free: END, live: 0, id: PhantomData }
    }
}

impl<I: Id, T: Default> Table<I, T> {
    /// A record as its last user left it, or a new one.
    #[inline(always)]
    pub(super) fn add(&mut self) -> (I, &mut T) {
        if self.free == END {
            self.grow();
        }
        let (id, row) = (I::new(self.free as usize), &mut self.records[self.free as usize]);
        (self.free, self.live) = (mem::replace(&mut row.next, LIVE), self.live + 1);
        (id, &mut row.record)
    }

    #[cold]
    fn grow(&mut self) {
        self.free = self.records.len() as u32;
        self.records.push(Row { record: T::default(), next: END });
    }

    /// Gives the record, for the caller to empty.
    #[inline(always)]
    pub(super) fn remove(&mut self, id: I) -> &mut T {
        let row = &mut self.records[id.index()];
        debug_assert!(row.is_live(), "the record has been removed already");
        (row.next, self.live) = (mem::replace(&mut self.free, id.index() as u32), self.live - 1);
        &mut row.record
    }

    #[inline]
    pub(crate) fn get(&self, id: I) -> Option<&T> {
        self.records.get(id.index()).filter(|entry| entry.is_live()).map(|entry| &entry.record)
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, id: I) -> Option<&mut T> {
        self.records
            .get_mut(id.index())
            .filter(|entry| entry.is_live())
            .map(|entry| &mut entry.record)
    }

    /// Two different records.
    #[inline]
    pub(super) fn both_mut(&mut self, one: I, other: I) -> [&mut T; 2] {
        let [one, other] = self
            .records
            .get_disjoint_mut([one.index(), other.index()])
            .expect("they are two records");
        [&mut one.record, &mut other.record]
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.live
    }

    /// How many records there have been at once.
    #[inline]
    pub(super) fn room(&self) -> usize {
        self.records.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (I, &T)> {
        let live = self.records.iter().enumerate().filter(|one| one.1.is_live());
        live.map(|(index, entry)| (I::new(index), &entry.record))
    }

    /// Moves all records to `other`, in exchange for spare ones. Gives each one's new position, by its old one.
    pub(super) fn move_to(&mut self, other: &mut Self) -> Moves<I> {
        let moved = (0..self.room()).map(I::new).map(|old| {
            self.get(old)?;
            let (id, record) = other.add();
            mem::swap(record, self.remove(old));
            Some(id)
        });
        Moves(moved.collect())
    }
}

impl<I: Id, T> Index<I> for Table<I, T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, id: I) -> &T {
        let entry = &self.records[id.index()];
        debug_assert!(entry.is_live(), "the record has been removed");
        &entry.record
    }
}

impl<I: Id, T> IndexMut<I> for Table<I, T> {
    #[inline(always)]
    fn index_mut(&mut self, id: I) -> &mut T {
        let entry = &mut self.records[id.index()];
        debug_assert!(entry.is_live(), "the record has been removed");
        &mut entry.record
    }
}

/// A field that a record has for as long as it is live.
pub(crate) struct Live<T>(Option<T>);

impl<T> Default for Live<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> Live<T> {
    /// The field is empty.
    #[inline(always)]
    pub(super) fn fill(&mut self, value: T) {
        let before = self.0.replace(value);
        debug_assert!(before.is_none(), "the record's last user has not emptied it");
        // A destructor here would be dead code, which the compiler cannot know.
        mem::forget(before);
    }

    #[inline(always)]
    pub(super) fn take(&mut self) -> T {
        self.0.take().expect("the record is live")
    }
}

impl<T> Deref for Live<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        self.0.as_ref().expect("the record is live")
    }
}

impl<T> DerefMut for Live<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("the record is live")
    }
}

/// Where the records of one table have gone.
pub(super) struct Moves<I>(SmallVec<[Option<I>; 8]>);

impl<I: Id> Moves<I> {
    pub(super) fn of(&self, id: I) -> I {
        self.0[id.index()].expect("a record refers only to live ones")
    }

    pub(super) fn apply<'a>(&self, ids: impl IntoIterator<Item = &'a mut I>)
    where
        I: 'a,
    {
        ids.into_iter().for_each(|id| *id = self.of(*id));
    }

    pub(super) fn arrivals(&self) -> impl Iterator<Item = I> {
        self.0.iter().flatten().copied()
    }
}

/// A set of records, each with a rank, best first. Most hold one, which takes no allocation.
pub(crate) struct Ranked<I> {
    first: Option<(u64, I)>,
    rest: BTreeMap<(u64, I), ()>,
}

impl<I> Default for Ranked<I> {
    fn default() -> Self {
        Self { first: None, rest: BTreeMap::new() }
    }
}

impl<I: Id + Ord> Ranked<I> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<(u64, I)> {
        self.first
    }

    /// The best of those that rank behind `entry`.
    #[inline]
    pub(crate) fn after(&self, entry: (u64, I)) -> Option<(u64, I)> {
        match self.first? {
            first if first > entry => Some(first),
            _ if self.rest.is_empty() => None,
            _ => {
                self.rest.range((Bound::Excluded(entry), Bound::Unbounded)).next().map(|one| *one.0)
            }
        }
    }

    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, I)> {
        std::iter::successors(self.first, |&entry| self.after(entry))
    }

    #[inline]
    pub(super) fn insert(&mut self, entry: (u64, I)) {
        if let Some(first) = self.first.replace(entry) {
            self.first = Some(first.min(entry));
            self.rest.insert(first.max(entry), ());
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, entry: (u64, I)) {
        if self.first != Some(entry) {
            self.rest.remove(&entry);
        } else if self.rest.is_empty() {
            self.first = None;
        } else {
            self.first = self.rest.pop_first().map(|one| one.0);
        }
    }

    pub(super) fn renumber(&mut self, moves: &Moves<I>) {
        mem::take(self).iter().for_each(|(rank, id)| self.insert((rank, moves.of(id))));
    }
}
