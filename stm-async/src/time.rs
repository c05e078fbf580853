//! Timeouts and timers, by the system's clock or by that of a paused tokio runtime.

use std::time::Duration;

use stm_atm::Options;
use stm_atm::containers::Timer;
use stm_atm::seam::{self, Timeout, clock};

#[cfg(feature = "tokio")]
use crate::runtime::{Delayed, has_own_clock};

#[cfg(not(feature = "tokio"))]
type Delayed = std::convert::Infallible;

/// Fixes the deadline now, since the transaction may yield before it starts. The result must be
/// kept for as long as that runs.
pub(crate) fn start_timeout(options: &mut Options) -> Option<Delayed> {
    let timeout = seam::timeout(options)?;
    let Timeout::After(delay) = *timeout else { return None };
    #[cfg(feature = "tokio")]
    if !delay.is_zero() && has_own_clock() {
        let token = stm_atm::CancelToken::new();
        *timeout = Timeout::Told(token.clone(), crate::executor::HOST.now().checked_add(delay));
        return Some(Delayed::spawn(delay, async move { token.cancel() }));
    }
    *timeout = Timeout::At(clock::now().checked_add(delay)?);
    None
}

/// [`Timer::after`], by the caller's clock. With the `tokio` feature, inside a runtime whose time has
/// been paused, that is the runtime's. Anywhere else it is the system's.
///
/// ```
/// # use std::time::Duration;
/// # futures::executor::block_on(async {
/// let timer = stm_async::timer(Duration::from_millis(5));
/// stm_async::atomically(|tx| timer.wait(tx)).await?;
/// # Ok::<(), stm_atm::Exception>(()) }).unwrap();
/// ```
pub fn timer(delay: Duration) -> Timer {
    #[cfg(feature = "tokio")]
    if !delay.is_zero() && has_own_clock() {
        let fired = stm_atm::TVar::new(false);
        let fire = crate::atomically(fired.write(true));
        let fire = async { fire.await.expect("a lone write cannot fail") };
        return seam::timer(fired, Delayed::spawn(delay, fire));
    }
    Timer::after(delay)
}
