//! What the labels of a place, a transition or an arc mean in each tool's dialect.

use roxmltree::Node;

use super::arc_kind::ArcKind;
use super::constants::Constants;
use super::dots::Sorts;
use super::label::{Label, allow_only, quote};
use super::timing::{ANY_TIME, Rank, TIMING, require_default_distribution};
use super::xml::{attribute, children};
use super::{Options, Refusal};

/// These two fit a semaphore, and leave a `u64` room for 2^31 firings of the heaviest arc.
const MAX_TOKENS: u64 = isize::MAX as u64;
pub(super) const MAX_WEIGHT: u64 = u32::MAX as u64;

const OF_PLACES: &str = "initialMarking capacity invariant finalMarking tagged type \
    hlinitialMarking colorinvariant initialMarkingAge";
const OF_TRANSITIONS: &str = "timed rate priority delay guard infiniteServer urgent \
    player distribution value weight firingMode";
/// The parameters of TAPAAL's random delays.
const OF_DISTRIBUTIONS: &str = "a b c p mean stddev logMean logStddev scale shape distributionName";
const OF_ARCS: &str = "source target inscription weight type arctype tagged arcpath transportID \
    hlinscription colorinterval";

/// Reads the nodes of one file.
pub(super) struct NodeReader<'a> {
    options: &'a Options,
    sorts: Sorts<'a>,
    constants: Constants<'a>,
    /// Whether the file says that TAPAAL ignores the distributions of its transitions.
    denies_delays: bool,
    /// Whether TAPAAL edits the net as a coloured one, if the file says.
    is_edited_in_colour: Option<bool>,
    /// The one class of PIPE's tokens that the net may use.
    colour: Option<String>,
}

impl<'a> NodeReader<'a> {
    pub(super) fn new(root: Node<'a, 'a>, options: &'a Options) -> Self {
        let feature = |name| children(root, "feature").find_map(|lens| attribute(lens, name));
        NodeReader {
            options,
            sorts: Sorts::declared_in(root),
            constants: Constants::declared_in(root),
            denies_delays: feature("isStochastic") == Some("false"),
            is_edited_in_colour: feature("isColored").map(|flag| flag == "true"),
            colour: None,
        }
    }

    /// A place's initial tokens, and its capacity if it has one.
    pub(super) fn place(&mut self, place: Node<'a, 'a>) -> Result<(u64, Option<u64>), Refusal> {
        allow_only(place, OF_PLACES, self.options)?;
        self.sorts.require_dots(place)?;
        self.require_no_ages(place, "colorinvariant", "<inf")?;
        require_untagged(place)?;
        if let Some(invariant) = Label::find(place, "invariant")? {
            self.require_any_age(invariant, "<inf")?;
        }
        let dots = self.sorts.count(place, "hlinitialMarking")?;
        let tokens = match agreed(dots, Label::find(place, "initialMarking")?)? {
            Some(marking) => self.count(&marking, MAX_TOKENS)?,
            None => 0,
        };
        let mut capacities = Vec::new();
        for holder in [place].into_iter().chain(children(place, "toolspecific")) {
            if let Some(capacity) = Label::find(holder, "capacity")?
                && !capacity.is_one_of("inf infinity")
            {
                // A bare number is for any colour.
                let limit = if capacity.text.contains(',') {
                    self.count(&capacity, u64::MAX)?
                } else {
                    capacity.number(&capacity.text, u64::MAX)?
                };
                capacities.push(limit);
            }
        }
        // PIPE writes 0 for no limit.
        Ok((tokens, capacities.into_iter().filter(|&capacity| capacity != 0).min()))
    }

    pub(super) fn transition(&self, transition: Node) -> Result<Rank, Refusal> {
        // Taken for an unknown label, this would be refused with the advice to ignore it.
        if let Ok(Some(kind)) = Label::find(transition, "type")
            && kind.is_one_of("xor")
        {
            return Err(
                kind.refuse("which chooses among its arcs; draw a transition for each choice")
            );
        }
        let parameters = attribute(transition, "distribution").map_or("", |_| OF_DISTRIBUTIONS);
        allow_only(transition, &format!("{OF_TRANSITIONS} {parameters}"), self.options)?;
        if let Some(guard) = Label::find(transition, "guard")?.filter(|g| !g.is_one_of("true")) {
            return Err(guard.refuse("which belongs to coloured (high-level) nets"));
        }
        if self.options.untimed {
            return Ok(Rank::default());
        }
        if !self.denies_delays {
            require_default_distribution(transition)?;
        }
        Rank::of(transition)
    }

