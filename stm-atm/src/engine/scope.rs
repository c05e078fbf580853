//! Undoing one call, while the rest of its transaction goes on.
//!
//! Each call is a participant with a *scope*, which its forks share. While any call of a group is under
//! way, the group keeps a journal of what its steps do. That costs a step little, and an undo works out
//! the rest: which entries are the call's, and whether anybody outside the call has seen them.

use std::mem;

use rustc_hash::{FxHashMap, FxHashSet};
use stm_core::Exception;
use stm_core::seam::parts::Message;
use stm_core::seam::tape::Dealing;
use stm_core::seam::{Draft, Stub};

use super::{Engine, GroupId, NodeId, Participant, ParticipantId, Resources, Role, State, Verdict};

/// Names a call. No two are the same, whatever becomes of their domains.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct ScopeId {
    domain: u32,
    stamp: u64,
}

impl ScopeId {
    pub(super) const NONE: Self = Self { domain: 0, stamp: 0 };

    #[inline]
    pub(super) fn is_some(self) -> bool {
        self.domain != 0
    }
}

pub(super) enum JournalEntry {
    /// A call has begun inside another.
    Nested {
        inner: ScopeId,
        outer: ScopeId,
    },
    Did(ScopeId, NodeId, Edit),
    Undone,
}

pub(super) enum Edit {
    /// It has read or written a variable, or has read the whole of a pool.
    Touched,
    /// With the tentative value that it has replaced.
    Wrote(Option<Draft>),
    Created,
    Counted(i128),
    Gave(u64),
    /// With whether the message was a committed one.
    Took(Message, bool),
}

/// The call cannot be undone, since another participant has seen what it did.
pub(crate) struct Witnessed;

impl Engine {
    #[inline]
    pub(super) fn open_scope(&mut self, id: ParticipantId) {
        let (inner, group) =
            (ScopeId { domain: self.number, stamp: self.next_stamp() }, self.group_of(id));
        let (group, call) = (&mut self.groups[group], &mut self.participants[id]);
        let outer = mem::replace(&mut call.scope, inner);
        (group.scopes, call.journal_start) = (group.scopes + 1, group.journal.len());
        if outer.is_some() {
            group.journal.push(JournalEntry::Nested { inner, outer });
        }
    }

    #[inline]
    pub(super) fn record(
        &mut self,
        id: ParticipantId,
        group: GroupId,
        node: NodeId,
        deed: impl FnOnce() -> Edit,
    ) {
        let group = &mut self.groups[group];
        if group.scopes > 0 {
            group.journal.push(JournalEntry::Did(self.participants[id].scope, node, deed()));
        }
    }

    /// Adds a permit that has been dropped to the share of the transaction that took it, as part of the call
    /// that did. False if that has been undone, or it is too late.
    pub(crate) fn take_back_permit(&mut self, root: ParticipantId, stub: &Stub) -> bool {
        let (Participant { transaction, group, .. }, pool) =
            (&self.participants[root], stub.pool());
        let (group, post) = (*group, self.transactions[*transaction].post.as_mut());
        let scope = post
            .filter(|_| !self.groups[group].is_decided)
            .and_then(|post| post.effects.permits.remove(&stub.id()));
        let Some((scope, node)) = scope.zip(self.node_of(pool.variable())) else { return false };
        if self.groups[group].scopes > 0 {
            self.groups[group].journal.push(JournalEntry::Did(scope, node, Edit::Counted(1)));
        }
        let (hold, stamp) = (self.hold(group, node), self.next_stamp());
        (self.groups[group].changed_at, self.nodes[node].changed_at) = (stamp, stamp);
        self.record_dealing(group, node, || Dealing { change: 1, ..Dealing::default() });
        self.change_share(hold, 1);
        self.relist(group);
        self.wake_own_takers(hold);
        self.wake_watchers_if(node, |engine, watcher| engine.group_of(watcher) == group);
        true
    }

