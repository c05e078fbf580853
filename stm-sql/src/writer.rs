//! The thread that takes all waiting groups as a batch, and tries until each has a verdict.
//!
//! Groups that wait here at the same time all hold their claims, so none depends on another in memory, and
//! they may be written in any order. The thread has a runtime of its own. So an outcome is followed up even
//! if the user's runtime has shut down, is paused or is blocked by a runner.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::Shared;
use stm_atm::Exception;
use stm_atm::resources::{Decision, Refusal, Store};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::Error;
use crate::batch::{Batch, Group, Record, Setback, Verdict};
use crate::members::Members;
use crate::session::{Session, is_contention, is_disconnection};

/// The least time between checks of the connections.
const CHECK_PERIOD: Duration = Duration::from_secs(1);
/// The pause before a blocked group is tried again, unless another group arrives first.
const BLOCKED_PAUSE: Duration = Duration::from_millis(10);

enum Request {
    Write(Group),
    Join(Session, String, oneshot::Sender<Result<usize, Error>>),
    Close,
}

/// The store that groups see.
pub(crate) struct WriterHandle {
    /// It needs no bound, since each group has one request at a time.
    requests: UnboundedSender<Request>,
    has_ended: Shared<oneshot::Receiver<()>>,
}

impl WriterHandle {
    pub(crate) async fn start(session: Session, name: String) -> Result<Self, Error> {
        let (requests, inbox) = unbounded_channel();
        let ((report, opened), (running, has_ended)) = (oneshot::channel(), oneshot::channel());
        let work = move || {
            let _running = running;
            match tokio::runtime::Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => runtime.block_on(Writer::open_and_run(session, name, inbox, report)),
                Err(error) => drop(report.send(Err(sqlx::Error::Io(error).into()))),
            }
        };
        thread::Builder::new().name("stm-sql".to_owned()).spawn(work).map_err(sqlx::Error::Io)?;
        opened.await.map_err(|_| sqlx::Error::WorkerCrashed)??;
        Ok(Self { requests, has_ended: has_ended.shared() })
    }

    pub(crate) async fn join(&self, session: Session, name: String) -> Result<usize, Error> {
        let (reply, joined) = oneshot::channel();
        self.requests
            .send(Request::Join(session, name, reply))
            .map_err(|_| Error::DatabaseClosed)?;
        joined.await.map_err(|_| sqlx::Error::WorkerCrashed)?
    }

    pub(crate) async fn close(&self) {
        // This fails only if the writer is closing already.
        drop(self.requests.send(Request::Close));
        _ = self.has_ended.clone().await;
    }
}

impl Store for WriterHandle {
    type Record = Record;

    async fn write(&self, records: Vec<Record>, decision: Decision) -> Verdict {
        let (reply, verdict) = oneshot::channel();
        let group = Group { records, decision, reply, was_cut_off: false };
        self.requests.send(Request::Write(group)).map_err(|_| Error::DatabaseClosed)?;
        // Only a panic of the writer drops a group, and that may have come after `COMMIT`.
        verdict.await.unwrap_or_else(|_| Err(Exception::InDoubt.into()))
    }
}

struct Writer {
    members: Members,
    inbox: UnboundedReceiver<Request>,
    /// Groups that have met another client's lock. They are kept out of the batches, which they would hold up.
    blocked: VecDeque<Group>,
    next_check: Instant,
}

impl Writer {
    async fn open_and_run(
        session: Session,
        name: String,
        inbox: UnboundedReceiver<Request>,
        report: oneshot::Sender<Result<(), Error>>,
    ) {
        match Members::open(session, name).await {
            Ok(members) => {
                drop(report.send(Ok(())));
                let next_check = Instant::now() + CHECK_PERIOD;
                Self { members, inbox, blocked: VecDeque::new(), next_check }.run().await;
            }
            Err(error) => drop(report.send(Err(error))),
        }
    }

    async fn run(mut self) {
        while let Some(requests) = self.receive().await {
            let mut groups = self.retry_blocked().await;
            for request in requests {
                match request {
                    Request::Write(group) => groups.push(group),
                    Request::Join(session, name, reply) => {
                        drop(reply.send(self.members.join(session, &name).await));
                    }
                    Request::Close => self.inbox.close(),
                }
            }
            self.write(groups).await;
            self.check_if_due().await;
        }
        self.members.close().await;
    }

