//! Keeps a waiting root's footprint in proportion to what it still touches.
//!
//! Each attempt may create variables, and each commit may lead a step to other ones: the next slot
//! of a queue, or another key. A long wait must not collect them, nor keep alive what they refer to.

use rustc_hash::FxHashSet;
use stm_core::seam::VarId;

use super::state::{RootId, State, Usage, Wait};

/// The fewest additions to a footprint between two prunings.
const SLACK: usize = 16;

impl State {
    /// Does nothing until enough variables have been added to pay for it.
    pub(super) fn prune_footprint(&mut self, id: RootId) {
        let root = &self.roots[id];
        if root.footprint.len() <= root.pruned_size + root.lasting + root.parts.len() + SLACK {
            return;
        }
        let (group, older, in_steps) = (root.group, root.pruned_size, self.in_steps_of(id));
        // To forget a variable that can still change is to lose the evidence. So that takes a commit
        // since the last time, or a hopeless domain would never come to rest.
        let is_news = |&var: &VarId| self.entries[var].changed_at > root.evidence.lapsed_at;
        let may_forget = root.footprint.keys().any(is_news);
        let (now, mut lasting) = (self.tick(), 0);
        let footprint: Vec<_> = self.roots[id].footprint.drain().collect();
        for (at, (var, usage)) in footprint.into_iter().enumerate() {
            let (entry, root) = (&self.entries[var], &mut self.roots[id]);
            let is_in_use = entry.holder == Some(group) || in_steps.contains(&var);
            let is_orphan = entry.slot.is_orphan();
            if is_in_use || !is_orphan && (usage.is_recent || !may_forget) {
                root.footprint.add(var, Usage { is_recent: false, ..usage });
                lasting += usize::from(at < older);
                continue;
            }
            let lapsed_at = if is_orphan { entry.changed_at } else { now };
            root.evidence.lapsed_at = root.evidence.lapsed_at.max(lapsed_at);
            // Another's value must not wait in this attempt's backlog: it may refer to all later ones.
            if entry.changed_at > 0 {
                entry.slot.linger();
            }
            self.unlink(var, usage.written);
        }
        let root = &mut self.roots[id];
        (root.pruned_size, root.lasting) = (root.footprint.len(), lasting);
        if root.evidence.lapsed_at == now {
            self.progress.want_search();
        }
    }

    /// What the root's participants are reading, waiting on or invited to.
    fn in_steps_of(&self, id: RootId) -> FxHashSet<VarId> {
        let mut vars = FxHashSet::default();
        for part in &self.roots[id].parts {
            vars.extend(part.run.reads.iter().map(|read| read.var));
            vars.extend(part.invited.map(|(var, _)| var));
            match &part.wait {
                Wait::Blocked { watches, .. } => vars.extend(watches.iter().map(|&(var, _)| var)),
                Wait::Queued { var, .. } => vars.extend([*var]),
                _ => {}
            }
        }
        vars
    }
}