    /// A call has returned, and what it did is now its caller's. False if that has ended the transaction.
    #[inline]
    pub(crate) fn keep_call(&mut self, id: ParticipantId) -> bool {
        if self.participants[id].calls > 0 && !self.undo_leaked_calls(id) {
            return false;
        }
        if self.participants[id].is_waiting {
            self.abandon_step(id);
        }
        let (group, caller) = (self.group_of(id), self.remove_call(id));
        let [call, caller] = self.participants.both_mut(id, caller);
        if !call.offer.is_empty() && !caller.is_waiting {
            mem::swap(&mut caller.offer, &mut call.offer);
        }
        self.settle(group);
        true
    }

    /// Gives the caller.
    #[inline]
    fn remove_call(&mut self, id: ParticipantId) -> ParticipantId {
        let Role::Call { parent, .. } = &self.participants[id].handle.role else {
            unreachable!("it is a call")
        };
        let (caller, group) =
            (parent.id().expect("a caller enters before its call"), self.group_of(id));
        self.participants[caller].calls -= 1;
        if self.participants[caller].calls == 0 && self.participants[caller].state == State::Calling
        {
            self.set_state(caller, State::Running);
        }
        self.remove_child(id);
        let group = &mut self.groups[group];
        group.scopes -= 1;
        if group.scopes == 0 {
            group.journal.clear();
        }
        caller
    }

    /// Undoes the calls of a participant that has returned without them. False if that has ended the
    /// transaction.
    #[cold]
    pub(super) fn undo_leaked_calls(&mut self, id: ParticipantId) -> bool {
        let transaction = self.participants[id].transaction;
        let is_its_call = |engine: &Self, child: ParticipantId| matches!(&engine.participants[child].handle.role, Role::Call { parent, .. } if parent.id() == Some(id));
        while let Some(&call) =
            self.transactions[transaction].children.iter().find(|&&child| is_its_call(self, child))
        {
            self.outbox.wakes.push((self.participants[call].handle.clone(), false));
            match self.undo_call(call) {
                Ok(resources) => {
                    let spawn = self.participants[id].handle.profile().host.spawn;
                    self.outbox
                        .leftovers
                        .get_or_insert_default()
                        .orphans
                        .extend(spawn.map(|spawn| (spawn, resources)));
                }
                Err(Witnessed) => {
                    self.abort(transaction, Verdict::Failed(Exception::CallDropped));
                    return false;
                }
            }
        }
        true
    }

    /// Takes back all that the call and its forks have written, and ends them. What they have read stays
    /// claimed. Gives their resources, which must hear `abort`. The caller settles the group.
    pub(crate) fn undo_call(&mut self, id: ParticipantId) -> Result<Resources, Witnessed> {
        let (group, start) = (self.group_of(id), self.participants[id].journal_start);
        let scopes = self.scopes_if_unseen(id)?;
        let transaction = self.participants[id].transaction;
        // Callers are older than their calls, and must outlive them.
        let inside = self.transactions[transaction].children.iter().copied();
        let mut inside: Vec<_> = inside
            .filter(|&child| child != id && scopes.contains(&self.participants[child].scope))
            .collect();
        inside.sort_by_key(|&child| self.participants[child].born);
        for child in inside.into_iter().rev() {
            self.outbox.wakes.push((self.participants[child].handle.clone(), false));
            match self.participants[child].handle.role {
                Role::Call { .. } => _ = self.remove_call(child),
                _ => self.remove_child(child),
            }
        }
        self.abandon_step(id);
        self.groups[group].changed_at = self.next_stamp();
        let mut journal = mem::take(&mut self.groups[group].journal);
        let created = |entry: &JournalEntry| match entry {
            JournalEntry::Did(scope, node, Edit::Created) if scopes.contains(scope) => Some(*node),
            _ => None,
        };
        let created: FxHashSet<_> = journal[start..].iter().filter_map(created).collect();
        for entry in journal[start..].iter_mut().rev() {
            if matches!(entry, JournalEntry::Did(scope, node, deed) if scopes.contains(scope) && !created.contains(node) && !matches!(deed, Edit::Touched))
                && let JournalEntry::Did(_, node, deed) = mem::replace(entry, JournalEntry::Undone)
            {
                self.take_back(group, node, deed);
            }
        }
        self.groups[group].journal = journal;
        self.remove_call(id);
        self.relist(group);
        let Some(post) = &mut self.transactions[transaction].post else { return Ok(Vec::new()) };
        let effects = &mut post.effects;
        effects.permits.retain(|_, scope| !scopes.contains(scope));
        let hooks = effects.hooks.extract_if(.., |one| scopes.contains(&one.0));
        effects.spent.extend(hooks.map(|one| Box::new(one.1) as _));
        let closings = effects.closings.extract_if(.., |one| scopes.contains(&one.0));
        effects.spent.extend(closings.map(|one| Box::new(one.1) as _));
        Ok(effects
            .resources
            .extract_if(.., |one| scopes.contains(&one.scope))
            .map(|one| one.resource)
            .collect())
    }

