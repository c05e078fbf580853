//! One ledger, its scheduler, and the handles of its participants.
//!
//! It decides nothing. It makes each change to the ledger, tells the scheduler and the handles of
//! it, and carries out the scheduler's commands.
//!
//! # Invariant
//! A participant's handle is here exactly while it is in the ledger, and is dead from the operation
//! that rolls it back. So no attempt can see or deliver anything that contradicts its own steps.

use std::mem;
use std::ops::Range;

use stm_core::diagnostics::Cause;
use stm_core::seam::parts::{Answer, Pool, Question, Source};
use stm_core::seam::sync::{Arc, Instant};
use stm_core::seam::tape::Fate;
use stm_core::seam::{
    self, Attempt, Ending, GiveWay, Guarded, Reservation, Seen, Ticket, VarRef, clock,
};
use stm_core::{Exception, Misuse};

use super::effects::{Effect, Effects};
use super::explore::Turns;
use super::lone::Lone;
use crate::engine::handle::{ParticipantHandle, Verdict};
use crate::engine::ledger::{Branch, Closing, Dealing, Elsewhere, Ended, Ledger};
use crate::engine::schedule::{Command, Event, Moment, Reason, Ruling, Scheduler};
use crate::engine::seal::{Outcome, Seal};
use crate::engine::table::{Column, GroupId, LocationId, ParticipantId, TransactionId};

/// What a participant does after a run of its step.
pub(crate) enum Next {
    /// The step counts. Go on.
    Done,
    /// What it read has changed. Run it again.
    Conflict,
    /// Run it again, once not parked, unless dead by then.
    Again,
    GiveWay(GiveWay),
}

#[derive(Default)]
pub(super) struct Machine {
    pub(super) ledger: Ledger,
    pub(super) scheduler: Scheduler,
    /// Stands in for the scheduler, if a model checker has the domain.
    pub(super) turns: Option<Box<Turns>>,
    rows: Column<ParticipantId, Row>,
    effects: Effects,
    /// Read once while the lock is held, and only if the scheduler has something to hear.
    now: Option<Instant>,
    /// Transactions that have ended since the domain was last looked at for a division.
    pub(super) endings: usize,
    /// Whether any of its transactions has had a monitor since it was last empty.
    pub(super) is_watched: bool,
}

#[derive(Default)]
struct Row {
    handle: Option<Arc<ParticipantHandle>>,
    reservation: Option<Reservation>,
}

impl Machine {
    pub(super) fn new(number: u32) -> Self {
        Self { ledger: Ledger::new(number), ..Self::default() }
    }

    pub(super) fn handle(&self, id: ParticipantId) -> &Arc<ParticipantHandle> {
        self.rows[id].handle.as_ref().expect("it is in the ledger")
    }

    pub(super) fn handle_if_any(&self, id: ParticipantId) -> Option<&Arc<ParticipantHandle>> {
        self.rows[id].handle.as_ref()
    }

