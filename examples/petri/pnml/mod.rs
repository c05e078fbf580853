//! Reads PNML, as the standard has it and as editors save it.
//!
//! A file is read exactly or refused. Every element and attribute of a node must be known, either
//! for what it means or for meaning nothing to the firing rule; an unknown one could be anything.

mod arc_kind;
mod components;
mod constants;
mod dialects;
mod dots;
mod label;
mod priority;
mod structure;
#[cfg(test)]
mod tests;
mod timing;
mod xml;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use roxmltree::Node;

use crate::net::Net;

const MAX_BYTES: usize = 64 << 20;

/// How to read a file.
#[derive(clap::Args, Debug, Default)]
pub(crate) struct Options {
    /// The id of the net to read from a file that holds several, or of a TAPAAL component
    #[arg(long, value_name = "ID", requires = "file")]
    net: Option<String>,
    /// Ignore delays and priorities instead of refusing a net in which they matter
    #[arg(long, requires = "file")]
    untimed: bool,
    /// Take an unknown label to mean nothing to the firing rule; may be repeated
    #[arg(long, value_name = "NAME", requires = "file")]
    ignore_label: Vec<String>,
}

/// Why a file cannot be run faithfully.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub(crate) struct Refusal {
    line: usize,
    cause: String,
}

impl Refusal {
    /// Counts lines from the start of the file, so build one only to return it.
    fn at(node: Node, cause: impl Into<String>) -> Refusal {
        Refusal::after(&node.document().input_text()[..node.range().start], cause)
    }

    fn after(text: &str, cause: impl Into<String>) -> Refusal {
        Refusal { line: text.matches('\n').count() + 1, cause: cause.into() }
    }
}

/// The net in the file at `path`, or a message with the path, the line and the cause.
pub(crate) fn read_file(path: &Path, options: &Options) -> Result<Net, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    read(&bytes, options).map_err(|refusal| format!("{}: {refusal}", path.display()))
}

pub(crate) fn read(bytes: &[u8], options: &Options) -> Result<Net, Refusal> {
    if bytes.len() > MAX_BYTES {
        let cause = format!("the file is larger than the limit of {} MiB", MAX_BYTES >> 20);
        return Err(Refusal::after("", cause));
    }
    let text = xml::decode(bytes)?;
    let document = xml::parse(&text)?;
    structure::read(document.root_element(), options)
}
