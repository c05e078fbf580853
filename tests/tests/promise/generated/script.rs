//! What generated clients do, and what they would find if they ran one at a time.

use std::time::Duration;

use fastrand::Rng;

use crate::waits::{PLACES, Way};

pub(super) const CELLS: usize = 3;

pub(super) type State = [i64; CELLS];

/// Mixes two numbers so that their order matters. A lost or reordered update then changes the result.
pub(super) fn mix(earlier: i64, later: i64) -> i64 {
    (earlier.rotate_left(17) ^ later).wrapping_mul(0x2545_f491_4f6c_dd1d).wrapping_add(1)
}

/// A client carries a digest of its number and of all that it has read. Each access is one step.
#[derive(Clone, Copy, Debug)]
pub(super) enum Access {
    /// Mixes the cell into the digest.
    Read(usize),
    /// Writes the digest to the cell, which it does not read.
    Write(usize),
}

/// Some work that is done in one way: a sleep, and then perhaps an access.
#[derive(Clone, Copy, Debug)]
pub(super) struct Errand {
    pub(super) way: Way,
    pub(super) sleep: Duration,
    pub(super) access: Option<Access>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    Return,
    /// Throws the digest, so that what an aborted client read is checked too.
    Throw,
    /// Waits in a step until its timeout.
    Stall,
}

#[derive(Clone, Debug)]
pub(super) struct Script {
    pub(super) number: i64,
    pub(super) arrival: Duration,
    pub(super) errands: Vec<Errand>,
    pub(super) ending: Ending,
    pub(super) timeout: Option<Duration>,
}

/// What a client was told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum End {
    Returned(i64),
    Threw(i64),
    TimedOut,
}

impl Script {
    /// A client that reads, waits and writes back. Its times lie on both sides of `patience`.
    pub(super) fn generate(number: i64, rng: &mut Rng, patience: Duration) -> Self {
        let time = |rng: &mut Rng| {
            patience.mul_f64(rng.f64() * rng.choice([0.0, 0.05, 1.0, 4.0]).unwrap())
        };
        let at_once =
            |access| Errand { way: Way::Directly, sleep: Duration::ZERO, access: Some(access) };
        let cell = rng.usize(..CELLS);
        let mut errands = vec![at_once(Access::Read(cell))];
        for _ in 0..rng.usize(1..=PLACES) {
            let other = rng.usize(..CELLS);
            let accesses = [None, None, Some(Access::Read(other)), Some(Access::Write(other))];
            let (way, access) = (rng.choice(Way::ALL).unwrap(), rng.choice(accesses).unwrap());
            errands.push(Errand { way, sleep: time(rng), access });
        }
        // Writing another cell invites write skew, and writing none makes most such clients readers.
        let written = rng.choice([Some(cell), Some(cell), Some((cell + 1) % CELLS), None]).unwrap();
        errands.extend(written.map(Access::Write).map(at_once));
        let ending = match rng.u8(..10) {
            0 => Ending::Stall,
            1 | 2 => Ending::Throw,
            _ => Ending::Return,
        };
        let has_timeout = ending == Ending::Stall || rng.u8(..6) == 0;
        let timeout = has_timeout.then(|| patience.mul_f64(8.0 * rng.f64()));
        Self { number, arrival: time(rng), errands, ending, timeout }
    }

    /// What the client is told if it runs alone on `state`, and the state that it leaves.
    fn run_alone(&self, state: State) -> (End, State) {
        let (mut digest, mut written) = (self.number, state);
        for access in self.errands.iter().filter_map(|errand| errand.access) {
            match access {
                Access::Read(cell) => digest = mix(digest, written[cell]),
                Access::Write(cell) => written[cell] = digest,
            }
        }
        match self.ending {
            Ending::Return => (End::Returned(digest), written),
            Ending::Throw => (End::Threw(digest), state),
            Ending::Stall => (End::TimedOut, state),
        }
    }
}

/// Whether the clients, run one at a time in some order, are told `ends` and leave `last`.
pub(super) fn is_serial(scripts: &[Script], ends: &[End], last: State) -> bool {
    fn search(left: &[(&Script, End)], state: State, last: State) -> bool {
        if left.is_empty() {
            return state == last;
        }
        left.iter().enumerate().any(|(at, (script, told))| {
            let (end, next) = script.run_alone(state);
            end == *told && search(&[&left[..at], &left[at + 1..]].concat(), next, last)
        })
    }
    // A client with a timeout may run out of time in any order, and then has no effect.
    let is_excused = |script: &Script, end| end == End::TimedOut && script.timeout.is_some();
    let clients = scripts.iter().zip(ends.iter().copied());
    let others: Vec<_> = clients.filter(|&(script, end)| !is_excused(script, end)).collect();
    search(&others, State::default(), last)
}

#[test]
fn the_check_accepts_either_order_and_nothing_else() {
    let increment = |number| Script {
        number,
        arrival: Duration::ZERO,
        errands: Vec::from([Access::Read(0), Access::Write(0)].map(|access| Errand {
            way: Way::Directly,
            sleep: Duration::ZERO,
            access: Some(access),
        })),
        ending: Ending::Return,
        timeout: None,
    };
    let scripts = [increment(1), increment(2)];
    let accepts =
        |ends: [i64; 2], last| is_serial(&scripts, &ends.map(End::Returned), [last, 0, 0]);
    let (one, two) = (mix(1, 0), mix(2, 0));
    assert!(accepts([one, mix(2, one)], mix(2, one)));
    assert!(accepts([mix(1, two), two], mix(1, two)));
    assert!(!accepts([one, two], two), "an update was lost");
    assert!(!accepts([one, mix(2, one)], one), "a commit was lost");
    let ends = [End::Returned(one), End::TimedOut];
    assert!(!is_serial(&scripts, &ends, [one, 0, 0]), "a client without a timeout timed out");
}
