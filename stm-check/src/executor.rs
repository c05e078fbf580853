//! The tasks of one thread, for the explorer and the simulators. It chooses nothing: its owner asks which tasks
//! have been woken, and polls them in the order that it likes. Not for users: it may change in any release.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::mem;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Wake, Waker};

use futures::future::{BoxFuture, LocalBoxFuture};

/// Tasks are numbered from 0, in the order in which they start.
pub type TaskId = usize;

thread_local! {
    /// The engine starts forks through a plain function, which can reach no executor.
    static SPAWNED: RefCell<Vec<LocalBoxFuture<'static, ()>>> = const { RefCell::new(Vec::new()) };
}

/// Starts a task on this thread's executor, when that next looks for woken ones.
pub fn spawn(task: BoxFuture<'static, ()>) {
    spawn_local(task);
}

/// [`spawn`], for a task that need not be `Send`.
pub fn spawn_local(task: LocalBoxFuture<'static, ()>) {
    SPAWNED.with_borrow_mut(|spawned| spawned.push(task));
}

/// Tells this thread from every other that is alive.
fn this_thread() -> usize {
    SPAWNED.try_with(|spawned| spawned.as_ptr().addr()).unwrap_or(0)
}

#[derive(Default)]
struct Woken {
    tasks: Vec<TaskId>,
    is_by_another_thread: bool,
}

struct Inbox {
    woken: Mutex<Woken>,
    thread: usize,
}

impl Inbox {
    fn lock(&self) -> MutexGuard<'_, Woken> {
        self.woken.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct TaskWaker(TaskId, Arc<Inbox>);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut woken = self.1.lock();
        woken.tasks.push(self.0);
        woken.is_by_another_thread |= self.1.thread != this_thread();
    }
}

/// A thread has one of these at a time.
pub struct Executor<'a> {
    tasks: BTreeMap<TaskId, (LocalBoxFuture<'a, ()>, Waker)>,
    started: usize,
    inbox: Arc<Inbox>,
}

impl Default for Executor<'_> {
    fn default() -> Self {
        let inbox = Arc::new(Inbox { woken: Mutex::default(), thread: this_thread() });
        Self { tasks: BTreeMap::new(), started: 0, inbox }
    }
}

impl<'a> Executor<'a> {
    /// Starts a task, which counts as woken.
    pub fn add(&mut self, task: LocalBoxFuture<'a, ()>) -> TaskId {
        let id = self.started;
        self.started += 1;
        self.tasks.insert(id, (task, Arc::new(TaskWaker(id, self.inbox.clone())).into()));
        self.wake(id);
        id
    }

    /// Whether the task has neither ended nor been removed.
    pub fn has(&self, id: TaskId) -> bool {
        self.tasks.contains_key(&id)
    }

    /// Drops the task.
    pub fn remove(&mut self, id: TaskId) {
        self.tasks.remove(&id);
    }

    /// Has the task count as woken.
    pub fn wake(&self, id: TaskId) {
        self.inbox.lock().tasks.push(id);
    }

    /// Replaces `woken` by the live tasks that have been woken or spawned since the last call. They are in the
    /// order of their numbers, so the order in which a poll calls its wakers makes no difference.
    pub fn take_woken(&mut self, woken: &mut Vec<TaskId>) {
        SPAWNED.take().into_iter().for_each(|task| _ = self.add(task));
        woken.clear();
        mem::swap(woken, &mut self.inbox.lock().tasks);
        woken.sort_unstable();
        woken.dedup();
        woken.retain(|&id| self.has(id));
    }

    /// Whether any task has been woken from another thread.
    pub fn was_woken_by_another_thread(&self) -> bool {
        self.inbox.lock().is_by_another_thread
    }

    /// Polls the task, if it is there.
    pub fn poll(&mut self, id: TaskId) {
        let Some((task, waker)) = self.tasks.get_mut(&id) else { return };
        if task.as_mut().poll(&mut Context::from_waker(waker)).is_ready() {
            self.remove(id);
        }
    }

    /// Drops the tasks in their order. If a destructor panics, the later ones are left.
    pub fn drop_all(&mut self) {
        while self.tasks.pop_first().is_some() {}
        // A destructor may spawn.
        while !SPAWNED.take().is_empty() {}
    }

    /// Forgets the tasks without dropping them.
    pub fn leak_all(&mut self) {
        mem::forget((mem::take(&mut self.tasks), SPAWNED.take()));
    }
}

impl Drop for Executor<'_> {
    fn drop(&mut self) {
        self.drop_all();
    }
}
