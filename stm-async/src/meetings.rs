//! Services and channels on tasks.

use futures::stream::unfold;
use stm_atm::containers::Closed;
use stm_atm::meetings::{Channel, Service};
use stm_atm::open_seam::run_service;
use stm_atm::{Exception, Options};

use crate::executor::{HOST, venue};
use crate::stream::polled_in_a_step;
use crate::{TxStream, atomic};

/// Runs a service until its endpoint is closed and the transactions that have called it have ended.
///
/// Each handler is polled by its call, and so sees its caller's task-locals. With the `tokio` feature it
/// runs in the context of the runtime that polls this future, whatever thread or runtime its caller is on.
/// A handler that blocks therefore blocks its caller.
///
/// # Errors
/// As for [`Service::run`].
///
/// # Cancel safety
/// If the future is dropped, the calls under way are undone, and wait for another service.
pub async fn serve(service: Service) -> Result<(), Exception> {
    serve_with(&Options::new(), service).await
}

/// [`serve`], with options for its wait. A handler runs under those of its caller.
///
/// # Errors
/// As for [`Service::run_with`].
pub fn serve_with(
    options: &Options,
    service: Service,
) -> impl Future<Output = Result<(), Exception>> + Send + use<> {
    let options = options.clone();
    async move { run_service(options, service, HOST, venue()).await }
}

/// The values that are sent on `channel`, each received in a transaction of its own. It ends when the
/// channel is closed.
///
/// # Cancel safety
/// Dropping the future of `next` loses nothing. Nor does dropping the stream, unless `T` is `()`, or the
/// sender's transaction has a result of its own or resources: see [`atomic`].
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
