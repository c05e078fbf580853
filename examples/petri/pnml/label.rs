//! Finds the labels of a node, however the tool spells them.

use roxmltree::Node;

use super::xml::{attribute, attributes, children, elements, is_foreign, own_text, tag};
use super::{Options, Refusal};

/// Labels of any node that mean nothing to the firing rule. Lists of labels hold names of
/// both elements and attributes, because TAPAAL writes as attributes what others write as elements.
const DECORATION: &str = "id name label description comment graphics toolspecific x y angle \
    orientation displayName positionX positionY nameOffsetX nameOffsetY markingOffsetX \
    markingOffsetY parameter position dimension width height documentation annotation note notes \
    silent invisible hidden visible observable controllable cost role";
const HIGH_LEVEL: &str = "hlinitialMarking hlinscription condition structure colorinterval \
    colorinvariant readVariable writeVariable";

pub(super) fn listed(list: &str, name: &str) -> bool {
    list.split_ascii_whitespace().any(|listed| listed == name)
}

/// A refusal that names `node`: `predicate` goes on from "place p1".
pub(super) fn refuse(node: Node, predicate: &str) -> Refusal {
    Refusal::at(node, format!("{} {predicate}", describe(node)))
}

fn describe(node: Node) -> String {
    match attribute(node, "id") {
        Some(id) => format!("{} {}", tag(node), quote(id)),
        None => format!("this {}", tag(node)),
    }
}

/// The file's own text, made fit for a message.
pub(super) fn quote(text: &str) -> String {
    let shown: String = text.chars().take(80).collect();
    format!("{shown:?}{}", if shown.len() < text.len() { "..." } else { "" })
}

/// Refuses a node that has any label but decoration, those `known` and those to be ignored.
pub(super) fn allow_only(node: Node, known: &str, options: &Options) -> Result<(), Refusal> {
    let attributes = attributes(node).map(|a| (a.name(), node));
    for (name, at) in attributes.chain(elements(node).map(|e| (tag(e), e))) {
        if is_foreign(at) || !listed(known, name) {
            require_inert(node, name, at, options)?;
        }
    }
    match own_text(node).as_str() {
        "" => Ok(()),
        text => Err(refuse(node, &format!("holds the text {} outside any label", quote(text)))),
    }
}

/// Judges the label `name` of `owner`, which the reader has no use for.
pub(super) fn require_inert(
    owner: Node,
    name: &str,
    at: Node,
    options: &Options,
) -> Result<(), Refusal> {
    let why = if listed(HIGH_LEVEL, name) && !is_foreign(at) {
        "which belongs to coloured (high-level) nets".to_owned()
    } else if listed(DECORATION, name) || options.ignore_label.iter().any(|label| label == name) {
        return Ok(());
    } else {
        let origin = if is_foreign(at) { "from another namespace, " } else { "" };
        format!(
            "{origin}whose effect on firing is unknown; if it has none, use --ignore-label {}",
            quote(name)
        )
    };
    Err(Refusal::at(at, format!("{} has {}, {why}", describe(owner), quote(name))))
}

/// The name that the editor shows, or else the id.
pub(super) fn display_name(node: Node) -> String {
    let label = children(node, "name").next();
    let holder = label.map(|l| elements(l).find(|e| listed("text value", tag(*e))).unwrap_or(l));
    let name = holder.map(own_text).filter(|name| !name.is_empty());
    name.or_else(|| attribute(node, "name").or(attribute(node, "id")).map(str::to_owned))
        .unwrap_or_default()
}

/// The text of a label that is not empty.
pub(super) struct Label<'a> {
    pub(super) owner: Node<'a, 'a>,
    /// The label's element, or `owner` if it is an attribute.
    pub(super) at: Node<'a, 'a>,
    pub(super) name: &'a str,
    pub(super) text: String,
}

impl<'a> Label<'a> {
    /// Finds `name="v"`, `<name>v</name>`, `<name value="v"/>`, or `v` in `<text>` or `<value>`.
    pub(super) fn find(owner: Node<'a, 'a>, name: &'a str) -> Result<Option<Self>, Refusal> {
        let label = |at, text: &str| Label { owner, at, name, text: text.trim().to_owned() };
        let inline = attributes(owner).filter(|a| a.name() == name);
        let mut found = Vec::from_iter(inline.map(|a| label(owner, a.value())));
        for element in children(owner, name) {
            let decorations = ["graphics", "toolspecific", "parameter"];
            for part in element.descendants().filter(Node::is_element) {
                let inside = part.ancestors().take_while(|ancestor| *ancestor != element);
                if inside.clone().any(|ancestor| decorations.contains(&tag(ancestor))) {
                    continue;
                }
                let odd_attribute =
                    attributes(part).find(|a| a.name() != "value" && !listed(DECORATION, a.name()));
                let is_value = listed("text value", tag(part)) && !is_foreign(part);
                let odd_element = (part != element && !is_value).then(|| tag(part));
                if let Some(odd) = odd_element.or(odd_attribute.map(|a| a.name())) {
                    let why = "which is no plain value; is the net coloured?";
                    return Err(label(part, odd).refuse(why));
                }
                found.push(label(element, &own_text(part)));
                found.extend(attribute(part, "value").map(|text| label(element, text)));
            }
        }
        Label::only(found)
    }

    /// One of several labels that must say the same, if any says anything.
    pub(super) fn only(mut found: Vec<Self>) -> Result<Option<Self>, Refusal> {
        found.retain(|label| !label.text.is_empty());
        match found.iter().find(|other| other.text != found[0].text) {
            Some(other) => Err(other.refuse(&format!("but also {}", quote(&found[0].text)))),
            None => Ok(found.pop()),
        }
    }

    pub(super) fn refuse(&self, why: &str) -> Refusal {
        let (owner, text) = (describe(self.owner), quote(&self.text));
        Refusal::at(self.at, format!("{owner} has the {} {text}, {why}", self.name))
    }

    pub(super) fn is_one_of(&self, spellings: &str) -> bool {
        listed(spellings, &self.text.replace(char::is_whitespace, "").to_lowercase())
    }

    /// Reads `digits`, which are all or part of the text.
    pub(super) fn number(&self, digits: &str, max: u64) -> Result<u64, Refusal> {
        let digits = digits.trim();
        let digits = digits.strip_suffix(".0").unwrap_or(digits);
        let magnitude = digits.strip_prefix(['+', '-']).unwrap_or(digits);
        if magnitude.is_empty() || !magnitude.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(self.refuse("which is not a whole number"));
        }
        match magnitude.parse() {
            Ok(0) => Ok(0),
            _ if digits.starts_with('-') => Err(self.refuse("which is negative")),
            Ok(number) if number <= max => Ok(number),
            _ => Err(self.refuse(&format!("which is above the limit of {max}"))),
        }
    }
}
