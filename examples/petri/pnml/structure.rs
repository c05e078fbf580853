//! Gathers a net's nodes from its pages, and joins them by their arcs.

use std::collections::{HashMap, HashSet};

use roxmltree::{Node, NodeId};

use super::arc_kind::ArcKind;
use super::components::{self, Shared};
use super::dialects::{MAX_WEIGHT, NodeReader};
use super::label::{allow_only, display_name, listed, quote, refuse, require_inert};
use super::timing::Rank;
use super::xml::{attribute, children, elements, is_foreign, tag};
use super::{Options, Refusal, priority};
use crate::net::{Flow, Net, Place, Transition};

/// Parts of a net or a page that take no part in firing. What `token` and those after it declare
/// matters only where a node uses it, and is judged there.
const INERT: &str = "labels finalmarkings finalMarkings stategroup \
    token tokenclass definition declaration variables custom_distribution";

pub(super) fn read<'a>(root: Node<'a, 'a>, options: &'a Options) -> Result<Net, Refusal> {
    let shared = Shared::declared_in(root)?;
    let components = components::choose(root, &shared, options)?;
    let names: Vec<_> = components.iter().map(|&component| display_name(component)).collect();
    let mut builder = Builder {
        net: Net { name: names.join(" + "), places: Vec::new(), transitions: Vec::new() },
        ranks: Vec::new(),
        reader: NodeReader::new(root, options),
        options,
        shared,
        shared_indices: HashMap::new(),
        flow_positions: HashMap::new(),
        ids: HashMap::new(),
        references: Vec::new(),
        arcs: Vec::new(),
    };
    let (mut place_owners, mut transition_owners) = (Vec::new(), Vec::new());
    for &component in &components {
        builder.ids = HashMap::new();
        builder.gather(component, false)?;
        builder.resolve_references()?;
        builder.connect(is_from_yasper(component))?;
        place_owners.resize(builder.net.places.len(), component);
        transition_owners.resize(builder.net.transitions.len(), component);
    }
    let Builder { mut net, ranks, .. } = builder;
    if net.places.is_empty() && net.transitions.is_empty() {
        return Err(refuse(components[0], "has no places and no transitions"));
    }
    components::make_ids_unique(&mut net, &[place_owners, transition_owners].concat())?;
    net.transitions.iter_mut().for_each(|transition| transition.respect_capacities(&net.places));
    priority::require_idle(&net, &ranks)?;
    Ok(net)
}

/// What an id stands for.
#[derive(Clone, Copy)]
enum Target<'a> {
    Place(usize),
    Transition(usize),
    /// A reference node that has not been followed yet.
    Reference(Node<'a, 'a>),
    /// A WoPeD transition that its own page replaces.
    Subprocess,
}

struct Builder<'a> {
    net: Net,
    /// For each transition, its rank and its element.
    ranks: Vec<(Rank, Node<'a, 'a>)>,
    reader: NodeReader<'a>,
    options: &'a Options,
    shared: Shared<'a>,
    /// The place or transition that each declaration in `shared` has become.
    shared_indices: HashMap<NodeId, usize>,
    /// Where parallel arcs add up, by their place, transition and direction.
    flow_positions: HashMap<(usize, usize, bool), usize>,
    /// Of the component in hand, as are the references and the arcs.
    ids: HashMap<&'a str, Target<'a>>,
    references: Vec<Node<'a, 'a>>,
    arcs: Vec<Node<'a, 'a>>,
}

