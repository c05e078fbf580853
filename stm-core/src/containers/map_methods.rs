//! The methods that the hash map and the ordered map share.

/// `self.0` has `entry` and `keys`. `self.entries` gives every key that is present, and `self.added`
/// hears of each new one. The arguments are what a borrowed key must implement.
macro_rules! map_methods {
    ($($bound:ident),+) => {
        /// The key's value, if it has one.
        #[doc(alias = "lookup")]
        pub fn get<Q>(&self, tx: &Tx, key: &Q) -> Step<Option<V>>
        where
            K: Borrow<Q>,
            Q: $($bound +)+ ToOwned<Owned: Into<K>> + ?Sized,
        {
            self.0.entry(tx, key).get(tx).inspect(|value| {
                $crate::tx::explored::tell_entry::<K, V>("finds", || key.to_owned().into(), Some(value));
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
            self.0.entry(tx, key).is_present(tx)
        }

        /// Gives the key a value, and returns the one that it had.
        pub fn insert(&self, tx: &Tx, key: K, value: V) -> Step<Option<V>> {
            self.update(tx, key, |earlier| earlier.replace(value))
        }

        /// Lets `change` edit, add or remove a clone of the key's value, writes that, and gives
        /// `change`'s result. To count, pass `|count| *count.get_or_insert(0) += 1`.
        #[doc(alias = "alter", alias = "focus", alias = "entry")]
        pub fn update<R>(&self, tx: &Tx, key: K, change: impl FnOnce(&mut Option<V>) -> R) -> Step<R> {
            let entry = self.0.entry(tx, &key);
            let mut value = entry.get(tx)?;
            let result = change(&mut value);
            // `change` may have used the map.
            let (was_present, is_present) = (entry.is_present(tx)?, value.is_some());
            $crate::tx::explored::tell_entry("sets", || key.clone(), Some(&value));
            entry.set(tx, &self.0.keys, was_present, value)?;
            if is_present && !was_present {
                self.added(tx, &key)?;
            }
            Ok(result)
        }

        /// Removes the key, and returns the value that it had.
        #[doc(alias = "delete")]
        pub fn remove<Q>(&self, tx: &Tx, key: &Q) -> Step<Option<V>>
        where
            K: Borrow<Q>,
            Q: $($bound +)+ ToOwned<Owned: Into<K>> + ?Sized,
        {
            let entry = self.0.entry(tx, key);
            let value = entry.get(tx)?;
            $crate::tx::explored::tell_entry::<K, V>("removes", || key.to_owned().into(), None);
            entry.set(tx, &self.0.keys, value.is_some(), None).map(|()| value)
        }

        /// Removes the keys for which `keeps` gives false. This conflicts with every change.
        #[doc(alias = "filter")]
        pub fn retain(&self, tx: &Tx, mut keeps: impl FnMut(&K, &V) -> bool) -> Step<()> {
            let entries = self.entries(tx)?;
            entry::retain(tx, &self.0.keys, entries, |key, entry| Ok(keeps(key, &entry.value(tx)?)))
        }

        /// Removes every key. This conflicts with every change.
        #[doc(alias = "reset")]
        pub fn clear(&self, tx: &Tx) -> Step<()> {
            entry::retain(tx, &self.0.keys, self.entries(tx)?, |_, _| Ok(false))
        }

        /// Every key, in the map's order if it has one. This conflicts with every addition and removal.
        pub fn keys(&self, tx: &Tx) -> Step<Vec<K>> {
            Ok(self.entries(tx)?.into_iter().map(|(key, _)| key).collect())
        }

        /// Every key with its value, in the map's order if it has one. This conflicts with every change.
        #[doc(alias = "toList", alias = "listT", alias = "iter")]
        pub fn to_vec(&self, tx: &Tx) -> Step<Vec<(K, V)>> {
            entry::pairs(tx, self.entries(tx)?)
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
