//! Hands what has been freed to those who queue for it, and wakes those who watch it.

use super::queue::{Kind, Turns};
use super::{Engine, Mode, NodeId, ParticipantId, Rank, State, Wish};

impl Engine {
    #[inline]
    pub(super) fn grant_freed(&mut self) {
        while let Some(node) = self.regrant.pop() {
            self.grant(node);
        }
        if !self.left_lanes.is_empty() {
            self.advance_lanes();
        }
    }

    /// Gives turns to those at the head of the node's queues who can now have what they want.
    #[inline]
    pub(super) fn grant(&mut self, node: NodeId) {
        let Some(crowd) = &self.nodes[node].crowd else { return };
        let (has_claimants, has_takers) = (!crowd.queue.is_empty(), !crowd.takers.is_empty());
        self.pass_over_the_late(node);
        if has_claimants {
            self.grant_claims(node);
        }
        if has_takers {
            self.grant_parts(node, false);
        }
    }

    fn grant_claims(&mut self, node: NodeId) {
        while let Some((_, id)) = self.nodes[node].crowd_mut().queue.first() {
            let is_met = |wish: &Wish| match wish.kind {
                Kind::Claim(mode) => {
                    self.strangers(id, wish.node, mode).next().is_none()
                        && !self.must_give_way(id, wish.node, mode, Some(wish.rank))
                }
                kind => matches!(kind, Kind::Turn(_)),
            };
            if !self.requests(id).all(is_met) {
                // Whoever is in its way now is keeping it waiting.
                return self.put_on_agenda(self.group_of(id));
            }
            for at in 0..self.requests(id).count() {
                let wish = self.participants[id].wishes[at];
                if let Kind::Claim(mode) = wish.kind {
                    let mut turn = Turns::of(self.nodes[wish.node].by_habit(mode));
                    if at == 0 && self.participants[id].wanted_parts > 0 {
                        turn.free = self.parts_to_keep(id, wish);
                    }
                    self.give_turn(id, at, turn);
                    self.regrant.extend((wish.node != node).then_some(wish.node));
                }
            }
        }
    }

    /// The free parts that go with the turn for a claim. An elder who queues for them comes first.
    #[cold]
    fn parts_to_keep(&self, id: ParticipantId, Wish { node, rank, .. }: Wish) -> usize {
        let crowd = self.nodes[node].crowd.as_ref().expect("the wish is registered");
        let mut elders = crowd.takers.iter().take_while(|&entry| entry < (rank, id));
        if elders.any(|(_, elder)| !matches!(self.take_at(elder, node).1, Kind::Await(_))) {
            return 0;
        }
        let free = self.free_parts(node).saturating_sub(crowd.turns.free);
        free.min(self.participants[id].wanted_parts)
    }

    /// Makes the wish at this position a turn, and wakes the participant.
    pub(super) fn give_turn(&mut self, id: ParticipantId, position: usize, turn: Turns) {
        let wish = self.participants[id].wishes[position];
        self.strike(id, wish);
        self.participants[id].wishes[position].kind = Kind::Turn(turn);
        let turns = &mut self.nodes[wish.node].crowd_mut().turns;
        *turns = turns.plus(turn);
        self.wake(id);
        self.put_on_agenda(self.group_of(id));
    }

    /// Wakes the node's watchers that pass the test. True if any does.
    #[inline]
    pub(super) fn wake_watchers_if(
        &mut self,
        node: NodeId,
        test: impl Fn(&Self, ParticipantId) -> bool,
    ) -> bool {
        let (mut next, mut has_any) =
            (self.nodes[node].crowd.as_ref().and_then(|crowd| crowd.watchers.first()), false);
        while let Some(entry @ (_, watcher)) = next {
            if test(self, watcher) {
                has_any = true;
                self.wake(watcher);
            }
            next = self.nodes[node].crowd_mut().watchers.after(entry);
        }
        has_any
    }

    /// Wakes all the node's watchers. With `gives_turns`, writers then wait until those have seen the value,
    /// unless that has lately been in vain. So the eldest of them gets it, and not the quickest.
    #[inline]
    pub(super) fn wake_watchers(&mut self, node: NodeId, gives_turns: bool) {
        let Some(crowd) = self.nodes[node].crowd.as_mut().filter(|crowd| crowd.has_sleepers) else {
            return;
        };
        crowd.has_sleepers = false;
        let mut next = crowd.watchers.first();
        while let Some(entry @ (rank, id)) = next {
            let watcher = &mut self.participants[id];
            if gives_turns
                && watcher.state == State::Parked
                && !watcher.is_queued
                && !Rank(rank).is_demoted()
            {
                let (wakeups, in_vain) = &mut watcher.wakeups;
                *wakeups += 1;
                // Each turn in vain makes it take eight times as many wake-ups to earn the next.
                if wakeups.checked_shr(3 * *in_vain).is_some_and(|earned| earned > 0) {
                    let turn = Turns::of(Mode::READ);
                    watcher.wishes.insert(0, Wish { node, rank, kind: Kind::Turn(turn) });
                    self.pin(node);
                    let turns = &mut self.nodes[node].crowd_mut().turns;
                    *turns = turns.plus(turn);
                }
            }
            self.wake(id);
            next = self.nodes[node].crowd_mut().watchers.after(entry);
        }
    }
}
