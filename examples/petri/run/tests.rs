use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures::executor::LocalPool;
use futures::future::poll_fn;
use futures::task::LocalSpawnExt;
use stm_test_support::watched;

use super::*;
use crate::net::{Flow, Place, Transition};
use crate::plan::Merge;
use crate::pnml;

/// Every way to run a net up to `goal` firings.
pub(crate) fn plans(goal: u64) -> Vec<Plan> {
    let plan = tasks(goal);
    let mut loops = Vec::new();
    for on in [Executor::Tasks, Executor::Threads] {
        loops.push(Plan { on, ..plan.clone() });
        for merge in [Merge::FromNeed, Merge::OnConflict] {
            let racing = |eager| Plan { on, workers: Some(3), eager, merge, ..plan.clone() };
            loops.extend([false, true].map(racing));
        }
    }
    loops.extend([Plan { eager: true, ..plan }, seeded(goal, 1)]);
    loops
}

/// On conflict, a newcomer does not queue behind those who wait, so rivals need not win equally often.
fn fair_plans(goal: u64) -> impl Iterator<Item = Plan> {
    plans(goal).into_iter().filter(|plan| plan.merge == Merge::FromNeed)
}

pub(crate) fn try_run(net: &Net, plan: &Plan) -> Result<Run, String> {
    let (net, plan) = (net.clone(), plan.clone());
    watched(move || run(&net, &plan, &CancelToken::new(), |_| {}))
}

fn tasks(goal: u64) -> Plan {
    Plan { firings: Some(goal), ..Plan::default() }
}

fn seeded(goal: u64, seed: u64) -> Plan {
    Plan { seed: Some(seed), ..tasks(goal) }
}

fn read(text: &str) -> Net {
    pnml::read(text.as_bytes(), &pnml::Options::default()).unwrap()
}

/// From a marking, and the inputs and outputs of each transition.
fn net_of(
    marking: impl Iterator<Item = u64>,
    arcs: impl Iterator<Item = (Vec<usize>, Vec<usize>)>,
) -> Net {
    let place = |(at, initial)| Place { id: format!("p{at}"), initial, ..Place::default() };
    let flows =
        |places: Vec<_>| places.into_iter().map(|place| Flow { place, weight: 1 }).collect();
    let transition = |(at, (inputs, outputs))| Transition {
        id: format!("t{at}"),
        inputs: flows(inputs),
        outputs: flows(outputs),
        ..Transition::default()
    };
    Net {
        name: "net".into(),
        places: marking.enumerate().map(place).collect(),
        transitions: arcs.enumerate().map(transition).collect(),
    }
}

/// Each process takes what it `needs` of the first `free` places in one transition, and returns it
/// in another.
fn processes(count: usize, free: usize, needs: impl Fn(usize) -> Vec<usize>) -> Net {
    let arcs =
        (0..count).flat_map(|at| [(needs(at), vec![free + at]), (vec![free + at], needs(at))]);
    net_of((0..free + count).map(|at| u64::from(at < free)), arcs)
}

fn philosophers(seats: usize) -> Net {
    processes(seats, seats, |seat| vec![seat, (seat + 1) % seats])
}

fn mutex(transitions: usize) -> Net {
    let count = transitions / 2;
    processes(count, count + 1, |at| vec![count, at])
}

fn ring(size: usize) -> Net {
    let arcs = (0..size).map(|at| (vec![at], vec![(at + 1) % size]));
    net_of((0..size).map(|at| u64::from(at == 0)), arcs)
}

/// The marking after the sequence, each firing of which must be enabled.
fn replay(net: &Net, sequence: &[usize]) -> Vec<u64> {
    let mut marking = net.initial_marking();
    for (number, &index) in sequence.iter().enumerate() {
        let transition = &net.transitions[index];
        assert!(transition.is_enabled(&marking), "{} as firing {number}", transition.id);
        transition.inputs.iter().for_each(|flow| marking[flow.place] -= flow.weight);
        transition.resets.iter().for_each(|&place| marking[place] = 0);
        transition.outputs.iter().for_each(|flow| marking[flow.place] += flow.weight);
    }
    marking
}

#[track_caller]
fn assert_marking_follows_from_counts(net: &Net, run: &Run) {
    let mut expected = net.initial_marking();
    for (transition, &times) in net.transitions.iter().zip(&run.fired) {
        transition.outputs.iter().for_each(|flow| expected[flow.place] += times * flow.weight);
    }
    for (transition, &times) in net.transitions.iter().zip(&run.fired) {
        transition.inputs.iter().for_each(|flow| expected[flow.place] -= times * flow.weight);
    }
    assert_eq!(run.marking, expected);
}

