//! The containers, with methods that give actions.
//!
//! Rust cannot give one type both `take(tx)` and `take()`, so these are wrappers.

use std::borrow::Borrow;
use std::hash::Hash;
use std::ops::{Deref, RangeBounds};
use std::sync::Arc;
use std::time::Duration;

use stm_core::seam::sync::Instant;

use crate::containers;
use crate::meetings::JoinHandle;
use crate::{Itm, Tx, joins};

/// A container whose methods give actions, where those of [`containers`](crate::containers) take the
/// log. Each action owns a handle, and clones its arguments for each run.
///
/// The aliases in this module name it for each container. It is the same container as the one that it
/// wraps, so code in either style can share it:
///
/// ```
/// use stm_atm::monad::*;
///
/// let plain = stm_atm::containers::Queue::unbounded();
/// let queue: Queue<u32> = Actions(plain.clone());
/// atomically(queue.push(1).and(queue.push(2)))?;
/// assert_eq!(atomically(|tx| Ok([plain.pop(tx)?, queue.0.pop(tx)?]))?, [1, 2]);
/// # Ok::<(), Exception>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Actions<C>(pub C);

/// For the methods that are not transactional, such as a queue's `capacity`.
impl<C> Deref for Actions<C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.0
    }
}

impl<T, C: FromIterator<T>> FromIterator<T> for Actions<C> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self(items.into_iter().collect())
    }
}

macro_rules! aliases {
    ($($module:ident::$name:ident$(<$($item:ident),+>)?),* $(,)?) => {$(
        #[doc = concat!(
            "A [`", stringify!($name), "`](", stringify!($module), "::", stringify!($name),
            ") whose methods give [`Actions`]."
        )]
        pub type $name$(<$($item),+>)? = Actions<$module::$name$(<$($item),+>)?>;
    )*};
}

aliases! {
    containers::Broadcast<T>, containers::Counter, containers::Promise<T>, containers::Queue<T>,
    containers::Semaphore, containers::Sequence, containers::Subscriber<T>, containers::TArray<T>,
    containers::TMVar<T>, containers::TMap<K, V>, containers::TOrdMap<K, V>,
    containers::TPriorityQueue<T>, containers::TRwLock, containers::TSet<K>, containers::Timer,
    joins::Mailbox<T>,
}

/// Constructors that wrap what the container's own give.
macro_rules! constructors {
    ($container:path: $($name:ident($($argument:ident: $type:ty),*);)*) => {$(
        #[doc = concat!("See [`", stringify!($container), "::", stringify!($name), "`].")]
        #[track_caller]
        pub fn $name($($argument: $type),*) -> Self {
            use $container as Container;
            Self(Container::$name($($argument),*))
        }
    )*};
}

/// Methods that call the container's own with the log. The brackets list the type parameters.
macro_rules! actions {
    ($container:path[$($item:ident),*]:) => {};
    (
        $container:path[$($item:ident),*]:
        $name:ident($($argument:ident: $type:ty),*) -> $result:ty; $($rest:tt)*
    ) => {
        #[doc = concat!("[`", stringify!($container), "::", stringify!($name), "`] as an action.")]
        pub fn $name(&self, $($argument: $type),*) -> impl Itm<$result> + Clone + use<$($item),*> {
            let container = self.0.clone();
            move |tx: &Tx| container.$name(tx, $(Clone::clone(&$argument)),*)
        }

        actions!($container[$($item),*]: $($rest)*);
    };
    // A key is borrowed, as in direct style, and the action keeps a copy.
    (
        $container:path[$($item:ident),*]:
        $name:ident(&key) -> $result:ty; $($rest:tt)*
    ) => {
        #[doc = concat!("[`", stringify!($container), "::", stringify!($name), "`] as an action.")]
        pub fn $name<Q>(&self, key: &Q) -> impl Itm<$result> + Clone + use<$($item,)* Q>
        where
            K: Borrow<Q>,
            Q: ToOwned<Owned: Into<K>> + ?Sized,
        {
            let (container, key): (_, K) = (self.0.clone(), key.to_owned().into());
            move |tx: &Tx| container.$name::<K>(tx, &key)
        }

        actions!($container[$($item),*]: $($rest)*);
    };
}