    /// The call's scope and those inside it, unless a step outside them has seen what they changed.
    fn scopes_if_unseen(&self, id: ParticipantId) -> Result<FxHashSet<ScopeId>, Witnessed> {
        let (group, call) = (self.group_of(id), &self.participants[id]);
        let mut scopes = FxHashSet::from_iter([call.scope]);
        let (mut changes, mut given) = (FxHashMap::<NodeId, i128>::default(), FxHashSet::default());
        for entry in &self.groups[group].journal[call.journal_start..] {
            match entry {
                JournalEntry::Nested { inner, outer } if scopes.contains(outer) => {
                    _ = scopes.insert(*inner)
                }
                JournalEntry::Did(scope, node, deed) if scopes.contains(scope) => match deed {
                    Edit::Wrote(_) => _ = changes.insert(*node, 0),
                    Edit::Counted(change) => *changes.entry(*node).or_default() += change,
                    Edit::Gave(serial) => _ = given.insert((*node, *serial)),
                    Edit::Touched | Edit::Created | Edit::Took(..) => {}
                },
                JournalEntry::Did(_, node, Edit::Touched) if changes.contains_key(node) => {
                    return Err(Witnessed);
                }
                JournalEntry::Did(_, node, Edit::Took(message, _))
                    if given.contains(&(*node, message.serial())) =>
                {
                    return Err(Witnessed);
                }
                _ => {}
            }
        }
        let is_spent = |(&node, &change): (&NodeId, &i128)| {
            self.nodes[node].can_be_taken()
                && self
                    .hold_of(group, node)
                    .is_some_and(|hold| (self.holds[hold].spare() as i128) < change)
        };
        if changes.iter().any(is_spent) { Err(Witnessed) } else { Ok(scopes) }
    }

    fn take_back(&mut self, group: GroupId, node: NodeId, deed: Edit) {
        let (hold, track) = (self.hold(group, node), self.track_of(group).cloned());
        self.record_dealing(group, node, || match &deed {
            &Edit::Counted(change) => Dealing { change: -change, ..Dealing::default() },
            &Edit::Gave(serial) => Dealing { taken: vec![serial], ..Dealing::default() },
            Edit::Took(message, _) => {
                Dealing { given: vec![message.serial()], ..Dealing::default() }
            }
            _ => Dealing::default(),
        });
        let mail = self.holds[hold].messages.as_mut();
        match (deed, mail) {
            (Edit::Wrote(earlier), _) => {
                self.nodes[node].slot.restore(earlier, track.as_deref());
                self.owe_announcement(hold);
            }
            (Edit::Counted(change), _) => self.change_share(hold, -change),
            (Edit::Gave(serial), Some(mail)) => drop(mail.given.remove(serial)),
            (Edit::Took(message, true), Some(mail)) => drop(mail.consumed.remove(message.serial())),
            (Edit::Took(message, false), Some(mail)) => mail.given.insert(message),
            _ => {}
        }
        (self.nodes[node].changed_at, self.holds[hold].changed_at) = (self.stamp, self.stamp);
        self.wake_watchers(node, false);
        self.wake_own_takers(hold);
    }
}
