//! The threads that forks run on, when no runtime takes them.
//!
//! A fork may block its thread, and must not hold up other transactions' forks by that. So the pool
//! has a thread per core, and grows whenever work has waited for a while with none being taken up and
//! every thread inside a fork. A thread that is outside one only lacks a core, as a new one would.
//!
//! The pools of `futures` and `rayon` never grow. That of `blocking` grows for every burst of work, whether
//! or not anything blocks, and stops at a limit, at which forks that wait for each other would deadlock.

use std::collections::VecDeque;
use std::num::NonZero;
use std::sync::LazyLock;
use std::task::Wake;
use std::time::Duration;

use async_task::Runnable;
use futures::future::BoxFuture;
use stm_core::seam::sync::{Arc, Instant, Mutex, statics, thread};
use stm_core::seam::{Alarm, contain};

const STALL: Duration = Duration::from_millis(2);
const IDLE_LIFE: Duration = Duration::from_secs(5);

static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(2, NonZero::get).max(2));

#[cfg_attr(test, derive(Default))]
struct Workers {
    ready: VecDeque<Runnable>,
    idle: Vec<thread::Thread>,
    threads: usize,
    /// Threads that have taken a fork, and not yet come back for another.
    working: usize,
    /// Whether the timer will look for a stall, and whether work was taken up since it last did.
    is_watched: bool,
    has_moved: bool,
}

impl Workers {
    /// For each look at waiting work.
    fn needs_another_thread(&mut self) -> bool {
        !std::mem::take(&mut self.has_moved) && self.working == self.threads
    }
}

statics! {
    static POOL: Mutex<Workers> = Mutex::new(Workers {
        ready: VecDeque::new(),
        idle: Vec::new(),
        threads: 0,
        working: 0,
        is_watched: false,
        has_moved: false,
    });
}

/// Runs a fork on the library's own threads.
pub fn spawn_on_pool(fork: BoxFuture<'static, ()>) {
    let (runnable, task) = async_task::spawn(fork, schedule);
    task.detach();
    runnable.schedule();
}

fn schedule(runnable: Runnable) {
    let mut pool = POOL.lock();
    pool.ready.push_back(runnable);
    let idle = pool.idle.pop();
    let grows = idle.is_none() && pool.threads < *CORES;
    pool.threads += usize::from(grows);
    let needs_watch = idle.is_none() && !std::mem::replace(&mut pool.is_watched, true);
    drop(pool);
    idle.inspect(thread::Thread::unpark);
    if grows {
        start_thread();
    }
    if needs_watch {
        watch();
    }
}

/// The thread has been counted. If the system refuses it, the next stall asks again.
fn start_thread() {
    if thread::Builder::new().name("stm-fork".into()).spawn(serve).is_err() {
        POOL.lock().threads -= 1;
    }
}

fn watch() {
    Alarm::wake_at(Instant::now() + STALL, Arc::new(StallCheck).into());
}

struct StallCheck;

impl Wake for StallCheck {
    fn wake(self: Arc<Self>) {
        let mut pool = POOL.lock();
        pool.is_watched = !pool.ready.is_empty();
        if !pool.is_watched {
            return;
        }
        let grows = pool.needs_another_thread();
        pool.threads += usize::from(grows);
        let idle = pool.idle.pop();
        drop(pool);
        idle.inspect(thread::Thread::unpark);
        if grows {
            start_thread();
        }
        watch();
    }
}

fn serve() {
    let me = thread::current();
    let (mut idle_until, mut has_worked) = (None, false);
    loop {
        let mut pool = POOL.lock();
        pool.working -= usize::from(std::mem::take(&mut has_worked));
        if idle_until.is_some() {
            pool.idle.retain(|other| other.id() != me.id());
        }
        if let Some(runnable) = pool.ready.pop_front() {
            pool.has_moved = true;
            pool.working += 1;
            drop(pool);
            (idle_until, has_worked) = (None, true);
            // A fork reports its own panics; this is for one in a destructor after it has ended.
            contain(|| runnable.run());
            continue;
        }
        let now = Instant::now();
        let until = *idle_until.get_or_insert(now + IDLE_LIFE);
        if now >= until {
            pool.threads -= 1;
            return;
        }
        pool.idle.push(me.clone());
        drop(pool);
        thread::park_timeout(until - now);
    }
}

#[cfg(all(test, not(any(stm_loom, stm_shuttle))))]
mod tests {
    use super::Workers;

    #[test]
    fn a_stall_adds_a_thread_only_if_every_thread_is_inside_a_fork() {
        let grows =
            |working| Workers { threads: 3, working, ..Workers::default() }.needs_another_thread();
        assert_eq!([grows(2), grows(3)], [false, true]);
    }
}
