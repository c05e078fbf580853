//! Services and channels on tasks.

use futures::stream::unfold;
use stm_atm::containers::Closed;
use stm_atm::meetings::{Channel, Service};
use stm_atm::open_seam::run_service;
use stm_atm::{Exception, Options};

use crate::executor::{home, spawn_fork};
use crate::stream::polled_in_a_step;
use crate::{TxStream, atomic};

/// Runs a service until its endpoint is closed and the calls under way have ended. Each handler runs
/// on a task, which is started as a fork would be.
///
/// With the `tokio` feature, a caller on the same runtime runs the handler in its own task instead,
/// while under half of the service's limit is in use. That is much faster. Such a handler runs only while
/// the call is polled, and its closing actions run in order with the caller's.
///
/// # Errors
/// As for [`Service::run`].
///
/// # Cancel safety
/// If the future is dropped, the calls under way are undone, and wait for another server.
pub async fn serve(service: Service) -> Result<(), Exception> {
    run_service(Options::new(), service, spawn_fork, home()).await
}

/// [`serve`], with options for each server's transaction. So every call goes to a server.
///
/// # Errors
/// As for [`Service::run_with`].
pub fn serve_with(
    options: &Options,
    service: Service,
) -> impl Future<Output = Result<(), Exception>> + Send + use<> {
    run_service(options.clone(), service, spawn_fork, None)
}

/// The values that are sent on `channel`, each received in a transaction of its own. It ends when the
/// channel is closed.
///
/// # Cancel safety
/// Dropping the future of `next` loses nothing. Dropping the stream after that loses one value, if
/// its sender has committed in between.
///
/// # Panics
/// If it is polled inside a step.
#[doc(alias = "stream")]
pub fn received<T: Clone + Send + Sync + 'static>(channel: &Channel<T>) -> TxStream<'static, T> {
    TxStream::new(unfold(channel.recv(), |receive| async move {
        match atomic(&receive).await {
            Ok(value) => Some((value, receive)),
            Err(exception) if exception.is::<Closed>() => None,
            Err(misuse) => polled_in_a_step(&misuse),
        }
    }))
}
