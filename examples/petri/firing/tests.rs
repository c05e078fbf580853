use futures::future::{join_all, try_join_all};
use stm_async::atomic_with;
use stm_atm::{Options, TVar};
use stm_check::schedules::{Scene, check};
use stm_test_support::watched;

use super::{Holding, Places};
use crate::net::Net;
use crate::pnml;
use crate::run::Run;
use crate::run::tests::{plans, try_run};

/// A net written as `p=1 q=0/2` (tokens and capacity) and `p>t p>t:inhibitor t>q*2`.
fn net(places: &str, transitions: &str, arcs: &str) -> Net {
    let mut body = String::new();
    for (id, tokens) in places.split(' ').filter_map(|place| place.split_once('=')) {
        let (tokens, capacity) = tokens.split_once('/').unwrap_or((tokens, "0"));
        body += &format!("<place id='{id}' initialMarking='{tokens}' capacity='{capacity}'/>");
    }
    body.extend(transitions.split(' ').map(|id| format!("<transition id='{id}'/>")));
    for arc in arcs.split_whitespace() {
        let (arc, weight) = arc.split_once('*').unwrap_or((arc, "1"));
        let (arc, kind) = arc.split_once(':').unwrap_or((arc, "normal"));
        let (from, to) = arc.split_once('>').unwrap();
        body += &format!("<arc source='{from}' target='{to}' type='{kind}' weight='{weight}'/>");
    }
    let text = format!("<pnml><net>{body}</net></pnml>");
    pnml::read(text.as_bytes(), &pnml::Options::default()).unwrap()
}

/// A run by each plan.
fn runs(places: &str, transitions: &str, arcs: &str, goal: u64) -> Vec<Run> {
    let net = net(places, transitions, arcs);
    plans(goal).iter().map(|plan| try_run(&net, plan).unwrap()).collect()
}

/// The marking in which a net of one transition `t` dies, and how often that fired.
#[track_caller]
fn end(places: &str, arcs: &str) -> (Vec<u64>, u64) {
    let runs = runs(places, "t", arcs, 100);
    let end = |run: &Run| (run.marking.clone(), run.fired[0]);
    runs.iter().for_each(|run| assert_eq!((run.dead, end(run)), (true, end(&runs[0]))));
    end(&runs[0])
}

#[test]
fn an_inhibitor_arc_stops_a_transition_at_its_weight() {
    assert_eq!(end("p=0", "p>t:inhibitor*3 t>p"), (vec![3], 3));
    assert_eq!(end("p=0", "p>t:inhibitor*3 p>t:inhibitor*2 t>p"), (vec![2], 2));
    assert_eq!(end("p=1", "p>t:inhibitor p>t"), (vec![1], 0));
}

#[test]
fn a_read_arc_needs_tokens_and_leaves_them() {
    assert_eq!(end("p=2 q=3", "p>t:read*2 q>t"), (vec![2, 0], 3));
    assert_eq!(end("p=5", "p>t:read*3 p>t"), (vec![2], 3));
}

#[test]
fn a_reset_arc_empties_its_place_between_the_takes_and_the_puts() {
    assert_eq!(end("p=7 q=2", "p>t:reset q>t"), (vec![0, 0], 2));
    assert_eq!(end("p=7", "p>t:reset p>t*3 t>p*2"), (vec![2], 1));
}

#[test]
fn a_capacity_limits_the_marking_after_a_firing() {
    assert_eq!(end("p=0/5", "t>p*2"), (vec![4], 2));
    assert_eq!(end("p=1/3", "p>t t>p*2"), (vec![3], 2));
    assert_eq!(end("p=1/1 q=2", "p>t t>p q>t"), (vec![1, 0], 2));
    assert_eq!(end("p=2/2 q=2", "p>t:reset t>p*2 q>t"), (vec![2, 0], 2));
    assert_eq!(end("p=0/2", "p>t:reset t>p*3"), (vec![0], 0));
}

/// `u` takes `p` and waits for what `t` puts, and `t` waits for `p` to be empty.
#[test]
fn a_token_that_a_stuck_transition_holds_is_not_absent() {
    for (p, absent) in [("p=1", "p>t:inhibitor"), ("p=1/1", "t>p")] {
        for run in runs(&format!("{p} q=0"), "u t", &format!("p>u q>u {absent} t>q"), 10) {
            assert_eq!((run.marking, run.fired, run.dead), (vec![1, 0], vec![0, 0], true));
        }
    }
}

/// One token goes to and fro, so no marking has it in both places or in neither.
#[test]
fn tests_and_takes_hold_at_one_moment() {
    let runs = runs(
        "p=1 q=0",
        "neither both read_and_take to fro",
        "p>to to>q q>fro fro>p  p>neither:inhibitor q>neither:inhibitor
         p>both:read q>both:read  p>read_and_take:read q>read_and_take",
        2_000,
    );
    for run in runs {
        assert_eq!((&run.fired[..3], run.dead), (&[0, 0, 0][..], false));
    }
}

#[test]
fn a_transition_wakes_when_there_is_room_or_absence() {
    for (buffer, gate) in [("buffer=0/1", ""), ("buffer=0", "buffer>make:inhibitor")] {
        let arcs = format!("raw>make make>buffer buffer>use use>done {gate}");
        for run in runs(&format!("raw=200 {buffer} done=0"), "make use", &arcs, 1_000) {
            assert_eq!((run.marking, run.dead), (vec![0, 0, 200], true));
        }
    }
}

/// Runs the test in every schedule, for each way to hold inputs and under each rule for merging.
fn explore(test: impl AsyncFn(Scene, Holding, Options) + Copy + Send + Sync + 'static) {
    for holding in [Holding::AnyInput, Holding::Uncontested] {
        for options in [Options::new(), Options::new().merge_on_conflict()] {
            let test = async move |scene| test(scene, holding, options.clone()).await;
            assert!(watched(move || check(test)).is_exhaustive);
        }
    }
}

#[test]
fn no_schedule_fires_two_rivals_for_one_token() {
    explore(async |scene, holding, options| {
        let net = net("p=1 q=1 r=0", "t u", "p>t q>t t>r q>u p>u u>r");
        let places = Places::new(&net);
        let firings = places.firings(&net, holding);
        let fire = firings.iter().map(|one| atomic_with(&options, one.action(None)));
        scene.until_rest(join_all(fire)).await;
        assert_eq!(places.marking(), [0, 0, 1]);
    });
}

/// The taker can merge with the giver, and return before the giver has put its second output.
#[test]
fn no_schedule_numbers_a_taker_before_its_giver() {
    explore(async |scene, holding, options| {
        let net = net("p=1 q=0 r=0", "giver taker", "p>giver giver>q giver>r q>taker");
        let (firings, clock) = (Places::new(&net).firings(&net, holding), TVar::new(0));
        let fire = firings.iter().map(|one| atomic_with(&options, one.action(Some(&clock))));
        let numbers = scene.until_rest(try_join_all(fire)).await;
        assert_eq!(numbers.unwrap().unwrap(), [Some(0), Some(1)]);
    });
}

#[test]
fn a_firing_holds_only_inputs_that_no_other_needs_unless_it_is_eager() {
    let arcs = "taken>t tested>t own>t emptied>t  taken>u tested>u:inhibitor emptied>u:reset";
    let net = net("taken=0 tested=0 own=0 emptied=0", "t u", arcs);
    let split = |holding| {
        let firing = &Places::new(&net).firings(&net, holding)[0];
        (firing.inputs.len(), firing.contested.len())
    };
    assert_eq!([Holding::Uncontested, Holding::AnyInput].map(split), [(1, 3), (4, 0)]);
}