#[test]
fn the_papers_net_fires_t1_once_and_dies() {
    for plan in plans(100) {
        let run = try_run(&Net::from_the_paper(), &plan).unwrap();
        assert_eq!((run.marking, run.fired, run.dead), (vec![0, 0, 1, 1], vec![1, 0], true));
        assert_eq!(run.cut_short, None);
    }
}

#[test]
fn the_final_marking_follows_from_the_counted_firings() {
    let net = philosophers(5);
    for plan in plans(5_000) {
        let run = try_run(&net, &plan).unwrap();
        assert!(run.fired.iter().sum::<u64>() >= 5_000 && !run.dead, "{plan:?}");
        assert_eq!(run.cut_short, None);
        let is_watched = plan.eager || plan.merge == Merge::OnConflict;
        assert_eq!(run.counters.map(|all| all.commits >= 5_000), is_watched.then_some(true));
        assert_marking_follows_from_counts(&net, &run);
    }
}

#[test]
fn a_goal_of_zero_fires_nothing() {
    for plan in plans(0) {
        let run = try_run(&Net::from_the_paper(), &plan).unwrap();
        assert_eq!((run.fired, run.dead), (vec![0, 0], false));
    }
}

#[test]
fn a_net_without_transitions_is_dead() {
    for plan in plans(1) {
        assert!(try_run(&net_of([1].into_iter(), [].into_iter()), &plan).unwrap().dead);
    }
}

#[test]
fn a_place_that_would_overflow_is_an_error() {
    let mut net = Net::from_the_paper();
    net.places[2].initial = u64::MAX;
    for plan in plans(1) {
        let error = try_run(&net, &plan).err().unwrap();
        assert_eq!(error, "transition \"t1\": a place would pass 2^64 - 1 tokens");
    }
}

#[test]
fn rivals_that_are_always_enabled_each_get_half_their_share() {
    let net = read(include_str!("../nets/four-loops.pnml"));
    for plan in plans(2_000) {
        let fired = try_run(&net, &plan).unwrap().fired;
        assert!(fired.iter().all(|&times| times >= 250), "{fired:?} with {plan:?}");
    }
}

/// An even choice falls outside these bounds less than once in 10^10 times.
#[test]
fn a_single_choice_goes_either_way() {
    let net = read(include_str!("../nets/one-choice.pnml"));
    let plans: [fn(u64) -> Plan; 2] = [|_| tasks(9), |seed| seeded(9, seed)];
    for plan in plans {
        let left: u64 = (0..300).map(|seed| try_run(&net, &plan(seed)).unwrap().fired[0]).sum();
        assert!((90..=210).contains(&left), "{left} of 300 with {:?}", plan(0));
    }
}

/// The last winner is running when the token comes back, while its rival is asleep.
#[test]
fn a_choice_in_a_cycle_goes_either_way() {
    let arcs = [(0, 1), (0, 1), (1, 0)].map(|(from, to)| (vec![from], vec![to]));
    let net = net_of([1, 0].into_iter(), arcs.into_iter());
    for plan in fair_plans(2_000) {
        let fired = try_run(&net, &plan).unwrap().fired;
        assert!(fired[..2].iter().all(|&times| times >= 250), "{fired:?} with {plan:?}");
    }
}

#[test]
fn the_sequence_replays() {
    let mut special = philosophers(4);
    special.transitions[0].inhibitors.push(Flow { place: 6, weight: 1 });
    special.transitions[2].reads.push(Flow { place: 3, weight: 1 });
    special.transitions[7].resets.push(7);
    for net in [ring(3), philosophers(4), special] {
        for plan in plans(300) {
            let run = try_run(&net, &Plan { sequence: true, ..plan }).unwrap();
            let sequence = run.sequence.unwrap();
            assert_eq!(replay(&net, &sequence), run.marking);
            let times = |index| sequence.iter().filter(|&&one| one == index).count() as u64;
            assert_eq!((0..net.transitions.len()).map(times).collect::<Vec<_>>(), run.fired);
            assert!(sequence.len() >= 300);
        }
    }
}

#[test]
fn a_seed_repeats_its_run_and_no_other() {
    let sequence = |seed| {
        let plan = Plan { sequence: true, ..seeded(200, seed) };
        try_run(&philosophers(5), &plan).unwrap().sequence.unwrap()
    };
    assert_eq!(sequence(7), sequence(7));
    assert_ne!(sequence(7), sequence(8));
}

