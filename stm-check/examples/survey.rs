//! Explores generated programs and prints what share of them exercises each feature.
//!
//! `cargo run --release -p stm-check --example survey -- 100000`

use std::collections::BTreeMap;
use std::error::Error;

use clap::Parser;
use stm_check::generate;
use stm_check::litmus::Ending;
use stm_check::reference::{DEFAULT_LIMIT, Merge, explore_with};

#[derive(Parser)]
struct Args {
    /// How many seeds to try, from 0
    #[arg(default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(1..))]
    programs: u64,
}

fn main() -> Result<(), Box<dyn Error>> {
    let Args { programs } = Args::parse();
    let mut counts = BTreeMap::<&str, u32>::new();
    let mut states = Vec::new();
    for seed in 0..programs {
        let program = generate::program(seed);
        let explore = |merge| {
            explore_with(&program, merge, DEFAULT_LIMIT)
                .map_err(|error| format!("seed {seed}: {error}"))
        };
        let (report, from_need) = (explore(Merge::OnConflict)?, explore(Merge::FromNeed)?);
        let endings: Vec<_> = report.outcomes.iter().flat_map(|o| o.endings().concat()).collect();
        for (feature, present) in [
            ("needs a merge", report.needs_merge),
            ("needs the search", report.needs_search),
            ("aborts", report.aborts),
            ("aborts a partner", report.aborts_partner),
            ("leaks", endings.iter().any(|ending| matches!(ending, Ending::Leaked(_)))),
            ("is cancelled", endings.contains(&Ending::Cancelled)),
            ("blocks", endings.contains(&Ending::Blocked)),
            ("has several outcomes", report.outcomes.len() > 1),
            ("has fewer from need", from_need.outcomes.len() < report.outcomes.len()),
        ] {
            *counts.entry(feature).or_default() += u32::from(present);
        }
        states.push(report.states);
    }
    for (feature, count) in counts {
        println!("{feature:<22}{:5.1}%", 100.0 * f64::from(count) / programs as f64);
    }
    states.sort_unstable();
    println!("states: median {}, most {}", states[states.len() / 2], states[states.len() - 1]);
    Ok(())
}
