//! Plain transactions that nobody awaits, such as those that destructors begin.

use std::pin::Pin;
use std::task::{Context, Wake, Waker};

use crate::error::Step;
use crate::options::DEFAULT;
use crate::sync::{Arc, Mutex};
use crate::tx::run::run_plain;
use crate::tx::{Tx, explored};
use crate::wait::{Alarm, clock};

/// A transaction that nobody awaits, until it has ended.
struct Detached(Mutex<Option<Pin<Box<dyn Future<Output = ()> + Send>>>>);

/// Commits `action` now if it need not wait. Otherwise the timer's thread goes on with it whenever it
/// is woken, so that no thread ever blocks on it. Nobody hears what it throws.
pub fn commit_soon(action: impl FnMut(&Tx) -> Step<()> + Send + 'static) {
    let transaction = async move { drop(run_plain(DEFAULT, action).await) };
    Arc::new(Detached(Mutex::new(Some(Box::pin(transaction))))).wake();
}

impl Wake for Detached {
    fn wake(self: Arc<Self>) {
        let waker = Waker::from(Arc::new(Resume(self.clone())));
        let mut cx = Context::from_waker(&waker);
        // Such a transaction takes no turn under a model checker.
        let is_explored = explored::is_on();
        explored::set(false);
        self.0.lock().take_if(|transaction| transaction.as_mut().poll(&mut cx).is_ready());
        explored::set(is_explored);
    }
}

/// Sends a wake-up from any thread to the timer's.
struct Resume(Arc<Detached>);

impl Wake for Resume {
    fn wake(self: Arc<Self>) {
        Alarm::wake_at(clock::now(), self.0.clone().into());
    }
}