#[test]
fn a_time_limit_ends_an_endless_run_with_its_results() {
    let net = philosophers(3);
    for plan in plans(0) {
        let plan = Plan { firings: None, time_limit: Some(Duration::from_millis(10)), ..plan };
        let run = try_run(&net, &plan).unwrap();
        assert_eq!(run.cut_short, Some(CutShort::TimeLimit));
        assert_marking_follows_from_counts(&net, &run);
    }
}

#[test]
fn an_interrupt_ends_an_endless_run_with_its_results() {
    for plan in plans(u64::MAX) {
        let (net, stop) = (philosophers(3), CancelToken::new());
        let interrupt = stop.clone();
        thread::spawn(move || interrupt.cancel());
        let run = watched(move || run(&philosophers(3), &plan, &stop, |_| {})).unwrap();
        assert_eq!(run.cut_short, Some(CutShort::Interrupt));
        assert_marking_follows_from_counts(&net, &run);
    }
}

#[test]
fn tasks_run_a_net_that_is_too_large_for_threads() {
    let net = ring(2 * MOST_THREADS);
    assert_eq!(try_run(&net, &tasks(1_000)).unwrap().marking[1_000], 1);
    let error = try_run(&net, &Plan { on: Executor::Threads, ..tasks(1) }).err().unwrap();
    assert!(error.ends_with("use --on tasks"), "{error}");
}

/// The polls for each firing, on one thread.
fn polls_per_firing(net: Net) -> f64 {
    const FIRINGS: u64 = 8_000;
    watched(move || {
        let race = Arc::new(Race::new(&net, &tasks(FIRINGS), &CancelToken::new()));
        let (polls, mut pool) = (Arc::new(AtomicU64::new(0)), LocalPool::new());
        let members = Rounds::members(net.transitions.len(), 1, || {});
        for (index, member) in members.into_iter().enumerate() {
            let (race, polls) = (race.clone(), polls.clone());
            let counted = async move {
                let mut work = Box::pin(member.attend(race.keep_firing(index, &member)));
                poll_fn(|cx| {
                    polls.fetch_add(1, Relaxed);
                    work.poll_unpin(cx)
                })
                .await;
            };
            pool.spawner().spawn_local(counted).unwrap();
        }
        pool.run();
        polls.load(Relaxed) as f64 / FIRINGS as f64
    })
}

/// A firing that waits takes a second poll, as most would if the order were always random.
#[test]
fn few_firings_wait_in_a_net_that_repeats_itself() {
    for net in [mutex(400), ring(400)] {
        let polls = polls_per_firing(net);
        assert!(polls < 1.4, "{polls} polls");
    }
}

/// Waking all who wait would take some hundred polls for each firing.
#[test]
fn a_firing_wakes_few_loops_however_many_wait() {
    // All want the token in place 0, which a ring of two passes on, and one that never comes.
    let mut lacking = ring(2);
    lacking.places.push(Place::default());
    let inputs = [0, 2].map(|place| Flow { place, weight: 1 }).to_vec();
    lacking.transitions.extend(vec![Transition { inputs, ..Transition::default() }; 200]);
    // All want place 0 to be empty, and fill it. One more transition empties it.
    let mut inhibited = net_of([0].into_iter(), [(vec![0], vec![])].into_iter());
    let only = vec![Flow { place: 0, weight: 1 }];
    let rival = Transition { inhibitors: only.clone(), outputs: only, ..Transition::default() };
    inhibited.transitions.extend(vec![rival; 200]);
    // All want the token in place 0, and one more transition returns it.
    let arcs = [(vec![1], vec![0])].into_iter().chain(vec![(vec![0], vec![1]); 200]);
    let choice = net_of([1, 0].into_iter(), arcs);
    for net in [lacking, inhibited, choice] {
        let polls = polls_per_firing(net);
        assert!(polls < 10.0, "{polls} polls");
    }
}

/// Each philosopher needs two forks at one moment, which a fixed order may never leave free.
#[test]
fn no_philosopher_starves() {
    let net = philosophers(5);
    for plan in fair_plans(5_000).filter(|plan| !plan.eager) {
        let fired = try_run(&net, &plan).unwrap().fired;
        assert!(fired.iter().all(|&times| times >= 250), "{fired:?} with {plan:?}");
    }
}
