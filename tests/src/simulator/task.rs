//! The handle of a simulated task.

use std::cell::RefCell;
use std::rc::Rc;

use stm_check::executor::TaskId;

/// A task on a [`Simulator`](super::Simulator). It goes on running if this is dropped.
pub struct Task<T> {
    pub(super) id: TaskId,
    pub(super) result: Rc<RefCell<Option<T>>>,
}

impl<T> Task<T> {
    /// Whether it has returned.
    pub fn is_done(&self) -> bool {
        self.result.borrow().is_some()
    }

    /// Its result, if it has returned.
    pub fn into_result(self) -> Option<T> {
        self.result.take()
    }
}
