//! What the example shows when it is given nothing to run: a rollback and a merge, in slow motion.
//!
//! The script decides only who goes when. The markings and the counts come from the engine.

use std::fmt::Write;
use std::pin::pin;

use futures::executor::block_on;
use futures::{join, poll};
use stm_async::atomic_with;
use stm_atm::diagnostics::Monitor;
use stm_atm::{Atm, CancelToken, Exception, Options};

use crate::firing::{Firing, Holding, Places};
use crate::net::{Flow, Net, Place, Transition};

/// The text of both scenes.
pub(crate) fn tour() -> Result<String, Exception> {
    Ok(format!(
        "Each firing is a transaction that takes and puts one token at a time.\n\n{}\n{}\n\
         To run a net of your own, give a PNML file; --help lists the options.\n",
        block_on(race())?,
        block_on(merge())?
    ))
}

/// With locks, `t2` would keep the token that `t1` needs for ever.
async fn race() -> Result<String, Exception> {
    let (scene, curtain) = (Scene::new(Net::from_the_paper()), CancelToken::new());
    let options = Options::new().monitor(&scene.monitor).cancel_token(&curtain);
    let mut text = scene.heading("A race");
    let script = async {
        scene.monitor.rest(1).await;
        text += &scene.line("t2 takes p1, and waits for p2.");
        let fired = atomic_with(&options, scene.firings[0].action(None)).await;
        scene.monitor.rest(1).await;
        curtain.cancel();
        fired
    };
    join!(atomic_with(&options, scene.firings[1].action(None)), script).1?;
    Ok(text + &scene.line("t1 needs p1, so t2 is rolled back. t1 commits."))
}

/// An isolated `t3` could not begin before `t1` had committed.
async fn merge() -> Result<String, Exception> {
    let (scene, cue) = (Scene::new(relay()), CancelToken::new());
    let options = Options::new().monitor(&scene.monitor).merge_on_conflict();
    let mut text = scene.heading("A merge");
    let lingering = Atm::new(async |cx| {
        cx.run(scene.firings[0].action(None)).await?;
        cue.cancelled().await;
        Ok(())
    });
    let mut giver = pin!(atomic_with(&options, lingering));
    let mut taker = pin!(atomic_with(&options, scene.firings[1].action(None)));
    assert!(poll!(&mut giver).is_pending(), "the giver awaits its cue");
    text += &scene.line("t1 puts p3 and p4, and has not yet committed.");
    assert!(poll!(&mut taker).is_pending(), "the taker cannot commit before the giver");
    text += &scene.line("t3 takes both, and so merges with t1.");
    cue.cancel();
    futures::try_join!(giver, taker)?;
    Ok(text + &scene.line("t1 and t3 commit as one."))
}

/// The paper's net, with a transition that takes what `t1` puts in the stead of `t2`.
fn relay() -> Net {
    let mut net = Net::from_the_paper();
    net.places.push(Place { id: "p5".into(), ..Place::default() });
    net.transitions[1] = Transition {
        id: "t3".into(),
        inputs: net.transitions[0].outputs.clone(),
        outputs: vec![Flow { place: 4, weight: 1 }],
        ..Transition::default()
    };
    net
}

struct Scene {
    net: Net,
    places: Places,
    firings: Vec<Firing>,
    monitor: Monitor,
}

impl Scene {
    fn new(net: Net) -> Scene {
        let places = Places::new(&net);
        Scene {
            firings: places.firings(&net, Holding::AnyInput),
            net,
            places,
            monitor: Monitor::new(),
        }
    }

    fn heading(&self, title: &str) -> String {
        let ids = |flows: &[Flow]| self.ids(flows.iter().map(|flow| flow.place));
        let rule =
            |one: &Transition| format!("{}: {} -> {}", one.id, ids(&one.inputs), ids(&one.outputs));
        let rules: Vec<_> = self.net.transitions.iter().map(rule).collect();
        format!("{:52}Committed tokens\n", format!("{title} ({})", rules.join(", ")))
    }

    /// What has happened, beside the committed marking and the counts so far.
    fn line(&self, event: &str) -> String {
        let (marking, counters) = (self.places.marking(), self.monitor.counters());
        let marked = self.ids((0..marking.len()).filter(|&place| marking[place] > 0));
        let mut line = format!("  {event:50}{marked:7}");
        for (name, count) in [("rollbacks", counters.rollbacks), ("merges", counters.merges)] {
            if count > 0 {
                let _ = write!(line, "({name}: {count})");
            }
        }
        format!("{}\n", line.trim_end())
    }

    fn ids(&self, places: impl Iterator<Item = usize>) -> String {
        places.map(|place| &*self.net.places[place].id).collect::<Vec<_>>().join(" ")
    }
}

#[cfg(test)]
mod tests {
    use stm_test_support::watched;

    use super::*;

    /// What the engine has reported beside each line of the script.
    fn reported(text: &str) -> Vec<&str> {
        text.lines().skip(1).map(|line| &line[52..]).collect()
    }

    #[test]
    fn the_stuck_holder_is_rolled_back_for_the_winner() {
        let text = watched(|| block_on(race()).unwrap());
        // If `t1` is slow to take its turn, `t2` gets the token again and is rolled back again.
        let ["p1", end] = reported(&text)[..] else { panic!("{text}") };
        assert!(end.starts_with("p3 p4  (rollbacks: "), "{text}");
    }

    #[test]
    fn no_token_of_merged_firings_is_committed_before_both_are() {
        let text = watched(|| block_on(merge()).unwrap());
        assert_eq!(reported(&text), ["p1", "p1     (merges: 1)", "p5     (merges: 1)"]);
    }
}
