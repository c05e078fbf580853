//! TAPAAL's named constants, which may stand for an arc's weight or for a bound of its interval.

use std::collections::HashMap;

use roxmltree::Node;

use super::Refusal;
use super::label::{Label, quote};
use super::xml::{attribute, children};

/// By name, the value of each constant, or `None` if the file gives it several.
pub(super) struct Constants<'a>(HashMap<&'a str, Option<&'a str>>);

impl<'a> Constants<'a> {
    pub(super) fn declared_in(root: Node<'a, 'a>) -> Self {
        let mut constants = HashMap::new();
        // Real constants are apart from the others, and serve only as parameters of random delays.
        for node in children(root, "constant").filter(|c| attribute(*c, "type") != Some("real")) {
            let Some(name) = attribute(node, "name") else { continue };
            // With a list of values, TAPAAL verifies one net for each.
            let value = attribute(node, "value").map(str::trim).filter(|v| !v.contains(','));
            let known = constants.entry(name.trim()).or_insert(value);
            known.take_if(|known| Some(*known) != value);
        }
        Constants(constants)
    }

    /// Replaces each word of the label that names a constant, as in `Batch` or `[Start,inf)`.
    pub(super) fn expand(&self, mut label: Label<'a>) -> Result<Label<'a>, Refusal> {
        const PUNCTUATION: [char; 5] = ['[', ']', '(', ')', ','];
        let mut expanded = String::new();
        for piece in label.text.split_inclusive(PUNCTUATION) {
            let word = piece.trim_end_matches(PUNCTUATION).trim();
            let is_literal =
                word == "inf" || !word.starts_with(|c: char| c == '_' || c.is_alphabetic());
            expanded += &match self.0.get(word).filter(|_| !is_literal) {
                // Cut, or a long value would be copied for each use. No count is nearly as long.
                Some(Some(value)) => piece.replacen(word, &format!("{value:.100}"), 1),
                Some(None) => {
                    let why = format!("but the constant {} has no single value", quote(word));
                    return Err(label.refuse(&why));
                }
                None => piece.to_owned(),
            };
        }
        label.text = expanded;
        Ok(label)
    }
}