impl<'a> Builder<'a> {
    /// WoPeD saves a subprocess as a `net` in a page that has the id of the transition it replaces.
    /// That net repeats the places around the transition, under their own ids.
    fn gather(&mut self, container: Node<'a, 'a>, is_subprocess: bool) -> Result<(), Refusal> {
        let subprocesses: HashSet<&str> = elements(container)
            .filter(|part| tag(*part) == "page" && elements(*part).any(is_subprocess_body))
            .filter_map(|page| attribute(page, "id"))
            .collect();
        let outer_places = self.net.places.len();
        let mut subprocess_pages = Vec::new();
        for part in elements(container) {
            let id = attribute(part, "id").unwrap_or_default();
            match tag(part) {
                inert if listed(INERT, inert) => {}
                name if is_foreign(part) => require_inert(container, name, part, self.options)?,
                "transportArc" => {
                    return Err(refuse(part, "has three ends; write it as two arcs"));
                }
                "place" => match self.ids.get(id) {
                    Some(&Target::Place(index)) if is_subprocess && index < outer_places => {
                        self.repeat_place(part, index)?;
                    }
                    _ => self.add_place(part)?,
                },
                "transition" if subprocesses.contains(id) => self.name(part, Target::Subprocess)?,
                "transition" => self.add_transition(part)?,
                "referencePlace" | "referenceTransition" => {
                    allow_only(part, "ref", self.options)?;
                    self.name(part, Target::Reference(part))?;
                    self.references.push(part);
                }
                "arc" | "inputArc" | "outputArc" | "inhibitorArc" | "readArc" | "resetArc" => {
                    self.arcs.push(part)
                }
                "page" if elements(part).any(|inner| tag(inner) == "net") => {
                    subprocess_pages.push(part);
                }
                "page" => self.gather(part, false)?,
                "net" if tag(container) == "page" => {
                    if is_subprocess_body(part) {
                        self.gather(part, true)?;
                    }
                }
                name => require_inert(container, name, part, self.options)?,
            }
        }
        for page in subprocess_pages {
            match attribute(page, "id").and_then(|id| self.ids.get(id)) {
                Some(Target::Subprocess | Target::Transition(_)) => self.gather(page, false)?,
                _ => return Err(refuse(page, "holds a net, but is no transition's subprocess")),
            }
        }
        Ok(())
    }

    fn name(&mut self, node: Node<'a, 'a>, target: Target<'a>) -> Result<(), Refusal> {
        match self.ids.insert(required(node, "id")?, target) {
            Some(_) => Err(refuse(node, "has a duplicate id: another node has it too")),
            None => Ok(()),
        }
    }

    /// Names `node`, and gives its index: `next`, unless it is a shared node that the net has already.
    fn introduce(
        &mut self,
        node: Node<'a, 'a>,
        next: usize,
        kind: fn(usize) -> Target<'a>,
    ) -> Result<usize, Refusal> {
        let index = match self.shared.declaration_of(node) {
            Some(declaration) => *self.shared_indices.entry(declaration.id()).or_insert(next),
            None => next,
        };
        self.name(node, kind(index))?;
        Ok(index)
    }

    fn add_place(&mut self, node: Node<'a, 'a>) -> Result<(), Refusal> {
        let index = self.introduce(node, self.net.places.len(), Target::Place)?;
        let own = self.reader.place(node)?;
        if index == self.net.places.len() {
            // As in TAPAAL, a shared place has the marking of its declaration.
            let declared = self.shared.declaration_of(node).map(|shared| self.reader.place(shared));
            let (initial, capacity) = declared.transpose()?.unwrap_or(own);
            let id = required(node, "id")?.to_owned();
            self.net.places.push(Place { id, name: display_name(node), initial, capacity });
        }
        self.limit(node, index, own.1)
    }

    fn repeat_place(&mut self, node: Node<'a, 'a>, index: usize) -> Result<(), Refusal> {
        let (tokens, capacity) = self.reader.place(node)?;
        if tokens != 0 && tokens != self.net.places[index].initial {
            return Err(refuse(node, "has another marking outside this subprocess"));
        }
        self.limit(node, index, capacity)
    }

    fn limit(&mut self, node: Node, index: usize, capacity: Option<u64>) -> Result<(), Refusal> {
        let place = &mut self.net.places[index];
        place.capacity = place.capacity.into_iter().chain(capacity).min();
        if let Some(capacity) = place.capacity.filter(|&capacity| capacity < place.initial) {
            let predicate =
                format!("starts with {} tokens, above its capacity of {capacity}", place.initial);
            return Err(refuse(node, &predicate));
        }
        Ok(())
    }

    fn add_transition(&mut self, node: Node<'a, 'a>) -> Result<(), Refusal> {
        let index = self.introduce(node, self.net.transitions.len(), Target::Transition)?;
        let rank = self.reader.transition(node)?;
        match self.ranks.get(index) {
            Some(&(known, _)) if known == rank => return Ok(()),
            Some(_) => return Err(refuse(node, "has another priority in another component")),
            None => {}
        }
        self.ranks.push((rank, node));
        self.net.transitions.push(Transition {
            id: required(node, "id")?.to_owned(),
            name: display_name(node),
            ..Transition::default()
        });
        Ok(())
    }

