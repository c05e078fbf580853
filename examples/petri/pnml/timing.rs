//! The delays and priorities of transitions, in each tool's dialect.
//!
//! A run has no time. So a transition may have a delay only if that leaves every order of firings
//! possible, and a priority only if [that never binds](super::priority).

use roxmltree::Node;

use super::Refusal;
use super::label::{Label, refuse};
use super::xml::{attribute, children, own_text, tag};

pub(super) const TIMING: &str = "which is a constraint on time or priority (--untimed ignores it)";
pub(super) const ANY_TIME: &str = "[0,inf) [0,inf[ [0,infty) [0,w[";

/// Of two enabled transitions, only the one of higher rank may fire. The fields are compared in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub(super) is_immediate: bool,
    pub(super) priority: Option<u64>,
    /// A transition with the weight 0 is never drawn beside one that has more.
    pub(super) has_chance: bool,
}

impl Rank {
    fn new(is_immediate: bool, priority: Option<Label>) -> Result<Rank, Refusal> {
        let priority = priority.filter(|_| is_immediate);
        let priority = priority.map(|label| label.number(&label.text, u64::MAX)).transpose()?;
        Ok(Rank { is_immediate, priority, has_chance: true })
    }

    /// Refuses a transition whose delay rules out some order of firings.
    pub(super) fn of<'a>(transition: Node<'a, 'a>) -> Result<Rank, Refusal> {
        for delay in children(transition, "delay") {
            let delay =
                Label { owner: transition, at: delay, name: "delay", text: interval(delay) };
            if !delay.text.is_empty() && !delay.is_one_of(ANY_TIME) {
                return Err(delay.refuse(TIMING));
            }
        }
        if attribute(transition, "delay").is_some() {
            return Err(refuse(transition, &format!("has a delay, {TIMING}")));
        }
        require_positive(Label::find(transition, "rate")?)?;
        let is_timed = match Label::find(transition, "timed")? {
            Some(timed) if !timed.is_one_of("true 1 false 0") => {
                return Err(timed.refuse("which is neither true nor false"));
            }
            timed => timed.is_some_and(|timed| timed.is_one_of("true 1")),
        };
        let mut priorities = Vec::from_iter(Label::find(transition, "priority")?);
        for block in children(transition, "toolspecific") {
            let priority = Label::find(block, "priority")?;
            priorities.extend(priority.map(|label| Label { owner: transition, ..label }));
        }
        priorities.extend(properties(transition, "priority"));
        let distribution = Label::only(properties(transition, "distributionType").collect())?;
        let is_timed = match distribution {
            Some(delay) if delay.is_one_of("exponential") => {
                properties(transition, "distributionParameters")
                    .try_for_each(|rate| require_positive(Some(rate)))?;
                true
            }
            // ProM's word for a timed transition whose delay has not been estimated.
            Some(delay) if delay.is_one_of("undefined") => true,
            Some(delay) if !delay.is_one_of("immediate") => return Err(delay.refuse(TIMING)),
            _ => is_timed,
        };
        let rank = Rank::new(!is_timed, Label::only(priorities)?)?;
        Ok(Rank { has_chance: !properties(transition, "weight").any(|w| is_nothing(&w)), ..rank })
    }
}

/// What the block that ProM and pm4py write for a stochastic net says under this key.
fn properties<'a>(transition: Node<'a, 'a>, key: &'a str) -> impl Iterator<Item = Label<'a>> {
    let is_stochastic =
        |block: &Node| attribute(*block, "tool").is_some_and(|t| t.contains("StochasticPetriNet"));
    let blocks = children(transition, "toolspecific").filter(is_stochastic);
    blocks
        .flat_map(|block| children(block, "property"))
        .filter(move |property| attribute(*property, "key") == Some(key))
        .map(move |at| Label { owner: transition, at, name: key, text: own_text(at) })
}

fn is_nothing(number: &Label) -> bool {
    number.text.parse().is_ok_and(|number: f64| number <= 0.0)
}

/// A positive rate only makes an order likelier or rarer.
fn require_positive(rate: Option<Label>) -> Result<(), Refusal> {
    rate.filter(is_nothing).map_or(Ok(()), |rate| Err(rate.refuse(TIMING)))
}

/// For a TAPAAL file that does not say whether it is stochastic, as no PNML export does. TAPAAL
/// writes a distribution on every transition, and takes a net for stochastic if any is not its default.
pub(super) fn require_default_distribution(transition: Node) -> Result<(), Refusal> {
    let Some(mut distribution) = Label::find(transition, "distribution")? else { return Ok(()) };
    if distribution.is_one_of("constant") {
        match Label::find(transition, "value")? {
            Some(value) if value.text.parse() != Ok(1.0) => {
                distribution.text += &format!(" {}", value.text)
            }
            _ => return Ok(()),
        }
    }
    Err(distribution.refuse(TIMING))
}

/// TINA's MathML interval as `[0,infty)`, or else all the text in `delay`.
fn interval(delay: Node) -> String {
    let bounds = delay.descendants().filter(Node::is_element).filter_map(|part| {
        let text = if tag(part) == "infinity" { "inf".to_owned() } else { own_text(part) };
        (!text.is_empty()).then_some(text)
    });
    let bounds = bounds.collect::<Vec<_>>().join(",");
    let Some(interval) = delay.descendants().find(|part| tag(*part) == "interval") else {
        return bounds;
    };
    let closure = attribute(interval, "closure").unwrap_or("closed");
    let open = if closure.starts_with("open") { '(' } else { '[' };
    let close = if closure.ends_with("open") || bounds.contains("inf") { ')' } else { ']' };
    format!("{open}{bounds}{close}")
}
