//! Generated applications, which run in the same way under the explorer and in the simulator.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use futures::future::BoxFuture;
use stm_atm::containers::{Semaphore, Sequence};
use stm_atm::joins::Mailbox;
use stm_atm::meetings::{Channel, Endpoint, Service};
use stm_atm::resources::{Refusal, Resource, enlist};
use stm_atm::{Atm, Cx, Exception, Options, Step, TVar, Tx};

/// What one step does.
#[derive(Clone, Copy, Debug)]
pub(super) enum Access {
    Read(usize),
    Peek(usize),
    Write(usize),
    Add(usize),
    /// Waits until the cell holds at least this.
    Await(usize, u64),
    Acquire,
    TryAcquire,
    Release,
    Put,
    Take,
    Draw,
    Hook,
    /// With whether the resource agrees.
    Enlist(bool),
}

#[derive(Clone, Debug)]
pub(super) enum Op {
    Step(Vec<Access>),
    Send,
    Receive,
    Sleep,
    Throw,
    Fork(Access),
    /// The handler does these. Its exception is caught.
    Call(Vec<Op>),
}

#[derive(Clone, Debug)]
pub(super) struct Client {
    /// Only one step, if it is a plain transaction.
    pub(super) ops: Vec<Op>,
    pub(super) is_plain: bool,
    merges_on_conflict: bool,
    has_timeout: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Application {
    pub(super) clients: Vec<Client>,
    places: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Seen {
    Value(u64),
    /// The engine may skip any numbers, so an outcome has only their order.
    Number(u64),
    Caught,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Outcome {
    /// `None` for a client that is blocked.
    ends: Vec<Option<Result<Vec<Seen>, String>>>,
    cells: [u64; 2],
    permits: usize,
    messages: usize,
    /// The clients whose hooks have run, and those whose resources have committed, in order.
    hooks: Vec<u64>,
    commits: Vec<u64>,
}

/// Lets time pass: for a sleep if its argument is true, and otherwise where the real engine may be slow.
pub(super) type Pause = Arc<dyn Fn(bool) -> BoxFuture<'static, ()> + Send + Sync>;

pub(super) struct World {
    cells: [TVar<u64>; 2],
    permits: Semaphore,
    mailbox: Mailbox<u64>,
    numbers: Sequence,
    channel: Channel<u64>,
    desk: Endpoint<(Arc<World>, u64, Vec<Op>), Vec<Seen>>,
    outcome: Arc<Mutex<Outcome>>,
    pause: Pause,
}

/// A small program has to use few things for its clients to meet, so each draws from a few themes.
fn access(rng: &mut Rng, themes: &[u8]) -> Access {
    let cell = usize::from(rng.u8(..4) == 0);
    let accesses: &[Access] = match rng.choice(themes).unwrap() {
        0 => &[Access::Read(cell), Access::Write(cell), Access::Add(cell), Access::Peek(cell)],
        1 => {
            &[Access::Add(cell), Access::Add(cell), Access::Await(cell, 1), Access::Await(cell, 2)]
        }
        2 => &[Access::Acquire, Access::Acquire, Access::TryAcquire, Access::Release],
        3 => &[Access::Put, Access::Take],
        4 => &[Access::Draw],
        _ => &[Access::Hook, Access::Enlist(true), Access::Enlist(true), Access::Enlist(false)],
    };
    *rng.choice(accesses).unwrap()
}

fn step(rng: &mut Rng, themes: &[u8], most: usize) -> Op {
    Op::Step((0..rng.usize(1..=most)).map(|_| access(rng, themes)).collect())
}

fn op(rng: &mut Rng, themes: &[u8], has_channel: bool, depth: u8) -> Op {
    match rng.u8(..20) {
        0..4 if has_channel => [Op::Send, Op::Receive][rng.usize(..2)].clone(),
        4 => Op::Sleep,
        5 => Op::Fork(access(rng, themes)),
        6..10 if depth < 1 || depth < 2 && rng.bool() => {
            let mut ops = vec![op(rng, themes, has_channel, depth + 1)];
            ops.extend((rng.u8(..3) == 0).then_some(Op::Throw));
            Op::Call(ops)
        }
        _ => step(rng, themes, 2),
    }
}

impl Application {
    pub(super) fn generate(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let themes = [rng.u8(..2), rng.u8(..6), rng.u8(..6)];
        let (has_channel, on_conflict) = (rng.u8(..3) == 0, rng.choice([0, 0, 0, 1, 2]).unwrap());
        let count = rng.usize(2..=3);
        let client = |rng: &mut Rng| {
            let is_plain = rng.u8(..5) == 0;
            let mut ops = match is_plain {
                true => vec![step(rng, &themes, 3)],
                false => (0..rng.usize(1..=5 - count))
                    .map(|_| op(rng, &themes, has_channel, 0))
                    .collect(),
            };
            ops.extend((!is_plain && rng.u8(..10) == 0).then_some(Op::Throw));
            let (merges_on_conflict, has_timeout) = (rng.u8(..2) < on_conflict, rng.u8(..12) == 0);
            Client { ops, is_plain, merges_on_conflict, has_timeout }
        };
        Self { clients: (0..count).map(|_| client(rng)).collect(), places: rng.usize(1..=2) }
    }
}

impl Client {
    pub(super) fn options(&self, options: Options) -> Options {
        let options = if self.merges_on_conflict { options.merge_on_conflict() } else { options };
        if self.has_timeout { options.timeout(Duration::from_millis(300)) } else { options }
    }
}

struct Voter(Arc<Mutex<Outcome>>, u64, bool);

impl Resource for Voter {
    async fn prepare(&mut self) -> Result<(), Refusal> {
        if self.2 { Ok(()) } else { Err("refused".into()) }
    }

    async fn commit(self) {
        self.0.lock().unwrap().commits.push(self.1);
    }

    async fn abort(self) {}
}

impl World {
    pub(super) fn new(application: &Application, pause: Pause) -> (Arc<Self>, Service) {
        let outcome = Outcome { ends: vec![None; application.clients.len()], ..Outcome::default() };
        let world = Self {
            cells: [0; 2].map(TVar::new),
            permits: Semaphore::new(1),
            mailbox: Mailbox::new(),
            numbers: Sequence::new(0),
            channel: Channel::new(),
            desk: Endpoint::new(),
            outcome: Arc::new(Mutex::new(outcome)),
            pause,
        };
        let handler = async |cx: Cx, (world, me, ops): (Arc<Self>, u64, Vec<Op>)| {
            cx.run(world.action(me, ops)).await
        };
        let service = world.desk.service(application.places, handler);
        (Arc::new(world), service)
    }

    pub(super) fn step(&self, tx: &Tx, me: u64, accesses: &[Access]) -> Step<Vec<Seen>> {
        let mut seen = Vec::new();
        for &access in accesses {
            let outcome = self.outcome.clone();
            match access {
                Access::Read(at) => seen.push(Seen::Value(tx.read(&self.cells[at])?)),
                Access::Peek(at) => seen.push(Seen::Value(tx.read_untracked(&self.cells[at])?)),
                Access::Write(at) => tx.write(&self.cells[at], 10 * me)?,
                Access::Add(at) => tx.modify(&self.cells[at], |n| n + 1)?,
                Access::Await(at, least) => {
                    let value = tx.read(&self.cells[at])?;
                    tx.check(value >= least)?;
                    seen.push(Seen::Value(value));
                }
                Access::Acquire => self.permits.acquire(tx)?,
                Access::TryAcquire => {
                    let has_one =
                        tx.or_else(|tx| self.permits.acquire(tx).map(|()| 1), |_| Ok(0))?;
                    seen.push(Seen::Value(has_one));
                }
                Access::Release => self.permits.release(tx)?,
                Access::Put => self.mailbox.put(tx, me)?,
                Access::Take => seen.push(Seen::Value(self.mailbox.take(tx)?)),
                Access::Draw => seen.push(Seen::Number(self.numbers.next(tx)?)),
                Access::Hook => tx.on_commit(move || outcome.lock().unwrap().hooks.push(me))?,
                Access::Enlist(agrees) => enlist(tx, move || Voter(outcome, me, agrees))?,
            }
        }
        Ok(seen)
    }

    pub(super) fn action(self: Arc<Self>, me: u64, ops: Vec<Op>) -> Atm<'static, Vec<Seen>> {
        Atm::new(async move |cx| {
            let mut seen = Vec::new();
            for op in ops {
                (self.pause)(matches!(op, Op::Sleep)).await;
                match op {
                    Op::Step(accesses) => {
                        seen.extend(cx.isolated(|tx| self.step(tx, me, &accesses)).await?);
                    }
                    Op::Send => cx.run(self.channel.send(me)).await?,
                    Op::Receive => seen.push(Seen::Value(cx.run(self.channel.recv()).await?)),
                    Op::Sleep => {}
                    Op::Throw => return cx.throw("thrown"),
                    Op::Fork(access) => {
                        let fork = self.clone().action(me, vec![Op::Step(vec![access])]);
                        cx.fork(fork.map(drop)).await?;
                    }
                    Op::Call(ops) => {
                        let caught = |_: Exception| Atm::new(async |_| Ok(vec![Seen::Caught]));
                        let call = self.desk.call((self.clone(), me, ops)).catch(caught);
                        seen.extend(cx.run(call).await?);
                    }
                }
            }
            (self.pause)(false).await;
            Ok(seen)
        })
    }

    pub(super) fn note_end(&self, me: u64, end: Result<Vec<Seen>, Exception>) {
        self.outcome.lock().unwrap().ends[me as usize - 1] =
            Some(end.map_err(|one| one.to_string()));
    }

    /// No client is under way.
    pub(super) fn outcome(&self) -> Outcome {
        let mut outcome = self.outcome.lock().unwrap().clone();
        outcome.cells = self.cells.each_ref().map(TVar::get);
        let counts = |tx: &Tx| Ok((self.permits.available(tx)?, self.mailbox.len(tx)?));
        (outcome.permits, outcome.messages) = stm_atm::atomically(counts).unwrap();
        let seen = outcome.ends.iter_mut().flatten().flatten().flatten();
        let mut numbers: Vec<_> = seen.filter(|one| matches!(one, Seen::Number(_))).collect();
        numbers.sort();
        numbers.into_iter().zip(0..).for_each(|(number, rank)| *number = Seen::Number(rank));
        outcome
    }
}