    /// An arc's weight.
    pub(super) fn arc(&mut self, arc: Node<'a, 'a>, kind: ArcKind) -> Result<u64, Refusal> {
        allow_only(arc, OF_ARCS, self.options)?;
        self.require_no_ages(arc, "colorinterval", ANY_TIME)?;
        require_untagged(arc)?;
        if kind == ArcKind::Reset {
            return Ok(1);
        }
        let mut inscription = Label::find(arc, "inscription")?;
        // TAPAAL's inscription is the ages of the tokens that the arc may take, or a constant 1.
        if let Some(mut ages) = inscription.take_if(|l| l.text.starts_with(['[', '(', ']'])) {
            // A number after a colon pairs the two halves of a transport arc.
            ages.text.truncate(ages.text.find(':').unwrap_or(ages.text.len()));
            self.require_any_age(ages, ANY_TIME)?;
        }
        let weight = Label::find(arc, "weight")?;
        let weight = weight.map(|weight| self.constants.expand(weight)).transpose()?;
        inscription.take_if(|label| label.text == "1" && weight.is_some());
        let plain = agreed(weight, inscription)?;
        // TAPAAL saves both counts, and keeps only the one in use up to date.
        let label = match (self.sorts.count(arc, "hlinscription")?, self.is_edited_in_colour) {
            (Some(dots), Some(true)) if kind == ArcKind::Ordinary => Some(dots),
            (dots, Some(_)) => plain.or(dots),
            (dots, None) => agreed(dots, plain)?,
        };
        let label = match label {
            Some(label) => label,
            None if kind == ArcKind::Inhibitor => return Ok(1),
            // As a label, so that it counts as a token of the default colour.
            None => Label { owner: arc, at: arc, name: "weight", text: "1".to_owned() },
        };
        match self.count(&label, MAX_WEIGHT)? {
            0 => Err(label.refuse("but a weight must be at least 1")),
            weight => Ok(weight),
        }
    }

    /// TAPAAL's limits on the age of one colour of token.
    fn require_no_ages(
        &self,
        owner: Node<'a, 'a>,
        name: &'a str,
        any_age: &str,
    ) -> Result<(), Refusal> {
        children(owner, name).try_for_each(|at| {
            let ages = children(at, "inscription").find_map(|part| attribute(part, "inscription"));
            let ages = Label { owner, at, name, text: ages.unwrap_or_default().to_owned() };
            self.require_any_age(ages, any_age)
        })
    }

    fn require_any_age(&self, ages: Label<'a>, any_age: &str) -> Result<(), Refusal> {
        if self.options.untimed {
            return Ok(());
        }
        let ages = self.constants.expand(ages)?;
        if ages.is_one_of(any_age) { Ok(()) } else { Err(ages.refuse(TIMING)) }
    }

    /// A number of tokens: `3`, or PIPE's list of colours and numbers, `Default,3,Red,0`.
    fn count(&mut self, label: &Label, max: u64) -> Result<u64, Refusal> {
        let mut parts: Vec<&str> = label.text.split(',').map(str::trim).collect();
        if parts.len() == 1 {
            parts.insert(0, "Default");
        }
        let mut total = 0;
        for pair in parts.chunks(2) {
            // Without a letter in the colour, `1,000` would be no tokens of the colour `1`.
            let (colour, count) = match *pair {
                [colour, count] if colour.contains(char::is_alphabetic) => (colour, count),
                _ => return Err(label.refuse("which is not a whole number")),
            };
            let count = label.number(count, max)?;
            if count == 0 {
                continue;
            }
            let first = self.colour.get_or_insert_with(|| colour.to_owned());
            if first != colour {
                let colours = format!("{} and {}", quote(first), quote(colour));
                return Err(label.refuse(&format!("so the net is coloured: it uses {colours}")));
            }
            if total != 0 {
                return Err(label.refuse("which counts one colour twice"));
            }
            total = count;
        }
        Ok(total)
    }
}

/// One of two labels that give the same count.
fn agreed<'a>(
    one: Option<Label<'a>>,
    other: Option<Label<'a>>,
) -> Result<Option<Label<'a>>, Refusal> {
    match (one, other) {
        (Some(one), Some(other)) if one.text != other.text => {
            Err(one.refuse(&format!("but the {} {}", other.name, quote(&other.text))))
        }
        (one, other) => Ok(one.or(other)),
    }
}

fn require_untagged(node: Node) -> Result<(), Refusal> {
    match Label::find(node, "tagged")? {
        Some(tagged) if !tagged.is_one_of("false") => {
            Err(tagged.refuse("and a tagged token is a second colour"))
        }
        _ => Ok(()),
    }
}
