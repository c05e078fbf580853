//! The results as Markdown, with columns aligned so that a terminal shows them well too.

pub mod chart;
mod summaries;

use crate::results::{Cell, Row, number};
use crate::targets::Verdict;

/// The first line is the heading. Columns in `numeric` are set to the right.
pub fn table(lines: &[Vec<String>], numeric: impl Fn(usize) -> bool) -> String {
    let width = |at: usize| lines.iter().map(|line| line[at].chars().count()).fold(3, usize::max);
    let widths: Vec<usize> = (0..lines[0].len()).map(width).collect();
    let print = |line: &Vec<String>| {
        let pad = |(at, (text, &width)): (usize, (&String, &usize))| match numeric(at) {
            true => format!("| {text:>width$} "),
            false => format!("| {text:width$} "),
        };
        line.iter().zip(&widths).enumerate().map(pad).collect::<String>() + "|\n"
    };
    let rule =
        |(at, width): (usize, &usize)| "-".repeat(width - 1) + if numeric(at) { ":" } else { "-" };
    let rule = widths.iter().enumerate().map(rule).collect();
    [&lines[0], &rule].into_iter().chain(&lines[1..]).map(print).collect()
}

/// In order of first appearance.
fn contenders(rows: &[Row]) -> Vec<&'static str> {
    let mut names = Vec::new();
    for cell in rows.iter().flat_map(|row| &row.cells) {
        if !names.contains(&cell.contender) {
            names.push(cell.contender);
        }
    }
    names
}

fn entry(row: &Row, cell: &Cell, rounds: usize) -> String {
    let Some(median) = cell.median() else { return cell.failure_word().into() };
    let mark = if cell.samples.len() < rounds { "†" } else { "" };
    let ratio = row.ratio(cell).map(|ratio| format!(" ({}×)", number(ratio)));
    number(median) + mark + &ratio.unwrap_or_default()
}

pub fn markdown(conditions: &str, rows: &[Row], verdicts: &[Verdict], rounds: usize) -> String {
    let mut text = format!(
        "{conditions}\n\nLower is better. In brackets is a figure over ours: below 1, we lose. \
         † marks a slow cell with fewer samples.\n"
    );
    for section in rows.chunk_by(|a, b| a.section == b.section) {
        if let Some(summary) = summaries::summary(section, verdicts, rounds) {
            text += &format!("\n### {}\n\n{}\n\n{summary}", section[0].section, summaries::LEGEND);
            continue;
        }
        let names = contenders(section);
        let mut lines =
            vec![["Workload", "Unit"].iter().chain(&names).map(|&name| name.into()).collect()];
        for row in section {
            let entries =
                names.iter().map(|name| row.cell(name).map(|cell| entry(row, cell, rounds)));
            let start = [row.workload.clone(), row.unit.into()];
            lines.push(start.into_iter().chain(entries.map(Option::unwrap_or_default)).collect());
        }
        text += &format!("\n### {}\n\n{}", section[0].section, table(&lines, |at| at >= 2));
    }

    let mut failures = String::new();
    for row in rows {
        for Cell { contender, failure, .. } in &row.cells {
            if let Some(cause) = failure {
                failures +=
                    &format!("- {contender} on {}: `{}`\n", row.workload, cause.replace('`', "'"));
            }
        }
    }
    if !failures.is_empty() {
        text += &format!("\n### Failures\n\n{failures}");
    }

    if !verdicts.is_empty() {
        let mut lines =
            vec![["Workload", "Target", "Figure", "Verdict"].map(String::from).to_vec()];
        for verdict @ Verdict { workload, target, figure, .. } in verdicts {
            lines.push([workload, target, figure, verdict.word()].map(String::from).to_vec());
        }
        let [met, missed, unknown] = ["met", "MISSED", "not measured"]
            .map(|word| verdicts.iter().filter(|verdict| verdict.word() == word).count());
        text += &format!(
            "\n### Targets\n\n{}\n{met} met, {missed} missed, {unknown} not measured. \
             Memory over time has a run of its own, `--soak`.\n",
            table(&lines, |at| at == 2)
        );
    }
    text
}
