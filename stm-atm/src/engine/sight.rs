//! What a step sees while it runs: committed state, under the writes of its own group and of its views.
//!
//! A *view* is another group that the step will merge with if it passes.
//!
//! # Opacity
//! The step's log keeps its committed reads consistent by itself. Whenever a group that the step sees
//! has changed, and whenever the step gains a view, all its earlier reads are checked again here. So
//! all that it has read was true at one moment.

use rustc_hash::FxHashSet;
use stm_core::seam::parts::{Bookmark, Found, Giver, Seek};
use stm_core::seam::{Logged, Marks, Reading, Seen, VarRef};

use super::node::Part;
use super::table::HoldId;
use super::{Engine, GroupId, NodeId, ParticipantId};

/// Up to this many views, a scan beats an index.
const SCANNED: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct View {
    pub(super) group: GroupId,
    /// Tells the group from a later one in its place.
    pub(super) born: u64,
    pub(super) need: Need,
}

/// What is known of whether a step needs a view.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// The step retries without it, or merges on conflict.
    Proven,
    /// The step needs it if this pool has too few parts without the group's.
    ForParts(NodeId),
    Unknown,
}

/// Something that a run of the step read before it retried. The node is pinned.
#[derive(Clone, Copy)]
pub(super) struct Ground {
    pub(super) node: NodeId,
    /// Whether any change matters, and not only the arrival of parts.
    pub(super) is_watched: bool,
    pub(super) is_whole: bool,
    /// Whether it is claimed if the step merges, since the step's need rests on it.
    pub(super) is_claimed: bool,
    /// How many parts the step wanted there, or 0.
    pub(super) lack: usize,
}

/// The state of one step, from run to run until it parks or is published.
#[derive(Default)]
pub(super) struct Sight {
    pub(super) views: Vec<View>,
    /// Present while a step has more than [`SCANNED`] views, or has tried to do without one.
    pub(super) more: Option<Box<MoreSight>>,
    /// Empty unless the step has retried on committed state plus its own group's writes.
    pub(super) grounds: Vec<Ground>,
    /// The stamp of that retry, or 0 if there has been none.
    pub(super) retried_at: u64,
    /// The stamps of this run's first question and of its latest, or 0 if it has asked none.
    pub(super) began_at: u64,
    pub(super) checked_at: u64,
    /// Whether this run was stopped only so that it can see its views from the start.
    pub(super) keeps_views: bool,
    /// Whether it has passed without views, and has been given some because it merges on conflict.
    pub(super) has_passed: bool,
    /// Whether the records have moved under this run.
    pub(super) is_void: bool,
}

#[derive(Default)]
pub(super) struct MoreSight {
    index: FxHashSet<GroupId>,
    /// Groups that the step has done without.
    pub(super) excluded: Vec<GroupId>,
    /// The view that this run is doing without.
    pub(super) doubted: Option<View>,
}

impl Sight {
    #[inline]
    pub(super) fn has_view(&self, group: GroupId) -> bool {
        match &self.more {
            Some(more) if self.views.len() > SCANNED => more.index.contains(&group),
            _ => self.views.iter().any(|view| view.group == group),
        }
    }

    pub(super) fn add_view(&mut self, view: View) {
        self.views.push(view);
        if self.views.len() > SCANNED {
            let index = &mut self.more.get_or_insert_default().index;
            index.extend(self.views[index.len()..].iter().map(|view| view.group));
        }
    }

    /// Whether this run is to show that the step can do without a view.
    #[inline]
    pub(super) fn is_doubting(&self) -> bool {
        self.more.as_ref().is_some_and(|more| more.doubted.is_some())
    }

    /// Has the next run do without the view at this position, and take no other giver in its place.
    pub(super) fn doubt(&mut self, position: usize) {
        let (view, more) = (self.views.remove(position), self.more.get_or_insert_default());
        more.index = self.views.iter().map(|view| view.group).collect();
        more.excluded.push(view.group);
        more.doubted = Some(view);
    }

    /// Has the next run do without all its views.
    pub(super) fn exclude_views(&mut self) {
        let more = self.more.get_or_insert_default();
        more.index.clear();
        more.excluded.extend(self.views.drain(..).map(|view| view.group));
    }

