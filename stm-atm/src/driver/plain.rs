//! Runs a plain transaction as a root with one step.

use std::task::{Context, Poll, ready};

use stm_core::Exception;
use stm_core::seam::{self, Adopted, Adopter, Body, Limits, Profile};

use super::session::{Session, Work};
use super::{Actor, Stepper};

/// The open engine, as plain transactions see it.
struct OpenEngine;

#[inline]
pub(crate) fn install() {
    seam::install(&OpenEngine);
}

impl Adopter for OpenEngine {
    fn adopt(&self, profile: Profile) -> Box<dyn Adopted> {
        Box::new(Waiting { session: Session::new(profile), stepper: Stepper::default() })
    }
}

struct Waiting {
    session: Session,
    stepper: Stepper,
}

impl Adopted for Waiting {
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        body: &mut dyn Body,
        limits: Option<&mut Limits>,
    ) -> Poll<Result<(), Exception>> {
        self.session.poll(cx, &mut OneStep { stepper: &mut self.stepper, body }, limits)
    }
}

struct OneStep<'a> {
    stepper: &'a mut Stepper,
    body: &'a mut dyn Body,
}

impl Work for OneStep<'_> {
    fn poll(&mut self, cx: &mut Context<'_>, root: &Actor) -> Poll<Result<(), Exception>> {
        ready!(root.perform(|| self.stepper.poll(cx, root, self.body, None)));
        Poll::Ready(self.body.take_exception().map_or(Ok(()), Err))
    }

    fn discard(&mut self) {
        *self.stepper = Stepper::default();
        self.body.discard();
    }
}
