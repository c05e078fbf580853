//! More callers than a service can bear, each with a timeout.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use stm_atm::containers::Counter;
use stm_atm::meetings::Endpoint;
use stm_atm::{Exception, Options};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::in_time;
use crate::cell::{Checked, Job, ensure_eq, join_all};

const LIMIT: u32 = 8;
const HANDLER: Duration = Duration::from_millis(20);
const TIMEOUT: Duration = Duration::from_millis(500);
/// Long enough for the queue to grow to the timeout.
const WARM_UP: Duration = Duration::from_millis(1500);
const WINDOW: Duration = Duration::from_millis(1500);

pub trait Limited: Send + Sync + 'static {
    /// Its count of handled calls starts at `count`.
    fn start(count: i64) -> Self;

    /// Whether the call was answered in time.
    fn call(&self) -> impl Future<Output = Checked<bool>> + Send;

    fn count(&self) -> Checked<i64>;
}

pub struct ByService(Endpoint<(), ()>, Counter);

impl Limited for ByService {
    fn start(count: i64) -> Self {
        let (endpoint, count) = (Endpoint::new(), Counter::new(count));
        let handled = count.clone();
        tokio::spawn(stm_async::serve(endpoint.service(LIMIT as usize, async move |cx, ()| {
            sleep(HANDLER).await;
            cx.isolated(|tx| handled.add(tx, 1)).await
        })));
        Self(endpoint, count)
    }

    async fn call(&self) -> Checked<bool> {
        match stm_async::atomic_with(&Options::new().timeout(TIMEOUT), self.0.call(())).await {
            Ok(()) => Ok(true),
            Err(Exception::TimedOut) => Ok(false),
            Err(other) => Err(other.to_string()),
        }
    }

    fn count(&self) -> Checked<i64> {
        stm_atm::atomically(|tx| self.1.get(tx)).map_err(|error| error.to_string())
    }
}

pub struct BySemaphore(Semaphore, AtomicI64);

impl Limited for BySemaphore {
    fn start(count: i64) -> Self {
        Self(Semaphore::new(LIMIT as usize), AtomicI64::new(count))
    }

    async fn call(&self) -> Checked<bool> {
        let handle = async {
            let _permit = self.0.acquire().await;
            sleep(HANDLER).await;
            self.1.fetch_add(1, Relaxed);
        };
        Ok(timeout(TIMEOUT, handle).await.is_ok())
    }

    fn count(&self) -> Checked<i64> {
        Ok(self.1.load(Relaxed))
    }
}

/// The calls that are answered in time, in percent of the service's capacity. Calls arrive evenly, at
/// `job.size` times that. Tokio's sleeps overshoot, so about 95 is the most that there can be.
pub fn goodput<S: Limited>(job: Job) -> Checked<f64> {
    in_time(async move {
        let (service, start) = (Arc::new(S::start(job.fault as i64)), Instant::now());
        let window = start + WARM_UP..start + WARM_UP + WINDOW;
        let gap = HANDLER / LIMIT / job.size as u32;
        let mut callers = Vec::new();
        for arrival in (0..).map(|n| start + gap * n).take_while(|&at| at < window.end) {
            sleep_until(arrival).await;
            let service = service.clone();
            callers.push(tokio::spawn(async move { Ok(service.call().await?.then(Instant::now)) }));
        }
        let ends = join_all(callers).await.into_iter().collect::<Checked<Vec<_>>>()?;
        let answers = || ends.iter().flatten();
        ensure_eq("the count of handled calls", service.count()?, answers().count() as i64)?;
        let capacity = f64::from(LIMIT) * WINDOW.div_duration_f64(HANDLER);
        Ok(100.0 * answers().filter(|&at| window.contains(at)).count() as f64 / capacity)
    })
}