    /// What the attribute `end` of `node` names.
    fn follow(&self, node: Node<'a, 'a>, end: &str) -> Result<Target<'a>, Refusal> {
        let id = required(node, end)?;
        self.ids.get(id).copied().ok_or_else(|| {
            refuse(node, &format!("is dangling: its {end} {} is no node of the net", quote(id)))
        })
    }

    /// Points each reference's id at the real node. A chain is resolved whole, so only once.
    fn resolve_references(&mut self) -> Result<(), Refusal> {
        for start in std::mem::take(&mut self.references) {
            let mut chain = Vec::new();
            let mut target = self.follow(start, "id")?;
            while let Target::Reference(next) = target {
                if chain.len() > self.ids.len() {
                    return Err(refuse(next, "is in a cycle of references"));
                }
                chain.push(next);
                target = self.follow(next, "ref")?;
            }
            for link in chain {
                if (tag(link) == "referencePlace") != matches!(target, Target::Place(_)) {
                    return Err(refuse(link, "refers to the other kind of node"));
                }
                self.ids.insert(required(link, "id")?, target);
            }
        }
        Ok(())
    }

    fn connect(&mut self, is_from_yasper: bool) -> Result<(), Refusal> {
        let mut seen = HashSet::new();
        for arc in std::mem::take(&mut self.arcs) {
            let kind = ArcKind::of(arc)?;
            let weight = self.reader.arc(arc, kind)?;
            let (place, transition, is_input) =
                match (self.follow(arc, "source")?, self.follow(arc, "target")?) {
                    (Target::Place(p), Target::Transition(t)) => (p, t, true),
                    (Target::Transition(t), Target::Place(p)) => (p, t, false),
                    (Target::Place(_), Target::Subprocess)
                    | (Target::Subprocess, Target::Place(_)) => match kind {
                        ArcKind::Ordinary => continue,
                        _ => return Err(refuse(arc, "joins a subprocess, so it must be ordinary")),
                    },
                    (Target::Place(_), _) => return Err(refuse(arc, "joins two places")),
                    _ => return Err(refuse(arc, "joins two transitions")),
                };
            // Yasper writes these from the transition. In pm4py, such an arc would put a token.
            let is_input =
                is_input || is_from_yasper && matches!(kind, ArcKind::Inhibitor | ArcKind::Reset);
            // Nothing refers to an arc's id, and WoPeD reuses them. Only a repeat between the same
            // nodes is ambiguous: it may be a second arc or a copy.
            let ends = (place, transition, is_input);
            if attribute(arc, "id").is_some_and(|id| !seen.insert((id, ends, kind))) {
                return Err(refuse(arc, "has a duplicate id: a parallel arc has it too"));
            }
            let transition = &mut self.net.transitions[transition];
            let flows = match (kind, is_input) {
                (ArcKind::Ordinary, true) => &mut transition.inputs,
                (ArcKind::Ordinary, false) => &mut transition.outputs,
                (_, false) => {
                    return Err(refuse(
                        arc,
                        "is not ordinary, so it must lead from a place to a transition",
                    ));
                }
                (ArcKind::Read, _) => &mut transition.reads,
                (ArcKind::Inhibitor, _) => &mut transition.inhibitors,
                (ArcKind::Reset, _) => {
                    transition.resets.push(place);
                    continue;
                }
            };
            // Parallel tests must each hold; they do not add up.
            if kind != ArcKind::Ordinary {
                flows.push(Flow { place, weight });
                continue;
            }
            let position = *self.flow_positions.entry(ends).or_insert_with(|| {
                flows.push(Flow { place, weight: 0 });
                flows.len() - 1
            });
            flows[position].weight += weight;
            if flows[position].weight > MAX_WEIGHT {
                let excess = format!("and its parallel arcs weigh above the limit of {MAX_WEIGHT}");
                return Err(refuse(arc, &excess));
            }
        }
        Ok(())
    }
}

/// Yasper's format is EPNML, which a net names in its type.
fn is_from_yasper(net: Node) -> bool {
    attribute(net, "type").is_some_and(|kind| kind.to_lowercase().contains("epnml"))
        || children(net, "toolspecific").any(|block| attribute(block, "tool") == Some("Yasper"))
}

/// A subprocess that was never drawn has no transitions, and its own transition stands for it.
fn is_subprocess_body(node: Node) -> bool {
    tag(node) == "net" && node.descendants().any(|part| tag(part) == "transition")
}

fn required<'a>(node: Node<'a, 'a>, name: &str) -> Result<&'a str, Refusal> {
    let value = attribute(node, name).filter(|value| !value.is_empty());
    value.ok_or_else(|| refuse(node, &format!("has no {name}")))
}
