//! Thread-locals that end as the standard library's do, which reclamation relies on: before the
//! thread is joined, one at a time, and never if they have no destructor.

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;

/// Declares thread-locals of a model's threads.
#[doc(hidden)]
#[macro_export]
macro_rules! __thread_local {
    ($($(#[$meta:meta])* $vis:vis static $name:ident: $type:ty = $value:expr;)*) => {$(
        $(#[$meta])*
        $vis static $name: $crate::seam::sync::LocalKey<$type> =
            $crate::seam::sync::LocalKey(|| $value);
    )*};
}

struct Local {
    key: usize,
    has_destructor: bool,
    /// `None` once destroyed.
    value: Option<Rc<dyn Any>>,
}

/// Only a failed execution leaves a value with a destructor. That would use the checker as it shuts down,
/// and the second panic would abort the process before the first is reported.
impl Drop for Local {
    fn drop(&mut self) {
        std::mem::forget(self.value.take_if(|_| self.has_destructor));
    }
}

super::checker::thread_local! {
    static LOCALS: RefCell<Vec<Local>> = RefCell::default();
}

/// A thread-local, by the function that makes its first value.
pub struct LocalKey<T>(pub fn() -> T);

/// The thread-local has been destroyed.
#[derive(Debug)]
pub struct AccessError;

impl<T: 'static> LocalKey<T> {
    /// Shows `look` this thread's value.
    pub fn with<R>(&'static self, look: impl FnOnce(&T) -> R) -> R {
        self.try_with(look).expect("a thread-local was used after its destructor")
    }

    /// Shows `look` this thread's value, unless that has been destroyed.
    pub fn try_with<R>(&'static self, look: impl FnOnce(&T) -> R) -> Result<R, AccessError> {
        let key = std::ptr::from_ref(self).addr();
        let known = LOCALS.with(|locals| {
            locals.borrow().iter().find(|local| local.key == key).map(|local| local.value.clone())
        });
        let value = known.unwrap_or_else(|| {
            let value: Option<Rc<dyn Any>> = Some(Rc::new(self.0()));
            let has_destructor = std::mem::needs_drop::<T>();
            let local = Local { key, has_destructor, value: value.clone() };
            LOCALS.with(|locals| locals.borrow_mut().push(local));
            value
        });
        Ok(look(value.ok_or(AccessError)?.downcast_ref().expect("a key has one type")))
    }
}

/// Runs this thread's destructors, the youngest first.
pub(super) fn destroy() {
    let take_next = |locals: &RefCell<Vec<Local>>| {
        let mut locals = locals.borrow_mut();
        locals.iter_mut().rev().find_map(|local| local.value.take_if(|_| local.has_destructor))
    };
    std::iter::from_fn(|| LOCALS.with(take_next)).for_each(drop);
}