    #[inline]
    pub(super) fn excludes(&self, group: GroupId) -> bool {
        self.more.as_ref().is_some_and(|more| more.excluded.contains(&group))
    }
}

impl Engine {
    #[inline]
    pub(super) fn sees(&self, id: ParticipantId, group: GroupId) -> bool {
        self.group_of(id) == group || self.participants[id].sight.has_view(group)
    }

    /// The holds on the node of the groups that the step sees.
    #[inline]
    pub(super) fn seen_holds(
        &self,
        id: ParticipantId,
        node: NodeId,
    ) -> impl Iterator<Item = HoldId> {
        let participant = &self.participants[id];
        let (mut own, mut views) =
            (self.hold_of(participant.group, node), participant.sight.views.iter());
        // Others ask this of a queuer in mid-run, whose views may have ended.
        let hold = move |view: &View| {
            self.groups.get(view.group).and_then(|_| self.hold_of(view.group, node))
        };
        std::iter::from_fn(move || own.take().or_else(|| views.find_map(hold)))
    }

    /// The next run starts on committed state, as if it were the first.
    #[inline]
    pub(super) fn reset_sight(&mut self, id: ParticipantId) {
        let sight = &mut self.participants[id].sight;
        (sight.began_at, sight.checked_at, sight.is_void) = (0, 0, false);
        if sight.retried_at != 0
            || sight.keeps_views
            || !sight.views.is_empty()
            || sight.more.is_some()
        {
            self.forget_runs(id);
        }
    }

    #[inline(never)]
    fn forget_runs(&mut self, id: ParticipantId) {
        let sight = &mut self.participants[id].sight;
        (sight.retried_at, sight.keeps_views, sight.has_passed, sight.more) =
            (0, false, false, None);
        sight.views.clear();
        while let Some(ground) = self.participants[id].sight.grounds.pop() {
            self.unpin(ground.node);
        }
    }

    /// Checks that the step's reads agree with the present state of the groups that it sees. They must
    /// also be the latest committed values if the step is to read on.
    #[inline]
    pub(super) fn refresh(
        &mut self,
        id: ParticipantId,
        reads: Reading<'_>,
        reads_on: bool,
    ) -> Option<()> {
        let sight = &self.participants[id].sight;
        let since = sight.checked_at;
        if sight.is_void {
            return None;
        } else if since == self.stamp {
            return Some(());
        }
        let own = self.group_of(id);
        let mut has_changed = self.groups[own].changed_at > since;
        for view in &sight.views {
            // It may have ended, or have merged with another or with the step's own group.
            let group = self.groups.get(view.group);
            let group = group.filter(|group| group.born == view.born && view.group != own)?;
            has_changed |= group.changed_at > since;
        }
        let holds_good =
            |read: Logged<'_>| (!reads_on || read.is_current()) && self.agrees(id, read, since);
        if has_changed && !reads.iter().all(holds_good) {
            return None;
        }
        let sight = &mut self.participants[id].sight;
        sight.checked_at = self.stamp;
        if sight.began_at == 0 && reads_on {
            sight.began_at = self.stamp;
        }
        Some(())
    }

    /// Whether the groups that the step sees have left the variable as it was at the stamp `since`.
    #[inline]
    fn agrees(&self, id: ParticipantId, read: Logged<'_>, since: u64) -> bool {
        let held = self.node_of(read.var).filter(|&node| self.nodes[node].hold_count > 0);
        let Some(node_id) = held else { return !read.is(Marks::TENTATIVE) };
        let node = &self.nodes[node_id];
        if node.pool.is_some() {
            // The step's first question about a pool comes straight after its read of it.
            let is_older = |hold: HoldId| self.holds[hold].changed_at <= since;
            return self.seen_holds(id, node_id).all(is_older);
        }
        match self.sees_value(id, node_id) {
            true => read.is(Marks::TENTATIVE) && node.changed_at <= since,
            false => !read.is(Marks::TENTATIVE),
        }
    }

    #[inline]
    fn sees_value(&self, id: ParticipantId, node: NodeId) -> bool {
        self.nodes[node].slot.is_staged()
            && self.holders(node, Part::Writer).any(|holder| self.sees(id, holder))
    }