/// What the two maps have in common.
macro_rules! map_actions {
    ($container:path) => {
        constructors! { $container: new(); }
        actions! { $container[K, V]:
            get(&key) -> Option<V>;
            wait(&key) -> V;
            contains_key(&key) -> bool;
            insert(key: K, value: V) -> Option<V>;
            remove(&key) -> Option<V>;
            clear() -> ();
            keys() -> Vec<K>;
            to_vec() -> Vec<(K, V)>;
            len() -> usize;
            is_empty() -> bool;
        }

        #[doc = concat!("[`", stringify!($container), "::update`] as an action.")]
        pub fn update<R, F>(&self, key: K, change: F) -> impl Itm<R> + use<K, V, R, F>
        where
            F: Fn(&mut Option<V>) -> R + Send + Sync,
        {
            let map = self.0.clone();
            move |tx: &Tx| map.update(tx, key.clone(), &change)
        }

        #[doc = concat!("[`", stringify!($container), "::retain`] as an action.")]
        pub fn retain<F>(&self, keeps: F) -> impl Itm<()> + use<K, V, F>
        where
            F: Fn(&K, &V) -> bool + Send + Sync,
        {
            let map = self.0.clone();
            move |tx: &Tx| map.retain(tx, &keeps)
        }
    };
}

impl<T: Clone + Send + Sync + 'static> TMVar<T> {
    constructors! { containers::TMVar: new(item: T); empty(); }
    actions! { containers::TMVar[T]:
        put(item: T) -> ();
        try_put(item: T) -> bool;
        take() -> T;
        try_take() -> Option<T>;
        peek() -> T;
        try_peek() -> Option<T>;
        swap(item: T) -> T;
        set(item: T) -> ();
        is_empty() -> bool;
    }
}

impl<T: Clone + Send + Sync + 'static> Queue<T> {
    constructors! { containers::Queue: unbounded(); bounded(capacity: usize); }
    actions! { containers::Queue[T]:
        push(item: T) -> ();
        try_push(item: T) -> bool;
        push_front(item: T) -> ();
        pop() -> T;
        try_pop() -> Option<T>;
        pop_up_to(most: usize) -> Vec<T>;
        peek() -> T;
        try_peek() -> Option<T>;
        drain() -> Vec<T>;
        to_vec() -> Vec<T>;
        len() -> usize;
        is_empty() -> bool;
        is_full() -> bool;
        close() -> ();
        is_closed() -> bool;
    }

    /// [`containers::Queue::push_all`] as an action.
    pub fn push_all<I>(&self, items: I) -> impl Itm<()> + Clone + use<T, I>
    where
        I: IntoIterator<Item = T>,
    {
        let (queue, items) = (self.0.clone(), Vec::from_iter(items));
        move |tx: &Tx| queue.push_all(tx, items.iter().cloned())
    }
}

impl<T: Ord + Clone + Send + Sync + 'static> TPriorityQueue<T> {
    constructors! { containers::TPriorityQueue: new(); }
    actions! { containers::TPriorityQueue[T]:
        push(item: T) -> ();
        pop() -> T;
        try_pop() -> Option<T>;
        peek() -> T;
        try_peek() -> Option<T>;
        len() -> usize;
        is_empty() -> bool;
    }
}

impl<T: Clone + Send + Sync + 'static> Broadcast<T> {
    constructors! { containers::Broadcast: new(); sliding(capacity: usize); }
    actions! { containers::Broadcast[T]:
        push(item: T) -> ();
        close() -> ();
        is_closed() -> bool;
    }

    /// [`containers::Broadcast::subscribe`] as an action.
    pub fn subscribe(&self) -> impl Itm<Subscriber<T>> + Clone + use<T> {
        let channel = self.0.clone();
        move |tx: &Tx| channel.subscribe(tx).map(Actions)
    }
}

impl<T: Clone + Send + Sync + 'static> Subscriber<T> {
    actions! { containers::Subscriber[T]:
        pop() -> T;
        try_pop() -> Option<T>;
        peek() -> T;
        try_peek() -> Option<T>;
        missed() -> u64;
        is_empty() -> bool;
        is_closed() -> bool;
    }

    /// [`containers::Subscriber::duplicate`] as an action.
    pub fn duplicate(&self) -> impl Itm<Self> + Clone + use<T> {
        let subscriber = self.0.clone();
        move |tx: &Tx| subscriber.duplicate(tx).map(Actions)
    }
}