    /// Waits until there is something to do, and gives the requests that have come. Gives nothing at the end.
    async fn receive(&mut self) -> Option<Vec<Request>> {
        let deadline = match self.blocked.is_empty() {
            true => self.members.needs_checks().then_some(self.next_check),
            false => Some(Instant::now() + BLOCKED_PAUSE),
        };
        let mut requests = Vec::new();
        let arrival = self.inbox.recv_many(&mut requests, usize::MAX);
        let is_closed = match deadline {
            Some(deadline) => timeout_at(deadline, arrival).await == Ok(0),
            None => arrival.await == 0,
        };
        if is_closed {
            sleep_until(deadline.filter(|_| !self.blocked.is_empty())?).await;
        }
        Some(requests)
    }

    async fn check_if_due(&mut self) {
        let began = Instant::now();
        if began >= self.next_check && self.members.needs_checks() {
            self.members.check().await;
            // A database that is slow to fail must not take most of the time from the others.
            self.next_check = Instant::now() + CHECK_PERIOD.max(10 * began.elapsed());
        }
    }

    /// Tries one blocked group. If that is blocked no more, it gives all the others for the next batch.
    async fn retry_blocked(&mut self) -> Vec<Group> {
        self.blocked = without_withdrawn(self.blocked.drain(..)).collect();
        let Some(group) = self.blocked.pop_front() else { return Vec::new() };
        let others = self.blocked.len();
        self.write(vec![group]).await;
        if self.blocked.len() == others { self.blocked.drain(..).collect() } else { Vec::new() }
    }

    /// Gives each group its verdict, or leaves it among the blocked.
    async fn write(&mut self, groups: Vec<Group>) {
        let mut batches = vec![Batch { groups, has_savepoints: false }];
        while let Some(mut batch) = batches.pop() {
            batch.groups = without_withdrawn(batch.groups).collect();
            self.refuse_unreachable(&mut batch).await;
            if batch.groups.is_empty() {
                continue;
            }
            match batch.write(&mut self.members).await {
                Ok(verdicts) => {
                    let pairs = batch.groups.into_iter().zip(verdicts);
                    pairs.for_each(|(group, verdict)| self.conclude(group, verdict));
                }
                Err(Setback::Locked) => self.blocked.extend(batch.groups),
                Err(Setback::NeedsSavepoints) => {
                    batches.push(Batch { has_savepoints: true, ..batch })
                }
                Err(Setback::OutOfDate) => batches.push(batch),
                // Halving finds the group that is to blame, and lets the others commit in few batches.
                Err(Setback::Failed(_)) if batch.groups.len() > 1 => {
                    let later = batch.groups.split_off(batch.groups.len() / 2);
                    let halves = [later, batch.groups];
                    batches.extend(halves.map(|groups| Batch { groups, has_savepoints: false }));
                }
                // It gets one more try, since its own statement may be what ends the connection.
                Err(Setback::Failed(error))
                    if is_disconnection(&error) && !batch.groups[0].was_cut_off =>
                {
                    batch.groups[0].was_cut_off = true;
                    batches.push(batch);
                }
                Err(Setback::Failed(error)) => {
                    self.conclude(batch.groups.remove(0), Err(error.into()))
                }
            }
        }
    }

    fn conclude(&mut self, group: Group, verdict: Verdict) {
        match &verdict {
            Err(refusal) if refusal.downcast_ref().is_some_and(is_contention) => {
                self.blocked.push_back(group);
            }
            _ => group.answer(verdict),
        }
    }

    /// Connects to the databases that the batch needs, and refuses the groups of those that cannot be reached.
    async fn refuse_unreachable(&mut self, batch: &mut Batch) {
        for member in batch.members() {
            if !batch.groups.iter().any(|group| group.needs(member)) {
                continue;
            }
            let cause = match self.members.reach(member).await {
                Ok(()) => continue,
                Err(Error::Sql(cause)) => Some(Arc::new(cause)),
                Err(_) => None,
            };
            for group in batch.groups.extract_if(.., |group| group.needs(member)) {
                group
                    .answer(Err(cause.clone().map_or_else(|| Error::NameLost.into(), unreachable)));
            }
        }
    }
}

/// An error of `sqlx` cannot be cloned, so each group gets one that points to the shared cause.
fn unreachable(cause: Arc<sqlx::Error>) -> Refusal {
    sqlx::Error::Io(io::Error::new(io::ErrorKind::NotConnected, cause)).into()
}

fn without_withdrawn(groups: impl IntoIterator<Item = Group>) -> impl Iterator<Item = Group> {
    groups.into_iter().filter_map(|group| {
        if !group.decision.is_withdrawn() {
            return Some(group);
        }
        group.answer(Err(Exception::Cancelled.into()));
        None
    })
}
