//! The engine's thread-locals may be destroyed before a user's.

use std::cell::RefCell;
use std::sync::Arc;
use std::thread;

use stm_core::{TVar, atomically};
use stm_test_support::watched;

/// Runs `make` on a new thread, and drops its result after the engine's thread-locals have gone.
fn drop_at_exit<T: 'static>(make: impl FnOnce() -> T + Send + 'static) {
    thread_local! {
        static KEPT: RefCell<Option<Box<dyn std::any::Any>>> = const { RefCell::new(None) };
    }
    let body = move || {
        // First used, so last destroyed.
        KEPT.set(None);
        atomically(TVar::new(String::new()).write("starts the engine".into())).unwrap();
        KEPT.set(Some(Box::new(make())));
    };
    watched(|| thread::spawn(body).join().unwrap());
}

#[test]
fn a_variable_in_a_thread_local_drops_its_value_when_the_thread_exits() {
    let value = Arc::new(());
    let held = value.clone();
    drop_at_exit(move || TVar::new(held));
    assert_eq!(Arc::strong_count(&value), 1);
}

#[test]
fn a_long_chain_of_variables_is_dropped_at_exit_without_recursion() {
    struct Link(#[allow(dead_code)] Result<TVar<Link>, Arc<()>>);
    let value = Arc::new(());
    let end = Link(Err(value.clone()));
    drop_at_exit(move || (0..100_000).fold(end, |next, _| Link(Ok(TVar::new(next)))));
    assert_eq!(Arc::strong_count(&value), 1);
}

#[test]
fn a_thread_locals_destructor_may_run_a_transaction() {
    struct Farewell(TVar<String>, Arc<()>);
    impl Drop for Farewell {
        fn drop(&mut self) {
            let scratch = TVar::new(None);
            let said = atomically(|tx| {
                tx.write(&scratch, Some(self.1.clone()))?;
                tx.write(&scratch, None)?;
                tx.write(&self.0, "goodbye".into())
            });
            said.unwrap();
        }
    }
    let (message, overwritten) = (TVar::new(String::new()), Arc::new(()));
    let farewell = Farewell(message.clone(), overwritten.clone());
    drop_at_exit(move || farewell);
    assert_eq!((message.get().as_str(), Arc::strong_count(&overwritten)), ("goodbye", 1));
}
