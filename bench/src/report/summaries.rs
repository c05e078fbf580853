//! The sections whose rows read better side by side.

use super::{entry, table};
use crate::contenders::OURS;
use crate::results::{Row, number};
use crate::targets::Verdict;
use crate::workloads::{growth, operations};

/// `None` for a section that has a line for each row.
pub fn summary(rows: &[Row], verdicts: &[Verdict], rounds: usize) -> Option<String> {
    let find = |name: String| rows.iter().find(|row| row.workload == name);
    let ours = |row: &Row| row.cell(OURS).map(|cell| entry(row, cell, rounds));
    let judged = |row: &Row| {
        let verdict = verdicts.iter().find(|verdict| verdict.workload == row.workload)?;
        let stress = if verdict.margin? < 1.0 { "**" } else { "" };
        Some(format!("{} ({stress}{}{stress})", ours(row)?, verdict.figure))
    };
    let shown = |name| find(name).and_then(|row| judged(row).or_else(|| ours(row)));
    let count = |size: usize| number(size as f64);
    let mut lines = Vec::new();
    let mut add = |start: Vec<String>, figures: Vec<Option<String>>| {
        if figures.iter().any(Option::is_some) {
            lines.push(
                [start, figures.into_iter().map(Option::unwrap_or_default).collect()].concat(),
            );
        }
    };
    match rows[0].section {
        operations::SECTION => {
            let cases = operations::ITEMS.map(|items| operations::THREADS.map(|by| (items, by)));
            let cases = cases.as_flattened();
            let headings =
                cases.iter().map(|&(items, by)| Some(format!("{} / {by}", count(items))));
            add(["Operation", "Peer", "Target"].map(String::from).to_vec(), headings.collect());
            for one in operations::all() {
                let figures = cases.iter().map(|&(items, by)| shown(one.workload(items, by)));
                let start =
                    vec![one.description.into(), one.peer.into(), format!("{}×", one.target)];
                add(start, figures.collect());
            }
        }
        growth::SECTION => {
            let headings = ["Small", "Large"].map(|heading| Some(heading.into()));
            add(["Job", "Sizes"].map(String::from).to_vec(), headings.to_vec());
            for one in growth::all() {
                let start = vec![one.description.into(), one.sizes.map(count).join("; ")];
                add(start, one.sizes.map(|size| shown(one.workload(size))).to_vec());
            }
        }
        _ => return None,
    }
    Some(table(&lines, |at| at >= 2))
}

/// What the figures of a [`summary`] mean.
pub const LEGEND: &str = "Nanoseconds for an operation or an item. In brackets is our time over the \
    reference's, in bold where it misses its target.";
