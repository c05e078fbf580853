//! The engine's collections: tables of records, and sets in the order of rank.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::mem;
use std::ops::{Bound, Index, IndexMut};

use slab::Slab;

/// The position of a record in its table. It is used again once the record has gone.
pub(crate) trait Id: Copy {
    fn new(index: usize) -> Self;
    fn index(self) -> usize;
}

macro_rules! ids {
    ($($name:ident),*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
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

pub(crate) struct Table<I, T>(Slab<T>, PhantomData<I>);

impl<I, T> Default for Table<I, T> {
    fn default() -> Self {
        Self(Slab::new(), PhantomData)
    }
}

impl<I: Id, T> Table<I, T> {
    #[inline]
    pub(super) fn next_id(&self) -> I {
        I::new(self.0.vacant_key())
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, record: T) -> I {
        I::new(self.0.insert(record))
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, id: I) -> T {
        self.0.remove(id.index())
    }

    #[inline]
    pub(crate) fn get(&self, id: I) -> Option<&T> {
        self.0.get(id.index())
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, id: I) -> Option<&mut T> {
        self.0.get_mut(id.index())
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// How many records there is room for.
    #[inline]
    pub(super) fn room(&self) -> usize {
        self.0.capacity()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (I, &T)> {
        self.0.iter().map(|(index, record)| (I::new(index), record))
    }

    /// Moves all records to `other`. Gives each one's new position, by its old one.
    pub(super) fn move_to(&mut self, other: &mut Self) -> Moves<I> {
        let mut moves = Vec::new();
        for (index, record) in mem::take(&mut self.0) {
            moves.resize(index, None);
            moves.push(Some(other.insert(record)));
        }
        Moves(moves)
    }
}

impl<I: Id, T> Index<I> for Table<I, T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, id: I) -> &T {
        &self.0[id.index()]
    }
}

impl<I: Id, T> IndexMut<I> for Table<I, T> {
    #[inline(always)]
    fn index_mut(&mut self, id: I) -> &mut T {
        &mut self.0[id.index()]
    }
}

/// Where the records of one table have gone.
pub(super) struct Moves<I>(Vec<Option<I>>);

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
        self.first.into_iter().chain(self.rest.keys().copied())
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
