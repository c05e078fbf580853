//! The cells of the commonest operations, each beside tokio on the same kind of runtime.

use stm_bench::costs::{
    barrier_member, channel_message, loop_call, request_and_reply, semaphore_steps, service_call,
    tokio_barrier_member, tokio_call, two_steps,
};

use super::Catalogue;
use super::Runner::Timed;
use crate::cell::{on_runtime, one_thread, two_workers};
use crate::contenders::OURS;

impl Catalogue {
    pub(super) fn costs(&mut self) {
        self.section = "The cost of open transactions";
        macro_rules! rows {
            ($name:literal, $sizes:expr, [$($runtime:ident),+], $ours:expr, $tokio:expr) => {$(
                let cells = [
                    (OURS, Timed(|job| on_runtime($runtime(), $ours(job)))),
                    ("tokio", Timed(|job| on_runtime($runtime(), $tokio(job)))),
                ];
                let family = format!("cost/{}/{}", $name, stringify!($runtime).replace('_', "-"));
                self.sized(&family, &$sizes, "ns/operation", &cells);
            )+};
        }
        let both = [1, 64];
        rows!("two-steps", [1], [one_thread], two_steps, tokio_call);
        rows!("semaphore", [1], [one_thread], semaphore_steps, tokio_call);
        rows!("service", both, [one_thread, two_workers], service_call::<false>, tokio_call);
        rows!("service-timeout", [1], [one_thread], service_call::<true>, tokio_call);
        rows!("call", both, [one_thread, two_workers], loop_call::<false>, tokio_call);
        rows!("call-timeout", [1], [one_thread], loop_call::<true>, tokio_call);
        rows!("channel", both, [one_thread, two_workers], channel_message, tokio_call);
        rows!("request-reply", [1], [one_thread], request_and_reply, tokio_call);
        rows!("barrier", [100], [one_thread], barrier_member, tokio_barrier_member);
    }
}
