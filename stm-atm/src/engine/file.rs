//! What is recorded about a transaction that the supervisor has had to deal with.
//!
//! Most transactions have no file, and the engine keeps no footprint for them. Once one has been found
//! stuck, it is *tracked*: each node that its steps touch gets a [`Footprint`], and stays linked. A commit to
//! such a node is an [`Incident`], since what is known of the transaction may then be out of date.

use std::time::Duration;

use stm_core::diagnostics::Search;

use super::sight::Need;
use super::{
    Engine, GroupId, Hold, Incident, Kind, NodeId, Part, ParticipantId, Rank, State, Touch,
    TransactionId, Wish,
};

/// What has been tried in vain for a transaction since its inputs last changed. Each includes the earlier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Knowledge {
    #[default]
    Untried,
    /// It has gone first, and has got stuck.
    Stuck,
    /// It has been merged with those who queued with it.
    Gathered,
    /// It has been searched, with all that it is tangled with.
    Searched,
}

/// Whose parts a transaction takes. One that has returned with those of a stuck giver has to pass over some,
/// or it would never wait, and so never offer anything to a better partner.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Taste {
    #[default]
    Any,
    /// Not those of one who has been found stuck, or has come to rest without being picky itself.
    Fresh,
    /// Not those of one who has been found stuck.
    Untried,
}

#[derive(Default)]
pub(crate) struct File {
    pub(crate) knowledge: Knowledge,
    /// Whether its steps leave notes.
    pub(crate) is_tracked: bool,
    /// The nodes that have a note of it.
    pub(crate) nodes: Vec<NodeId>,
    /// How many steps it takes alone before it is stuck, if that is known.
    pub(crate) steps_alone: Option<u32>,
    /// Whether this attempt has taken more, and then one that read what it was stuck on.
    pub(crate) is_past: bool,
    /// Whether it no longer merges on conflict, since that gave its group two deciders.
    pub(crate) keeps_apart: bool,
    pub(crate) taste: Taste,
    /// Its rank before it was demoted.
    pub(crate) age: Option<Rank>,
    /// When it gets that back.
    pub(crate) promote_at: Option<Duration>,
    /// Since when others have been waiting for it to stop, so that they can be tried with it.
    pub(crate) away_since: Option<Duration>,
    /// How often its patience has been doubled.
    pub(crate) doublings: u32,
    /// Whether it has been rolled back for being stuck, and how often it may only have needed more time.
    pub(crate) was_evicted: bool,
    pub(crate) vain_evictions: u32,
    /// The earliest times at which it is next gathered and searched.
    pub(crate) not_before: [Duration; 2],
    /// The supervisor's case that it is part of.
    pub(crate) case: Option<usize>,
    /// Until when it is benched, unless that is for a case.
    pub(crate) benched_until: Duration,
    /// It also stays benched until this one has started again, and has got as far as it can.
    pub(crate) follows: Option<TransactionId>,
    pub(crate) search: Option<Search>,
}

/// What one transaction has done at one node.
#[derive(Clone, Copy, Default)]
pub(crate) struct Footprint {
    pub(crate) reads: bool,
    pub(crate) writes: bool,
    /// Whether it was waiting here when it was found stuck.
    pub(crate) waits: bool,
}

impl Touch {
    pub(crate) fn note(&self) -> Footprint {
        let reads = self.mode.reads || self.is_watched || self.draws || self.lack > 0;
        Footprint { reads, writes: self.mode.writes, waits: false }
    }
}

impl Hold {
    pub(crate) fn note(&self) -> Footprint {
        // A writer of a variable may have read it too.
        let only_gives = self.is(Part::Writer)
            && !self.is(Part::Reader)
            && !self.is(Part::Taker)
            && self.is_share;
        Footprint { reads: !only_gives, writes: self.is(Part::Writer), waits: false }
    }
}

impl Wish {
    pub(crate) fn note(&self) -> Footprint {
        Footprint { reads: true, writes: self.kind != Kind::Watch, waits: false }
    }
}

impl Engine {
    pub(crate) fn file(&self, id: TransactionId) -> Option<&File> {
        self.transactions[id].file.as_deref()
    }

    pub(crate) fn file_mut(&mut self, id: TransactionId) -> &mut File {
        self.transactions[id].file.get_or_insert_default()
    }

    pub(crate) fn knowledge(&self, id: TransactionId) -> Knowledge {
        self.file(id).map_or(Knowledge::Untried, |file| file.knowledge)
    }

    /// Adds to the transaction's note at the node, and gives the result.
    pub(crate) fn add_note(
        &mut self,
        id: TransactionId,
        node: NodeId,
        more: Footprint,
    ) -> Footprint {
        let crowd = self.nodes[node].crowd_mut();
        let is_new = !crowd.notes.contains_key(&id);
        let note = crowd.notes.entry(id).or_default();
        *note = Footprint {
            reads: note.reads | more.reads,
            writes: note.writes | more.writes,
            waits: note.waits | more.waits,
        };
        let note = *note;
        (crowd.memory.has_valid_notes, crowd.memory.has_valid_reads) = (true, true);
        if is_new {
            self.pin(node);
            self.file_mut(id).nodes.push(node);
        }
        note
    }

