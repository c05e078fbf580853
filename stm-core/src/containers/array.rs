//! A fixed number of elements, each in a variable of its own.

use std::sync::Arc;

use super::store::Store;
use crate::{Step, Tx};

/// An array of fixed length in which different indices do not conflict. Collect one from an iterator.
///
/// ```
/// # use stm_core::{atomically, containers::TArray};
/// let scores: TArray<u32> = [0; 3].into_iter().collect();
/// atomically(|tx| scores.set(tx, 1, scores.get(tx, 1)? + 5))?;
/// assert_eq!(atomically(|tx| scores.to_vec(tx))?, [0, 5, 0]);
/// # Ok::<(), stm_core::Exception>(())
/// ```
pub struct TArray<T>(Arc<[Store<T>]>);

handle!(TArray<T>);

impl<T: Clone + Send + Sync + 'static> TArray<T> {
    /// An array of `length` clones of `element`.
    #[doc(alias = "newArray")]
    pub fn new(length: usize, element: T) -> Self {
        std::iter::repeat_n(element, length).collect()
    }

    /// The number of elements, which never changes.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there are no elements.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The element at `index`.
    ///
    /// # Panics
    /// If `index` is out of bounds.
    #[doc(alias = "readArray")]
    #[track_caller]
    pub fn get(&self, tx: &Tx, index: usize) -> Step<T> {
        self.0[index].get(tx)
    }

    /// Replaces the element at `index`.
    ///
    /// # Panics
    /// If `index` is out of bounds.
    #[doc(alias = "writeArray")]
    #[track_caller]
    pub fn set(&self, tx: &Tx, index: usize, element: T) -> Step<()> {
        self.0[index].set(tx, element)
    }

    /// All the elements, in order.
    #[doc(alias = "getElems")]
    pub fn to_vec(&self, tx: &Tx) -> Step<Vec<T>> {
        self.0.iter().map(|element| element.get(tx)).collect()
    }
}

impl<T: Clone + Send + Sync + 'static> FromIterator<T> for TArray<T> {
    fn from_iter<I: IntoIterator<Item = T>>(elements: I) -> Self {
        Self(elements.into_iter().map(|element| Store::new(Some(element))).collect())
    }
}
