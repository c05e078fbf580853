//! The opacity graph in Graphviz's DOT language.
//!
//! The only users' text here is variables' labels, which hold letters, digits and `_` alone.

use std::collections::{BTreeMap, BTreeSet};

use indexmap::IndexSet;

use super::digest::{Digest, LIVE};
use super::graph::{Cause, Link, reads_from, version_order};
use super::{Criterion, Finding, Verdict};
use crate::history::{History, Labels};

const MAX_NODES: usize = 200;
const MAX_MEMBERS_NAMED: usize = 8;

pub(super) fn draw(history: &History, criterion: Criterion, finding: &Finding) -> String {
    let digest = Digest::new(history, finding.events, criterion);
    let cycle = finding.cycle.as_ref().map_or(&[][..], |cycle| &cycle.links);
    let total = digest.transactions.len();
    let shown: BTreeSet<usize> = if total > MAX_NODES && !cycle.is_empty() {
        cycle.iter().take(MAX_NODES).map(|link| link.from).collect()
    } else {
        (0..total.min(MAX_NODES)).collect()
    };

    let mut title = match &finding.verdict {
        Verdict::Holds => criterion.to_string(),
        Verdict::Fails(violation) if cycle.is_empty() => format!("not {criterion}\\n{violation}"),
        Verdict::Fails(_) => format!("not {criterion}"),
        Verdict::Undecided => "undecided".into(),
    };
    if finding.events < history.events().len() {
        title += &format!("\\nthe first {} events", finding.events);
    }
    if shown.len() < total {
        title += &format!("\\n{} of {total} transactions", shown.len());
    }

    let mut dot =
        format!("digraph history {{\n  label=\"{title}\";\n  labelloc=t;\n  rankdir=LR;\n");
    dot += "  node [shape=box, style=rounded];\n";
    dot += &nodes(history, &digest, &shown);
    let labels = Labels::new(history);
    let ranks = finding.ranks.clone().unwrap_or_else(|| digest.commit_ranks());
    let links: IndexSet<Link> = (cycle.iter().copied())
        .chain(real_time(&digest, &shown))
        .chain(reads_from(&digest))
        .chain(version_order(&digest, &ranks))
        .filter(|link| shown.contains(&link.from) && shown.contains(&link.to))
        .collect();
    for link in &links {
        dot += &edge(&digest, &labels, link, cycle.contains(link));
    }
    dot + "}\n"
}

fn nodes(history: &History, digest: &Digest, shown: &BTreeSet<usize>) -> String {
    let mut members: BTreeMap<usize, IndexSet<_>> = shown
        .iter()
        .map(|&node| (node, IndexSet::from([digest.transactions[node].name])))
        .collect();
    for (event, owner) in history.events().iter().zip(&digest.owners) {
        members.entry(*owner).and_modify(|members| _ = members.insert(event.tx));
    }
    let node = |(node, members): (usize, IndexSet<_>)| {
        let mut names: Vec<_> =
            members.iter().take(MAX_MEMBERS_NAMED).map(|tx| format!("T{tx}")).collect();
        if members.len() > names.len() {
            names.push(format!("{} more", members.len() - names.len()));
        }
        let transaction = &digest.transactions[node];
        let (fate, style) = match transaction.end {
            LIVE => ("live", "rounded,dotted"),
            _ if transaction.committed => ("committed", "rounded"),
            _ => ("aborted", "rounded,dashed"),
        };
        let label = names.join(" + ");
        format!("  T{} [label=\"{label}\\n{fate}\", style=\"{style}\"];\n", transaction.name)
    };
    members.into_iter().map(node).collect()
}

/// The real-time edges among `shown` that do not follow from two others.
fn real_time(digest: &Digest, shown: &BTreeSet<usize>) -> Vec<Link> {
    let mut links = Vec::new();
    for &from in shown {
        let later = || shown.iter().copied().filter(|&to| digest.precedes(from, to));
        let first_end = later().map(|to| digest.transactions[to].end).min().unwrap_or(LIVE);
        let direct = later().filter(|&to| digest.transactions[to].start <= first_end);
        links.extend(direct.map(|to| Link { from, to, cause: Cause::RealTime }));
    }
    links
}

fn edge(digest: &Digest, labels: &Labels, link: &Link, in_cycle: bool) -> String {
    let variable = |version: usize| labels.of(digest.variables[digest.versions[version].variable]);
    let label = match link.cause {
        Cause::RealTime => "rt".into(),
        Cause::ReadsFrom(version) => format!("rf {}", variable(version)),
        Cause::ReadWrite(version) => format!("rw {}", variable(version)),
        Cause::WriteWrite(version) | Cause::Outlasts { version, .. } => {
            format!("ww {}", variable(version))
        }
    };
    let style = match link.cause {
        _ if in_cycle => ", color=red, fontcolor=red, penwidth=2",
        Cause::RealTime => ", color=gray50, fontcolor=gray50",
        _ => "",
    };
    let (from, to) = (digest.transactions[link.from].name, digest.transactions[link.to].name);
    format!("  T{from} -> T{to} [label=\"{label}\"{style}];\n")
}
