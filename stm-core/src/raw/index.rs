//! Finds a variable's entry in a long write set.
//!
//! A general hash table would scatter variables that lie side by side, and so miss the cache for each.
//! This one keeps their order, and chains the entries that share a bucket.

const FEWEST_BUCKETS: usize = 64;

/// Links are positions plus one, and 0 ends a chain. A chain runs from the newest entry to the oldest.
#[derive(Default)]
pub(super) struct Index {
    /// A power of two of them, or none.
    buckets: Vec<u32>,
    /// For each entry, its bucket and the link to the next.
    links: Vec<(u32, u32)>,
}

impl Index {
    /// How many of the first entries it knows.
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.links.len()
    }

    #[inline]
    fn bucket(&self, id: usize) -> usize {
        ((id >> 4) + (id >> 13) + (id >> 22)) & self.buckets.len().wrapping_sub(1)
    }

    /// The position that `is_wanted`, among those that may be of the variable `id`.
    #[inline]
    pub(super) fn find(&self, id: usize, is_wanted: impl Fn(usize) -> bool) -> Option<usize> {
        let mut at = self.buckets.get(self.bucket(id))?.checked_sub(1)? as usize;
        while !is_wanted(at) {
            at = self.links[at].1.checked_sub(1)? as usize;
        }
        Some(at)
    }

    /// Takes in the entries up to `len`. `id_at` gives the variable at a position.
    #[inline]
    pub(super) fn extend_to(&mut self, len: usize, id_at: impl Fn(usize) -> usize) {
        if len > self.buckets.len() / 2 {
            self.start_again(len);
        }
        (self.len()..len).for_each(|at| self.push(id_at(at)));
    }

    /// Whether it knows `len` entries, and may take another.
    #[inline(always)]
    pub(super) fn has_room_after(&self, len: usize) -> bool {
        self.len() == len && len < self.buckets.len() / 2
    }

    /// Takes in the next entry, for which it has room.
    #[inline(always)]
    pub(super) fn push(&mut self, id: usize) {
        let bucket = self.bucket(id);
        let next = std::mem::replace(&mut self.buckets[bucket], self.links.len() as u32 + 1);
        self.links.push((bucket as u32, next));
    }

    /// Takes in the entry at `len`, if that is next, there is room, and no other has its bucket.
    #[inline(always)]
    pub(super) fn try_push(&mut self, len: usize, id: usize) -> bool {
        let (bucket, has_room) =
            (self.bucket(id), self.has_room_after(len) && len != self.links.capacity());
        let Some(first @ 0) = self.buckets.get_mut(bucket).filter(|_| has_room) else {
            return false;
        };
        self.links.push((bucket as u32, 0));
        *first = len as u32 + 1;
        true
    }

    #[cold]
    fn start_again(&mut self, len: usize) {
        let buckets = FEWEST_BUCKETS.max(4 * len).next_power_of_two();
        assert!(u32::try_from(buckets - 1).is_ok(), "a step writes more than 2^30 variables");
        self.buckets = vec![0; buckets];
        self.links.clear();
    }

    /// Forgets the entries from `len` on.
    pub(super) fn truncate(&mut self, len: usize) {
        for (bucket, next) in self.links.drain(len.min(self.len())..).rev() {
            self.buckets[bucket as usize] = next;
        }
    }

    /// For an empty index.
    pub(super) fn shrink_to(&mut self, room: usize) {
        if self.buckets.len() > 4 * room {
            *self = Self::default();
        }
    }
}
