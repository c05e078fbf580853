//! A run as JSON, and as a summary for people.

use std::fmt::{self, Display};

use serde_json::{Map, Value, json};

use crate::net::Net;
use crate::run::{CutShort, Run};

pub(crate) fn json(net: &Net, run: &Run) -> String {
    fn by_id<'a>(ids: impl Iterator<Item = &'a String>, counts: &[u64]) -> Map<String, Value> {
        ids.cloned().zip(counts.iter().map(|&count| count.into())).collect()
    }
    let marking = by_id(net.places.iter().map(|place| &place.id), &run.marking);
    let fired = by_id(net.transitions.iter().map(|transition| &transition.id), &run.fired);
    let mut object = json!({ "marking": marking, "fired": fired, "dead": run.dead });
    if let Some(sequence) = &run.sequence {
        object["sequence"] = sequence.iter().map(|&index| &*net.transitions[index].id).collect();
    }
    match run.cut_short {
        Some(CutShort::TimeLimit) => object["stopped"] = "time-limit".into(),
        Some(CutShort::Interrupt) => object["stopped"] = "interrupt".into(),
        None => {}
    }
    format!("{object}\n")
}

pub(crate) struct Summary<'a> {
    pub(crate) net: &'a Net,
    pub(crate) run: &'a Run,
}

/// A node's name, with its id if that differs.
fn label(id: &str, name: &str) -> String {
    printable(&if name == id || name.is_empty() { id.into() } else { format!("{name} ({id})") })
}

/// Escapes only what would command the terminal or reorder the line.
fn printable(text: &str) -> String {
    let show = |c: char| match c {
        '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => c.escape_default().to_string(),
        _ if c.is_control() => c.escape_default().to_string(),
        _ => c.to_string(),
    };
    text.chars().map(show).collect()
}

impl Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { net, run } = self;
        let (places, transitions) = (net.places.len(), net.transitions.len());
        writeln!(f, "{}: {places} places, {transitions} transitions", printable(&net.name))?;
        if let Some(sequence) = &run.sequence {
            writeln!(f, "\nSequence")?;
            for (number, &index) in (1_u64..).zip(sequence) {
                let transition = &net.transitions[index];
                writeln!(f, "{number:>10}  {}", label(&transition.id, &transition.name))?;
            }
        }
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
        if let Some(counters) = &run.counters {
            writeln!(f, "{:>10}  merges\n{:>10}  rollbacks", counters.merges, counters.rollbacks)?;
        }
        writeln!(f)?;
        let cause = match run.cut_short {
            _ if run.dead => return writeln!(f, "The marking is dead: no transition can fire."),
            None => "at the firings asked for",
            Some(CutShort::TimeLimit) => "at the time limit",
            Some(CutShort::Interrupt) => "by Ctrl-C",
        };
        writeln!(f, "Stopped {cause}; the net could go on.")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_shown_as_written_but_for_control_characters() {
        assert_eq!(label(r"a\b", r#"it's "é""#), r#"it's "é" (a\b)"#);
        assert_eq!(label("\x1b[2J\n\u{202e}", ""), r"\u{1b}[2J\n\u{202e}");
    }

    #[test]
    fn ids_stay_text_in_json() {
        let mut net = Net::from_the_paper();
        net.places[0].id = "a\"\\\n}".into();
        let (counters, elapsed) = Default::default();
        let run = Run {
            marking: vec![u64::MAX, 0, 0, 0],
            fired: vec![3, 0],
            sequence: None,
            dead: false,
            cut_short: None,
            counters,
            elapsed,
        };
        let read: Value = serde_json::from_str(&json(&net, &run)).unwrap();
        assert_eq!(read["marking"]["a\"\\\n}"], u64::MAX);
        assert_eq!(read["fired"], json!({ "t1": 3, "t2": 0 }));
    }

    #[test]
    fn a_sequence_and_an_early_stop_are_shown_only_where_there_is_one() {
        let (net, (counters, elapsed)) = (Net::from_the_paper(), Default::default());
        let (marking, fired) = (vec![0; 4], vec![1, 1]);
        let (sequence, cut_short) = (None, None);
        let run = Run { marking, fired, sequence, dead: false, cut_short, counters, elapsed };
        let read = |run: &Run| serde_json::from_str::<Map<_, _>>(&json(&net, run)).unwrap();
        assert_eq!(read(&run).keys().collect::<Vec<_>>(), ["dead", "fired", "marking"]);

        let run = Run { sequence: Some(vec![1, 0]), cut_short: Some(CutShort::TimeLimit), ..run };
        assert_eq!(read(&run)["sequence"], json!(["t2", "t1"]));
        assert_eq!(read(&run)["stopped"], "time-limit");
        let summary = Summary { net: &net, run: &run }.to_string();
        assert!(summary.contains("Sequence\n         1  t2\n         2  t1\n"), "{summary}");
        assert!(summary.contains("Stopped at the time limit"), "{summary}");
    }
}