    pub(super) fn consult<R>(&mut self, ask: impl FnOnce(&mut Scheduler, Moment<'_>) -> R) -> R {
        let now = *self.now.get_or_insert_with(clock::now);
        ask(&mut self.scheduler, Moment { ledger: &self.ledger, now })
    }

    fn tell(&mut self, event: Event<'_>) {
        self.ledger.check_in_tests();
        if self.turns.is_some() {
            return self.note_on_stage(event);
        }
        self.consult(|scheduler, at| scheduler.note(at, event));
    }

    fn tell_of_links(&mut self) {
        self.ledger.check_in_tests();
        self.ledger.take_new_locations().for_each(|id| self.scheduler.add_location(id));
    }

    fn add_row(&mut self, id: ParticipantId, handle: Arc<ParticipantHandle>) {
        handle.set_id(id);
        self.is_watched |= handle.transaction.probe.is_some();
        self.rows.set(id, Row { handle: Some(handle), reservation: None });
    }

    fn report(&mut self, id: ParticipantId, event: seam::Event) {
        if self.handle(id).transaction.probe.is_some() {
            self.effects.list.push(Effect::Note(self.handle(id).clone(), event));
        }
    }

    pub(super) fn on_alarm(&mut self) {
        self.consult(Scheduler::on_alarm).into_iter().for_each(|command| self.obey(command));
    }

    /// Does whatever needs no participant, and gives what must wait until the lock is released. `None`
    /// if the scheduler has heard nothing, so that nothing has changed.
    pub(super) fn settle(&mut self) -> Option<Effects> {
        self.now?;
        while let Some(command) = self.consult(Scheduler::next_command) {
            self.obey(command);
        }
        self.now = None;
        self.effects.sleepers = self.ledger.take_sleepers();
        Some(mem::take(&mut self.effects))
    }

    fn obey_decided(&mut self) {
        while let Some(command) = self.scheduler.take_command() {
            self.obey(command);
        }
    }

    pub(super) fn obey(&mut self, command: Command) {
        match command {
            Command::Wake(id) => {
                if let Some(handle) = self.rows[id].handle.as_ref().filter(|one| one.is_parked()) {
                    handle.set_parked(false);
                    self.effects.list.push(Effect::Wake(handle.clone()));
                    self.report_wait(id);
                }
            }
            Command::Park(id) => {
                self.rows[id].handle.as_ref().inspect(|handle| handle.set_parked(true));
                self.report_wait(id);
                self.release_reservation(id);
            }
            Command::Close(group) => {
                self.ledger
                    .close(group)
                    .into_iter()
                    .for_each(|root| self.tell(Event::Resumed(root)));
            }
            Command::Seal(group) => self.seal(group),
            Command::RefuseDeciders(id) => {
                self.blame(id, Verdict::Failed(Exception::Misuse(Misuse::TwoDeciders)));
            }
            Command::Commit(group, fate) => {
                let mut ended = self.ledger.commit(group, fate).expect("all have returned");
                let (evicted, changed) = (mem::take(&mut ended.evicted), ended.pools.clone());
                self.committed(ended);
                self.evicted(evicted, &changed);
            }
            Command::RollBack(group, reason) => {
                let mut ended = self.ledger.roll_back(group);
                self.explain(&ended, reason);
                self.renew_handles(&mut ended);
                self.tell(Event::RolledBack(&ended));
            }
            Command::Reserve(id, locations) => {
                let ticket = self.handle(id).transaction.profile.ticket;
                let reservation =
                    self.rows[id].reservation.get_or_insert_with(|| Reservation::new(ticket));
                locations.into_iter().for_each(|one| self.ledger[one].slot.reserve(reservation));
            }
            Command::Forget(id, locations) => self.ledger.forget(id, &locations),
            Command::CountSearch(id) => self.report(self.ledger[id].root(), seam::Event::Search),
        }
    }

    fn release_reservation(&mut self, id: ParticipantId) {
        self.effects.list.extend(self.rows[id].reservation.take().map(Effect::Release));
    }

    fn dismiss(&mut self, id: ParticipantId) {
        if self.is_watched && self.handle(id).is_parked() {
            self.handle(id).transaction.probe.iter().for_each(|probe| probe.note_wait(None));
        }
        self.release_reservation(id);
        self.effects.list.extend(self.rows[id].handle.take().map(Effect::Dismiss));
    }

    fn committed(&mut self, mut ended: Ended) {
        self.tell(Event::Committed(&ended));
        for attempt in &mut ended.attempts {
            self.end(attempt.participants[0], Verdict::Committed, mem::take(&mut attempt.hooks));
            attempt.participants.iter().for_each(|&id| self.dismiss(id));
        }
    }

    fn seal(&mut self, id: GroupId) {
        let held = self.ledger.seal(id).expect("all have returned");
        let members = self.ledger[id].members.iter().map(|&member| &self.ledger[member]);
        let roots = members.clone().filter(|member| member.has_resources).count();
        let seal = Seal::new(roots, self.ledger.deciders(id) > 0, held);
        members.for_each(|member| {
            self.handle(member.root()).transaction.leave_duty(Some(seal.clone()))
        });
        self.tell(Event::Sealed(id));
    }

    /// Ends the transaction's sealed group.
    pub(super) fn unseal(&mut self, id: TransactionId, seal: &Arc<Seal>, outcome: Outcome) {
        let group = self.ledger[id].group;
        self.ledger.unseal(group);
        match outcome {
            Outcome::Agreed => {
                seal.precede_others();
                self.obey(Command::Commit(group, Fate::Committed));
            }
            Outcome::Refused(verdict) => self.blame(id, verdict),
            Outcome::Abandoned => self.abort(id, Verdict::Failed(Exception::Cancelled)),
        }
    }

    pub(super) fn is_sealed(&self, id: TransactionId) -> bool {
        self.ledger[self.ledger[id].group].is_sealed
    }

    /// The groups held some of what a commit has `written`.
    pub(super) fn evicted(&mut self, groups: Vec<Ended>, written: &[LocationId]) {
        for mut ended in groups {
            let at = written
                .iter()
                .copied()
                .find(|one| ended.claims.contains(one) || ended.pools.contains(one));
            self.explain(&ended, Reason { cause: Cause::Overwritten, by: None, at });
            self.renew_handles(&mut ended);
            self.tell(Event::Evicted(&ended));
        }
    }

    fn end(&mut self, root: ParticipantId, verdict: Verdict, hooks: Vec<seam::Hook>) {
        let transaction = &self.handle(root).transaction;
        transaction.probe.as_ref().inspect(|probe| probe.set_asleep(false));
        transaction.end(verdict, hooks);
        self.endings += 1;
    }

    fn renew_handles(&mut self, ended: &mut Ended) {
        for attempt in &mut ended.attempts {
            let (root, transaction) =
                (attempt.participants[0], self.handle(attempt.participants[0]).transaction.clone());
            transaction.undo_hooks(mem::take(&mut attempt.hooks));
            if attempt.had_resources {
                transaction.leave_duty(None);
            }
            for &id in &attempt.participants {
                self.handle(id).kill();
                self.dismiss(id);
            }
            self.add_row(root, ParticipantHandle::new(transaction, true));
        }
    }

    pub(super) fn begin(&mut self, root: Arc<ParticipantHandle>) -> TransactionId {
        let transaction = &root.transaction;
        let profile = transaction.profile.clone();
        let id = self.ledger.begin(profile.is_alone, transaction.track().cloned());
        transaction.move_to(self.ledger.domain(), id);
        self.add_row(self.ledger[id].root(), root);
        self.tell(Event::Began(id, profile));
        id
    }

    pub(super) fn inflate(&mut self, root: Arc<ParticipantHandle>, lone: &mut Lone) {
        let id = self.begin(root);
        let published = self.ledger.catch_up(id, lone.links.drain(..), mem::take(&mut lone.hooks));
        self.tell_of_links();
        if !published.claimed.is_empty() {
            self.tell(Event::Published(self.ledger[id].root(), &published));
        }
    }

    pub(super) fn fork(&mut self, parent: ParticipantId) -> Arc<ParticipantHandle> {
        let (child, handle) = (self.ledger.fork(parent), self.handle(parent).new_fork());
        self.add_row(child, handle.clone());
        self.tell(Event::Forked { parent, child });
        handle
    }

    pub(super) fn read<'log>(
        &mut self,
        id: ParticipantId,
        variable: VarRef<'log>,
        (branch, previewed): (Branch, Option<Source>),
    ) -> Result<Option<Seen<'log>>, Elsewhere> {
        if previewed.is_some_and(|source| !self.ledger.look_at(id, source)) {
            return Ok(None);
        }
        let location = self.ledger.link(self.ledger[id].transaction, variable)?;
        let seen =
            self.ledger.read(id, location.expect("a reader borrows a handle"), variable, branch);
        self.tell_of_links();
        Ok(seen)
    }

    pub(super) fn ask(
        &mut self,
        id: ParticipantId,
        (pool, question): (&Pool, &mut Question<'_>),
        (branch, previewed): (Branch, Option<Source>),
        has_fallback: bool,
    ) -> Result<Option<Answer>, Elsewhere> {
        if previewed.is_some_and(|source| !self.ledger.look_at(id, source)) {
            return Ok(None);
        }
        let location = self.ledger.link_pool(self.ledger[id].transaction, pool)?;
        self.tell_of_links();
        let dealing = Dealing::new(location, branch, has_fallback);
        if self.turns.is_some() {
            return Ok(self.ask_on_stage(id, dealing, question));
        }
        let offers = self.scheduler.offers_to(&self.ledger, id, location);
        Ok(self.ledger.ask(id, dealing, question, &offers))
    }

    /// `age` decides whose reservations the step must respect.
    pub(super) fn conclude(
        &mut self,
        id: ParticipantId,
        (ending, unready): (Ending, &[Range<Branch>]),
        attempt: &mut Attempt,
        age: Ticket,
    ) -> Result<Next, Elsewhere> {
        let passed = matches!(ending, Ending::Returned | Ending::Threw);
        if ending == Ending::Conflicted || self.ledger[id].step.is_invalid {
            self.ledger.run_again(id, self.handle(id).transaction.profile.is_plain);
            return Ok(Next::Conflict);
        } else if passed {
            if !unready.is_empty() {
                self.ledger.excuse(id, unready);
            }
            let linked = self.ledger.link_writes(id, attempt);
            self.tell_of_links();
            linked?;
            if let Some(wait) = self.reserved_against(id, age) {
                self.ledger.end_step(id);
                return Ok(Next::GiveWay(wait));
            }
        }
        if self.turns.is_some() {
            return Ok(self.conclude_on_stage(id, (passed, !unready.is_empty()), attempt));
        }
        match self.consult(|scheduler, at| scheduler.rule(at, id, passed)) {
            Ruling::Publish => return Ok(self.publish(id, attempt)),
            Ruling::Widen(groups) => {
                self.ledger.widen(id, groups, self.handle(id).transaction.profile.is_plain)
            }
            Ruling::Wait => drop(self.ledger.end_step(id)),
            Ruling::Depart => {
                self.obey_decided();
                let reservation = self.rows[id].reservation.take();
                self.abort(self.ledger[id].transaction, Verdict::Departed(reservation));
            }
        }
        Ok(Next::Again)
    }

    fn reserved_against(&self, id: ParticipantId, age: Ticket) -> Option<GiveWay> {
        let (step, profile) = (&self.ledger[id].step, &self.handle(id).transaction.profile);
        let age = if self.rows[id].reservation.is_some() { profile.ticket } else { age };
        // A plain step that passes by itself meets reservations when it commits, like any other.
        if profile.is_plain && step.also_sees.is_empty() {
            return None;
        }
        let pools = step.needs.iter().map(|need| &need.location);
        let mut touched = step.counted_reads.iter().chain(&step.writes).chain(pools);
        touched.find_map(|&one| self.ledger[one].slot.reserved_against(age))
    }

    fn publish(&mut self, id: ParticipantId, attempt: &mut Attempt) -> Next {
        self.obey_decided();
        // A rollback that made way for it has leaked a variable that it read.
        if self.ledger[id].step.is_invalid {
            self.ledger.end_step(id);
            return Next::Conflict;
        }
        let published = self.ledger.publish(id, attempt).expect("the ruling is sound");
        published.merges.iter().for_each(|_| self.report(id, seam::Event::Merge));
        if !published.merges.is_empty() {
            let members = self.ledger[self.ledger.group_of(id)].members.len();
            self.handle(id).transaction.probe.iter().for_each(|probe| probe.note_group(members));
        }
        self.release_reservation(id);
        self.tell(Event::Published(id, &published));
        Next::Done
    }

    pub(super) fn abandon_step(&mut self, id: ParticipantId) {
        self.ledger.end_step(id);
        self.release_reservation(id);
        self.tell(Event::Abandoned(id));
    }

    /// Gives the closing actions that it must run first, if any.
    pub(super) fn finish(&mut self, id: ParticipantId) -> Vec<Closing> {
        let closings = self.ledger.finish(id);
        if closings.is_empty() && !self.is_sealed(self.ledger[id].transaction) {
            self.tell(Event::Returned(id));
        }
        closings
    }

    /// Undoes the transaction's group, whose members start again.
    pub(super) fn roll_back(&mut self, id: TransactionId, cause: Cause) {
        self.obey_decided();
        let by = (cause != Cause::Recalled).then_some(id);
        self.obey(Command::RollBack(self.ledger[id].group, Reason { cause, by, at: None }));
        self.obey_decided();
    }

    /// Aborts whoever answers for the transaction's resources.
    fn blame(&mut self, id: TransactionId, verdict: Verdict) {
        self.abort(self.handle(self.ledger[id].root()).principal().id(), verdict);
    }

    /// Undoes the transaction's group. It gets `verdict`, and the others start again.
    pub(super) fn abort(&mut self, id: TransactionId, verdict: Verdict) {
        let cause = match verdict {
            Verdict::Failed(Exception::TimedOut | Exception::Cancelled) => Cause::PartnerLeft,
            _ => Cause::PartnerFailed,
        };
        self.roll_back(id, cause);
        self.tell(Event::Leaving(id));
        let root = self.ledger[id].root();
        self.ledger.remove(id);
        self.end(root, verdict, Vec::new());
        self.dismiss(root);
    }

    /// Commits a plain transaction that is not in the ledger, unless it `gives_way`, at that age, and must.
    pub(super) fn commit_plain(
        &mut self,
        attempt: &mut Attempt,
        gives_way: Option<Ticket>,
    ) -> Result<(), Guarded> {
        let written = self.ledger.written_by(attempt);
        let now = *self.now.get_or_insert_with(clock::now);
        let (ledger, scheduler) = (&self.ledger, &self.scheduler);
        let is_stuck = |group| scheduler.is_stuck(ledger, group);
        let must_wait = |id, age| {
            !ledger.displaced_by(id, attempt, is_stuck).into_iter().all(is_stuck)
                || scheduler.holds_back_taker(id, age, now) && ledger.is_drawn_on(id, attempt)
        };
        if gives_way.is_some_and(|age| written.iter().any(|&id| must_wait(id, age))) {
            return Err(Guarded::Claimed);
        }
        let evicted =
            self.ledger.commit_plain(attempt, |ledger, group| scheduler.is_stuck(ledger, group))?;
        self.evicted(evicted, &written);
        self.tell(Event::Overwritten(&written));
        Ok(())
    }

    /// Moves whole components of the ledger to another machine.
    pub(super) fn transfer(&mut self, ids: &[TransactionId], to: &mut Self) {
        self.obey_decided();
        self.consult(Scheduler::give_up_trials);
        self.obey_decided();
        let new = self.ledger.transfer(ids, &mut to.ledger);
        for (&old, &id) in &new.participants {
            self.release_reservation(old);
            let handle = self.rows[old].handle.take().expect("it was in the ledger");
            handle.transaction.probe.as_ref().inspect(|probe| probe.set_asleep(false));
            handle.transaction.move_to(to.ledger.domain(), to.ledger[id].transaction);
            to.add_row(id, handle);
        }
        [&mut self.ledger, &mut to.ledger].into_iter().for_each(Ledger::check_in_tests);
        to.consult(|scheduler, at| scheduler.adopt(at, &mut self.scheduler, &new));
    }
}
