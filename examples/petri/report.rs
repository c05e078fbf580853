//! A run as JSON, and as a summary for people.

use std::fmt::{self, Display};

use serde_json::{Map, Value, json};

use crate::net::Net;
use crate::run::Run;

pub(crate) fn json(net: &Net, run: &Run) -> String {
    fn by_id<'a>(ids: impl Iterator<Item = &'a String>, counts: &[u64]) -> Map<String, Value> {
        ids.cloned().zip(counts.iter().map(|&count| count.into())).collect()
    }
    let marking = by_id(net.places.iter().map(|place| &place.id), &run.marking);
    let fired = by_id(net.transitions.iter().map(|transition| &transition.id), &run.fired);
    format!("{}\n", json!({ "marking": marking, "fired": fired, "dead": run.dead }))
}

pub(crate) struct Summary<'a> {
    pub(crate) net: &'a Net,
    pub(crate) run: &'a Run,
}

/// A node's name, with its id if that differs. Control characters do not reach the terminal.
fn label(id: &str, name: &str) -> String {
    let (id, name) = (id.escape_debug().to_string(), name.escape_debug().to_string());
    if name == id || name.is_empty() { id } else { format!("{name} ({id})") }
}

impl Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { net, run } = self;
        let (places, transitions) = (net.places.len(), net.transitions.len());
        writeln!(f, "{}: {places} places, {transitions} transitions", net.name.escape_debug())?;
        writeln!(f, "\nFirings")?;
        for (transition, fired) in net.transitions.iter().zip(&run.fired) {
            writeln!(f, "{fired:>10}  {}", label(&transition.id, &transition.name))?;
        }
        writeln!(f, "\nTokens at the end")?;
        for (place, tokens) in
            net.places.iter().zip(&run.marking).filter(|(_, tokens)| **tokens > 0)
        {
            writeln!(f, "{tokens:>10}  {}", label(&place.id, &place.name))?;
        }
        let total: u64 = run.fired.iter().sum();
        let seconds = run.elapsed.as_secs_f64();
        writeln!(f, "\nTotals\n{total:>10}  firings in {seconds:.3} s")?;
        writeln!(f, "{:>10.0}  firings per second", total as f64 / seconds)?;
        writeln!(
            f,
            "{:>10}  merges\n{:>10}  rollbacks\n",
            run.counters.merges, run.counters.rollbacks
        )?;
        match run.dead {
            true => writeln!(f, "The marking is dead: no transition can fire."),
            false => writeln!(f, "Stopped at the firings asked for; the net could go on."),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_stay_text_in_json() {
        let mut net = Net::from_the_paper();
        net.places[0].id = "a\"\\\n}".into();
        let (counters, elapsed) = Default::default();
        let run = Run {
            marking: vec![u64::MAX, 0, 0, 0],
            fired: vec![3, 0],
            dead: false,
            counters,
            elapsed,
        };
        let read: Value = serde_json::from_str(&json(&net, &run)).unwrap();
        assert_eq!(read["marking"]["a\"\\\n}"], u64::MAX);
        assert_eq!(read["fired"], json!({ "t1": 3, "t2": 0 }));
    }
}