impl<T: Clone + Send + Sync + 'static> Promise<T> {
    constructors! { containers::Promise: new(); }
    actions! { containers::Promise[T]:
        set(value: T) -> bool;
        wait() -> T;
        get() -> Option<T>;
    }
}

impl<T: Clone + Send + Sync + 'static> TArray<T> {
    constructors! { containers::TArray: new(length: usize, element: T); }
    actions! { containers::TArray[T]:
        get(index: usize) -> T;
        set(index: usize, element: T) -> ();
        to_vec() -> Vec<T>;
    }
}

impl<K, V> TMap<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    map_actions!(containers::TMap);
}

impl<K, V> TOrdMap<K, V>
where
    K: Ord + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    map_actions!(containers::TOrdMap);
    actions! { containers::TOrdMap[K, V]:
        first() -> Option<(K, V)>;
        last() -> Option<(K, V)>;
    }

    /// [`containers::TOrdMap::range`] as an action.
    pub fn range<R: RangeBounds<K>>(
        &self,
        keys: R,
    ) -> impl Itm<Vec<(K, V)>> + Clone + use<K, V, R> {
        let (map, keys) =
            (self.0.clone(), (keys.start_bound().cloned(), keys.end_bound().cloned()));
        move |tx: &Tx| map.range(tx, keys.clone())
    }
}

impl<K: Hash + Eq + Clone + Send + Sync + 'static> TSet<K> {
    constructors! { containers::TSet: new(); }
    actions! { containers::TSet[K]:
        contains(&key) -> bool;
        wait(&key) -> ();
        insert(key: K) -> bool;
        remove(&key) -> bool;
        clear() -> ();
        to_vec() -> Vec<K>;
        len() -> usize;
        is_empty() -> bool;
    }

    /// [`containers::TSet::retain`] as an action.
    pub fn retain<F: Fn(&K) -> bool + Send + Sync>(&self, keeps: F) -> impl Itm<()> + use<K, F> {
        let set = self.0.clone();
        move |tx: &Tx| set.retain(tx, &keeps)
    }
}

impl Semaphore {
    constructors! { containers::Semaphore: new(permits: usize); }
    actions! { containers::Semaphore[]:
        acquire() -> ();
        acquire_many(permits: usize) -> ();
        release() -> ();
        release_many(permits: usize) -> ();
        permit() -> containers::Permit;
        available() -> usize;
    }
}

impl Counter {
    constructors! { containers::Counter: new(value: i64); }
    actions! { containers::Counter[]:
        add(amount: i64) -> ();
        get() -> i64;
    }
}

impl Sequence {
    constructors! { containers::Sequence: new(first: u64); }
    actions! { containers::Sequence[]: next() -> u64; }
}

impl TRwLock {
    constructors! { containers::TRwLock: new(); }
    actions! { containers::TRwLock[]:
        acquire_read() -> ();
        release_read() -> ();
        acquire_write() -> ();
        release_write() -> ();
        readers() -> usize;
        has_writer() -> bool;
    }
}

impl Timer {
    constructors! { containers::Timer: after(delay: Duration); at(moment: Instant); }
    actions! { containers::Timer[]:
        wait() -> ();
        has_fired() -> bool;
    }
}

impl<T: Clone + Send + Sync + 'static> Mailbox<T> {
    constructors! { joins::Mailbox: new(); named(name: impl Into<Arc<str>>); }
    actions! { joins::Mailbox[T]:
        put(message: T) -> ();
        take() -> T;
        take_many(count: usize) -> Vec<T>;
        len() -> usize;
        is_empty() -> bool;
    }

    /// [`joins::Mailbox::take_if`] as an action.
    pub fn take_if<F: Fn(&T) -> bool + Send + Sync>(&self, guard: F) -> impl Itm<T> + use<T, F> {
        let mailbox = self.0.clone();
        move |tx: &Tx| mailbox.take_if(tx, &guard)
    }
}

impl<T: Clone + Send + Sync + 'static> Actions<JoinHandle<T>> {
    actions! { JoinHandle[T]: join() -> T; }
}
