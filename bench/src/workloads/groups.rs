//! Large groups that commit as one: barriers and fork trees.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use cpu_time::ProcessTime;
use stm_atm::meetings::{Barrier, Channel};
use stm_atm::{Atm, TVar, atomic};
use stm_bench::costs::bump;

use crate::cell::{Checked, Job, Timing, ensure, join_all, on_tasks, two_workers};

/// A variable for each member of a group, which that member increments.
#[derive(Clone)]
pub struct Marks(Arc<[TVar<u64>]>);

impl Marks {
    pub fn new(members: usize, start: u64) -> Self {
        Self((0..members).map(|_| TVar::new(start)).collect())
    }

    pub fn ensure_all(&self, expected: u64) -> Checked<()> {
        let all = self.0.iter().all(|mark| mark.get() == expected);
        ensure(all, "a member's write committed too often or too seldom")
    }

    /// A member's transaction at a barrier.
    pub fn arrive(&self, member: usize, wait: &Atm<'static, ()>) -> Atm<'static, ()> {
        let (mark, wait) = (self.0[member].clone(), wait.clone());
        Atm::new(async move |cx| {
            cx.isolated(|tx| bump(tx, &mark)).await?;
            cx.run(wait).await
        })
    }

    /// Whoever has left a barrier finds the others' writes committed. Each looks at the next one's.
    fn ensure_next(&self, member: usize, expected: u64) -> Checked<()> {
        let next = &self.0[(member + 1) % self.0.len()];
        ensure(next.get() == expected, "the barrier did not commit as one")
    }

    /// The subtree at `member` of a binary tree of forks.
    pub fn fork_tree(&self, member: usize) -> Atm<'static, ()> {
        let marks = self.clone();
        Atm::new(async move |cx| {
            for child in 2 * member + 1..marks.0.len().min(2 * member + 3) {
                cx.fork(marks.fork_tree(child)).await?;
            }
            cx.isolated(|tx| bump(tx, &marks.0[member])).await
        })
    }
}

/// Makes a barrier for so many parties, as the action that waits at it.
pub type NewBarrier = fn(usize) -> Atm<'static, ()>;

pub fn library_barrier(parties: usize) -> Atm<'static, ()> {
    Barrier::new(parties).wait().map(drop)
}

/// Good for one round.
pub fn counter_barrier(parties: usize) -> Atm<'static, ()> {
    let arrived = TVar::new(0);
    Atm::new(async move |cx| {
        cx.isolated(|tx| bump(tx, &arrived)).await?;
        cx.isolated(|tx| tx.check(tx.read(&arrived)? == parties as u64)).await
    })
}

fn party(
    marks: &Marks,
    member: usize,
    wait: &Atm<'static, ()>,
    round: u64,
) -> impl Future<Output = Checked<()>> + use<> {
    let (action, marks) = (marks.arrive(member, wait), marks.clone());
    async move {
        stm_async::atomic(action).await.expect("nothing throws");
        marks.ensure_next(member, round)
    }
}

/// Each round has a new barrier and new tasks.
pub fn barrier(job: Job, new_barrier: NewBarrier) -> Checked<Timing> {
    let marks = Marks::new(job.size, job.fault);
    let (elapsed, result) = on_tasks(async move {
        for round in 1..=job.repeats {
            let wait = new_barrier(job.size);
            let tasks =
                (0..job.size).map(|member| tokio::spawn(party(&marks, member, &wait, round)));
            join_all(tasks.collect()).await.into_iter().collect::<Checked<()>>()?;
        }
        Ok(())
    });
    result.map(|()| job.took(elapsed))
}

pub fn fork_tree_on_pool(job: Job) -> Checked<Timing> {
    let (marks, start) = (Marks::new(job.size, job.fault), Instant::now());
    (0..job.repeats).for_each(|_| atomic(marks.fork_tree(0)).expect("nothing throws"));
    let timing = job.took(start.elapsed());
    marks.ensure_all(job.repeats).map(|()| timing)
}

pub fn fork_tree_on_tasks(job: Job) -> Checked<Timing> {
    let marks = Marks::new(job.size, job.fault);
    let tree = marks.fork_tree(0);
    let (elapsed, ()) = on_tasks(async move {
        for _ in 0..job.repeats {
            stm_async::atomic(&tree).await.expect("nothing throws");
        }
    });
    marks.ensure_all(job.repeats).map(|()| job.took(elapsed))
}

/// The percentage of one core that the process uses while members start, spread over a second, and
/// end.
fn trickle<H>(
    members: usize,
    start: impl Fn(usize) -> H,
    join: impl FnMut(H) -> Checked<()>,
) -> Checked<f64> {
    let (wall, cpu) = (Instant::now(), ProcessTime::now());
    let start_in_turn = |member: usize| {
        let due = wall + Duration::from_secs(1) * member as u32 / members as u32;
        thread::sleep(due.saturating_duration_since(Instant::now()));
        start(member)
    };
    let started: Vec<H> = (0..members).map(start_in_turn).collect();
    started.into_iter().try_for_each(join)?;
    Ok(100.0 * cpu.elapsed().div_duration_f64(wall.elapsed()))
}

pub fn trickle_of_tasks(job: Job, new_barrier: NewBarrier) -> Checked<f64> {
    let (runtime, marks, wait) =
        (two_workers(), Marks::new(job.size, job.fault), new_barrier(job.size));
    trickle(
        job.size,
        |member| runtime.spawn(party(&marks, member, &wait, 1)),
        |task| runtime.block_on(task).expect("a panic ends the process"),
    )
}

pub fn trickle_of_threads(job: Job, new_barrier: NewBarrier) -> Checked<f64> {
    let (marks, wait) = (Marks::new(job.size, job.fault), new_barrier(job.size));
    let party = |member| {
        atomic(marks.arrive(member, &wait)).expect("nothing throws");
        marks.ensure_next(member, 1)
    };
    thread::scope(|scope| {
        trickle(
            job.size,
            |member| scope.spawn(move || party(member)),
            |thread| thread.join().expect("a panic ends the process"),
        )
    })
}

/// Nobody receives, so the senders wait until they are dropped.
pub fn trickle_of_senders(job: Job) -> Checked<f64> {
    let (runtime, marks, send) =
        (two_workers(), Marks::new(job.size, job.fault), Channel::new().send(()));
    let share = trickle(
        job.size,
        |member| runtime.spawn(stm_async::atomic(marks.arrive(member, &send))),
        |task| {
            task.abort();
            ensure(runtime.block_on(task).is_err(), "a send ended without a receiver")
        },
    )?;
    marks.ensure_all(0).map(|()| share)
}
