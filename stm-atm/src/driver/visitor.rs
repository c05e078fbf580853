//! Runs a plain transaction as a root with one step, while it retries on committed state.

use std::task::{Context, Poll, ready};

use stm_core::seam::sync::Arc;
use stm_core::seam::{Body, Departure, Guest, Limits, Probe, Ticket};
use stm_core::{Exception, Options};

use super::session::{Session, Work};
use super::{Stepper, as_participant, spawn_on_pool};
use crate::engine::{Agent, Kind, Seat};

pub(crate) struct Visitor {
    session: Session,
    stepper: Option<Stepper>,
}

impl Visitor {
    pub(crate) fn new(options: &Options, ticket: Ticket, probe: Option<Probe>) -> Self {
        let seat = Seat::new(ticket, Kind::Plain, options, spawn_on_pool, probe);
        Self { session: Session::new(seat), stepper: None }
    }
}

impl Guest for Visitor {
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        body: &mut dyn Body,
        limits: Option<&mut Limits>,
    ) -> Poll<Result<Departure, Exception>> {
        self.session.poll(cx, &mut OneStep { stepper: &mut self.stepper, body }, limits)
    }
}

struct OneStep<'a> {
    stepper: &'a mut Option<Stepper>,
    body: &'a mut dyn Body,
}

impl Work for OneStep<'_> {
    fn poll(&mut self, cx: &mut Context<'_>, agent: &Arc<Agent>) -> Poll<Result<(), Exception>> {
        let stepper = self.stepper.get_or_insert_with(|| Stepper::new(agent.clone()));
        ready!(as_participant(agent, || stepper.poll(cx, self.body)));
        Poll::Ready(self.body.take_exception().map_or(Ok(()), Err))
    }

    fn discard(&mut self) {
        *self.stepper = None;
        self.body.discard();
    }
}