    /// Gives the step a view between two runs.
    pub(super) fn add_view(&mut self, id: ParticipantId, group: GroupId, need: Need) {
        self.groups[group].was_seen = true;
        self.participants[id].sight.add_view(View { group, born: self.groups[group].born, need });
    }

    /// Gives the step a view in the middle of its run. If that changes something which it has read, it
    /// must run again, and then has the view from the start.
    fn gain_view(
        &mut self,
        id: ParticipantId,
        group: GroupId,
        need: Need,
        reads: Reading<'_>,
    ) -> Option<()> {
        reads.iter().all(Logged::is_current).then_some(())?;
        self.add_view(id, group, need);
        // More parts do not change the fact that there were enough, unless the group has taken some too.
        let is_changed = |read: Logged<'_>| {
            self.node_of(read.var).is_some_and(|node| {
                self.hold_of(group, node).map(|hold| &self.holds[hold]).is_some_and(|hold| {
                    let only_adds = read.is(Marks::PART)
                        && need == Need::ForParts(node)
                        && (hold.taken == 0 || hold.messages.is_none());
                    hold.has_changed() && !only_adds
                })
            })
        };
        let must_restart = reads.iter().any(is_changed);
        self.participants[id].sight.keeps_views = must_restart;
        (!must_restart).then_some(())
    }

    /// A guard that is being shown a message of the giver is about to read something else, and so must see
    /// the rest of that group, as it was when the message was found.
    #[cold]
    pub(crate) fn see_previewed(
        &mut self,
        id: ParticipantId,
        giver: GroupId,
        reads: Reading<'_>,
    ) -> Option<()> {
        let sight = &self.participants[id].sight;
        if sight.has_view(giver) {
            return Some(());
        }
        // A later group in the giver's place has a later stamp.
        self.groups.get(giver).filter(|group| group.changed_at <= sight.checked_at)?;
        self.refresh(id, reads, true)?;
        self.has_offer_for(id, giver).then_some(())?;
        self.gain_view(id, giver, Need::Unknown, reads)
    }

    /// The tentative value that the step sees, if any.
    #[inline]
    pub(crate) fn read<'log>(
        &mut self,
        id: ParticipantId,
        var: VarRef<'log>,
        earlier: Reading<'_>,
    ) -> Option<Option<Seen<'log>>> {
        self.refresh(id, earlier, true)?;
        let node = self.node_of(var).filter(|&node| self.sees_value(id, node));
        Some(node.and_then(|node| self.nodes[node].slot.see(var)))
    }

    /// Begins a question about a pool, whose read is the last of `reads` unless it has been asked about.
    #[inline]
    fn ask(
        &mut self,
        id: ParticipantId,
        pool: VarRef<'_>,
        reads: Reading<'_>,
    ) -> Option<Option<NodeId>> {
        self.refresh(id, reads.before_last(pool), true)?;
        let node = self.node_of(pool);
        // The committed count and the shares must be of one moment.
        (node.is_none() || reads.last().is_none_or(Logged::is_current)).then_some(node)
    }

    /// See [`Broker::share`](stm_core::seam::parts::Broker::share).
    pub(crate) fn share(
        &mut self,
        id: ParticipantId,
        pool: VarRef<'_>,
        reads: Reading<'_>,
        seek: Option<Seek>,
    ) -> Option<i128> {
        let Some(node) = self.ask(id, pool, reads)? else { return Some(0) };
        let mut share: i128 = self.seen_holds(id, node).map(|hold| self.holds[hold].change).sum();
        let Some(seek) = seek.filter(|seek| seek.share > share) else { return Some(share) };
        if (self.offered_to(id, node, seek.is_last_resort) as i128) < seek.share - share {
            return Some(share);
        }
        let mut position = Bookmark::default().group;
        while share < seek.share
            && let Some(hold) = match self.is_explored {
                true => self.pick_offer(id, node),
                false => self.next_offer(id, node, &mut position),
            }
        {
            self.gain_view(id, self.holds[hold].group, Need::ForParts(node), reads)?;
            share += self.holds[hold].change;
        }
        Some(share)
    }

    pub(crate) fn has_room(
        &mut self,
        id: ParticipantId,
        pool: VarRef<'_>,
        reads: Reading<'_>,
    ) -> Option<bool> {
        self.refresh(id, reads, true)?;
        Some(self.node_of(pool).is_none_or(|node| !self.lacks_parts(id, node, 1)))
    }

    /// The next message of the groups that the step sees, which come in the order of its views.
    pub(crate) fn browse_seen(
        &mut self,
        id: ParticipantId,
        pool: VarRef<'_>,
        reads: Reading<'_>,
        cursor: &mut Bookmark,
    ) -> Option<Option<Found>> {
        let Some(node) = self.ask(id, pool, reads)? else { return Some(None) };
        cursor.held_up_to = self.nodes[node].held_up_to;
        let views = &self.participants[id].sight.views;
        loop {
            let position = cursor.group.1 as usize;
            let group = position.checked_sub(1).map_or(self.group_of(id), |at| views[at].group);
            let found =
                self.hold_of(group, node).and_then(|hold| self.next_message(hold, None, cursor));
            if found.is_some() || position == views.len() {
                return Some(found);
            }
            (cursor.group.1, cursor.serial) = (cursor.group.1 + 1, 0);
        }
    }

    /// The next message that another group has on offer.
    pub(crate) fn browse_offered(
        &mut self,
        id: ParticipantId,
        pool: VarRef<'_>,
        reads: Reading<'_>,
        is_last_resort: bool,
        cursor: &mut Bookmark,
    ) -> Option<Option<Found>> {
        let node = self.ask(id, pool, reads)?;
        let Some(node) = node.filter(|&node| self.offered_to(id, node, is_last_resort) > 0) else {
            return Some(None);
        };
        // The hold at the cursor may have further messages, so the search starts just before it.
        let current = cursor.group;
        let mut position = current
            .1
            .checked_sub(1)
            .map_or((current.0.saturating_sub(1), u32::MAX), |at| (current.0, at));
        while let Some(hold) = self.next_offer(id, node, &mut position) {
            if position != current {
                (cursor.group, cursor.serial) = (position, 0);
            }
            if let Some(found) = self.next_message(hold, Some(self.holds[hold].group), cursor) {
                return Some(Some(found));
            }
        }
        Some(None)
    }

    fn next_message(
        &self,
        hold: HoldId,
        giver: Option<GroupId>,
        cursor: &mut Bookmark,
    ) -> Option<Found> {
        let message = self.holds[hold].messages.as_ref()?.given.after(cursor.serial)?.clone();
        cursor.serial = message.serial();
        Some(Found { message, giver: giver.map(|giver| Giver(giver.0)) })
    }

    /// Comes to see the giver of a message, if that is still on offer.
    pub(crate) fn accept(
        &mut self,
        id: ParticipantId,
        pool: VarRef<'_>,
        reads: Reading<'_>,
        found: &Found,
    ) -> Option<()> {
        let (node, giver) = (self.ask(id, pool, reads)??, GroupId(found.giver?.0));
        let hold = self.groups.get(giver).and_then(|_| self.hold_of(giver, node))?;
        self.holds[hold].messages.as_ref()?.given.contains(found.message.serial()).then_some(())?;
        if !self.sees(id, giver) {
            self.is_on_offer(hold, id).then_some(())?;
            return self.gain_view(id, giver, Need::ForParts(node), reads);
        }
        // The guard has read a variable, and so has gained the view already.
        let mut views = self.participants[id].sight.views.iter_mut().rev();
        views
            .find(|view| view.group == giver)
            .into_iter()
            .for_each(|view| view.need = Need::ForParts(node));
        Some(())
    }

    pub(crate) fn has_taken(
        &mut self,
        id: ParticipantId,
        pool: VarRef<'_>,
        reads: Reading<'_>,
        serial: u64,
    ) -> Option<bool> {
        let Some(node) = self.ask(id, pool, reads)? else { return Some(false) };
        let mut mail =
            self.seen_holds(id, node).filter_map(|hold| self.holds[hold].messages.as_ref());
        Some(mail.any(|mail| mail.consumed.contains(serial)))
    }
}