    /// Notes all that the transaction's group holds.
    fn note_holds(&mut self, id: TransactionId) {
        for hold in self.groups[self.transactions[id].group].holds.clone() {
            let (node, note) = (self.holds[hold].node, self.holds[hold].note());
            if !self.nodes[node].is_places() {
                self.add_note(id, node, note);
            }
        }
    }

    /// The transaction is a group of one that can go no further by itself. It waits at these nodes.
    pub(crate) fn note_stuck_alone(&mut self, id: TransactionId, waits: &[NodeId]) {
        if self.file_mut(id).steps_alone.is_none() {
            if self.knowledge(id) == Knowledge::Untried {
                self.retain_notes(id, |_, _| false);
            }
            self.note_holds(id);
            let (steps, file) = (self.transactions[id].steps, self.file_mut(id));
            (file.steps_alone, file.is_past, file.is_tracked) = (Some(steps), false, true);
        }
        self.note_waits(id, waits);
    }

    pub(crate) fn note_waits(&mut self, id: TransactionId, waits: &[NodeId]) {
        for &node in waits {
            self.add_note(id, node, Footprint { reads: true, writes: false, waits: true });
        }
    }

    /// A group that is about to merge from need has got as far as it does alone, unless it has a fork, or
    /// is a giver whose own step might pass by now. `taker` is the one whose step merges.
    #[inline]
    pub(super) fn note_need(&mut self, id: GroupId, taker: ParticipantId) {
        let might_pass = |one| {
            self.participants[one].state == State::Woken
                || self.requests(one).any(|wish| self.is_outdone(one, wish.node, wish.kind))
        };
        let group = &self.groups[id];
        let transaction = &self.transactions[group.members[0]];
        if transaction.file.as_ref().is_some_and(|file| file.is_tracked)
            && group.members.len() == 1
            && !group.mixes
            && !transaction.has_branched
            && !transaction.participants().any(|one| one != taker && might_pass(one))
        {
            let participants = transaction.participants().map(|one| &self.participants[one]);
            let waits = participants.flat_map(|one| {
                let grounds = one.sight.grounds.iter().map(|ground| ground.node);
                // A take that is sure to retry without an offer does not wait for that to happen.
                let pools = one.sight.views.iter().filter_map(|view| match view.need {
                    Need::ForParts(pool) => Some(pool),
                    _ => None,
                });
                grounds.chain(pools).chain(one.wishes.iter().map(|wish| wish.node))
            });
            self.note_stuck_alone(group.members[0], &waits.collect::<Vec<_>>());
        }
    }

    /// Something is known of the transaction now, which a commit to any of its nodes makes out of date.
    /// Plain transactions that wait for what it writes are called in, so that they can be tried with it.
    pub(crate) fn validate_notes(&mut self, id: TransactionId) {
        for &node in self.transactions[id].file.iter().flat_map(|file| &file.nodes) {
            let node = &mut self.nodes[node];
            let memory = &mut node.crowd_mut().memory;
            (memory.has_valid_notes, memory.has_valid_reads) = (true, true);
            if node.crowd_mut().notes[&id].writes {
                node.slot.offer(&mut self.outbox.sleepers);
            }
        }
    }

    /// Drops the transaction's notes that `keeps` refuses.
    pub(crate) fn retain_notes(
        &mut self,
        id: TransactionId,
        keeps: impl Fn(&super::Node, Footprint) -> bool,
    ) {
        let mut nodes = std::mem::take(&mut self.file_mut(id).nodes);
        nodes.retain(|&node_id| {
            let note = self.nodes[node_id].crowd_mut().notes[&id];
            keeps(&self.nodes[node_id], note) || {
                self.nodes[node_id].crowd_mut().notes.remove(&id);
                self.unpin(node_id);
                false
            }
        });
        self.file_mut(id).nodes = nodes;
    }

    /// Notes what a step of a tracked transaction has touched, as it is published or parks.
    pub(super) fn note_touches(&mut self, id: ParticipantId, is_published: bool) {
        let transaction = self.participants[id].transaction;
        if !self.file(transaction).is_some_and(|file| file.is_tracked) {
            return;
        }
        let mut reads_its_wait = false;
        for at in 0..self.touches.len() {
            let touch = self.touches[at];
            if !self.nodes[touch.node].is_places() {
                reads_its_wait |= self.add_note(transaction, touch.node, touch.note()).waits
                    && touch.note().reads;
            }
        }
        let (steps, file) = (self.transactions[transaction].steps, self.file_mut(transaction));
        file.is_past |=
            is_published && reads_its_wait && file.steps_alone.is_some_and(|alone| steps > alone);
    }

    /// The transaction has ended.
    #[inline]
    pub(super) fn close_file(&mut self, id: TransactionId) {
        if self.transactions[id].file.is_some() || self.is_explored {
            self.report_end(id);
        }
    }

    #[cold]
    fn report_end(&mut self, id: TransactionId) {
        if let Some(file) = self.file(id) {
            let (nodes, case) = (file.nodes.clone(), file.case);
            let is_written = |&node: &NodeId| {
                self.nodes[node].crowd.as_ref().is_some_and(|crowd| crowd.notes[&id].writes)
            };
            self.incidents.push(Incident::Left {
                written: nodes.into_iter().filter(is_written).collect(),
                case,
            });
            self.retain_notes(id, |_, _| false);
            self.transactions[id].file = None;
        } else {
            self.incidents.push(Incident::Left { written: Vec::new(), case: None });
        }
    }
}
