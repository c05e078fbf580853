//! The methods that the hash map and the ordered map share.

/// `self.0` has `address`, `scan` and `keys`. The arguments are what a borrowed key must implement.
macro_rules! map_methods {
    ($($bound:ident),+) => {
        /// The key's value, if it has one.
        #[doc(alias = "lookup")]
        pub fn get<Q>(&self, tx: &Tx, key: &Q) -> Step<Option<V>>
        where
            K: Borrow<Q>,
            Q: $($bound +)+ ToOwned<Owned: Into<K>> + ?Sized,
        {
            look_up::<Value, _>(tx, &self.0.address(key)).inspect(|value| {
                $crate::tx::explored::tell_entry::<K, V>("finds", || key.to_owned().into(), Some(value.as_ref()));
            })
        }

        /// The key's value. Retries while it has none.
        pub fn wait<Q>(&self, tx: &Tx, key: &Q) -> Step<V>
        where
            K: Borrow<Q>,
            Q: $($bound +)+ ToOwned<Owned: Into<K>> + ?Sized,
        {
            self.get(tx, key)?.map_or_else(|| tx.retry(), Ok)
        }

        /// Whether the key has a value. This does not conflict with a change of that value.
        #[doc(alias = "member")]
        pub fn contains_key<Q>(&self, tx: &Tx, key: &Q) -> Step<bool>
        where
            K: Borrow<Q>,
            Q: $($bound +)+ ToOwned<Owned: Into<K>> + ?Sized,
        {
            Ok(look_up::<Presence, _>(tx, &self.0.address(key))?.is_some())
        }

        /// Gives the key a value, and returns the one that it had.
        pub fn insert(&self, tx: &Tx, key: K, value: V) -> Step<Option<V>> {
            $crate::tx::explored::tell_entry("sets", || key.clone(), Some(Some(&value)));
            let address = self.0.address(&key);
            let mut visit = Visit::begin(tx, &address, Some(&value))?;
            let earlier = visit.get()?;
            visit.set(Some(value)).map(|()| earlier)
        }

        /// Lets `change` edit, add or remove a clone of the key's value, writes that, and gives
        /// `change`'s result. To count, pass `|count| *count.get_or_insert(0) += 1`.
        #[doc(alias = "alter", alias = "focus", alias = "entry")]
        pub fn update<R>(&self, tx: &Tx, key: K, change: impl FnOnce(&mut Option<V>) -> R) -> Step<R> {
            let address = self.0.address(&key);
            let mut visit = Visit::begin(tx, &address, None)?;
            let mut value = visit.get()?;
            let result = visit.run(|| change(&mut value))?;
            $crate::tx::explored::tell_entry("sets", || key.clone(), Some(value.as_ref()));
            visit.set(value).map(|()| result)
        }

        /// Removes the key, and returns the value that it had.
        #[doc(alias = "delete")]
        pub fn remove<Q>(&self, tx: &Tx, key: &Q) -> Step<Option<V>>
        where
            K: Borrow<Q>,
            Q: $($bound +)+ ToOwned<Owned: Into<K>> + ?Sized,
        {
            let value = remove::<Value, _>(tx, &self.0.address(key))?;
            $crate::tx::explored::tell_entry::<K, V>("removes", || key.to_owned().into(), None);
            Ok(value)
        }

        /// Removes the keys for which `keeps` gives false. This conflicts with every change.
        #[doc(alias = "filter")]
        pub fn retain(&self, tx: &Tx, mut keeps: impl FnMut(&K, &V) -> bool) -> Step<()> {
            for key in self.keys(tx)? {
                // `keeps` may have used the map.
                if self.get::<K>(tx, &key)?.is_some_and(|value| !keeps(&key, &value)) {
                    self.discard(tx, &key)?;
                }
            }
            Ok(())
        }

        /// Removes every key. This conflicts with every change.
        #[doc(alias = "reset")]
        pub fn clear(&self, tx: &Tx) -> Step<()> {
            self.keys(tx)?.iter().try_for_each(|key| self.discard(tx, key))
        }

        /// Removes the key without a look at its value.
        fn discard(&self, tx: &Tx, key: &K) -> Step<()> {
            remove::<Presence, _>(tx, &self.0.address(key)).map(drop)
        }

        /// Every key, in the map's order if it has one. This conflicts with every addition and removal.
        pub fn keys(&self, tx: &Tx) -> Step<Vec<K>> {
            Ok(self.0.scan::<Presence>(tx)?.into_iter().map(|(key, ())| key).collect())
        }

        /// Every key with its value, in the map's order if it has one. This conflicts with every change.
        #[doc(alias = "toList", alias = "listT", alias = "iter")]
        pub fn to_vec(&self, tx: &Tx) -> Step<Vec<(K, V)>> {
            self.0.scan::<Value>(tx)
        }

        /// The number of keys. This visits none of them, but conflicts with every addition and removal.
        #[doc(alias = "size")]
        pub fn len(&self, tx: &Tx) -> Step<usize> {
            self.0.keys.sum(tx)
        }

        /// Whether there are no keys, at the cost of [`len`](Self::len).
        pub fn is_empty(&self, tx: &Tx) -> Step<bool> {
            Ok(self.len(tx)? == 0)
        }
    };
}
