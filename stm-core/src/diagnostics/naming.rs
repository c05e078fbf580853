//! Names for variables that their user does not create one by one.

use std::cell::{Cell, RefCell};
use std::panic::Location;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::sync::{Arc, thread_local};

/// Spares other programs a look at the thread for each new variable.
static IS_USED: AtomicBool = AtomicBool::new(false);

thread_local! {
    static CURRENT: RefCell<Label> = const { RefCell::new(Label(None)) };
    /// How many names have been made up, while that is being done.
    static MADE_UP: Cell<Option<u32>> = const { Cell::new(None) };
}

/// Runs `make`, and gives `name` to every variable that it creates. So a container or a meeting that is
/// made inside shows under that name in snapshots and recorded histories, and so do the variables that
/// the library's own add later. A variable with a name of its own gets both.
///
/// ```
/// # use stm_core::{TVar, containers::Queue, diagnostics::named};
/// let orders: Queue<u32> = named("orders", Queue::unbounded);
/// let total = named("till", || TVar::named("total", 0));
/// assert_eq!(format!("{total:?}"), r#"TVar("till: total")"#);
/// ```
pub fn named<T>(name: impl Into<Arc<str>>, make: impl FnOnce() -> T) -> T {
    IS_USED.store(true, Ordering::Relaxed);
    Label(Some(Arc::new(Label::current().with(name.into())))).apply(make)
}

/// A name for a container or a variable that is made `at` that place, if names are being made up.
fn made_up_name(at: &Location<'_>, is_variable: bool) -> Option<String> {
    let number = MADE_UP.try_with(Cell::get).ok().flatten()? + 1;
    let (path, library) = (Path::new(at.file()), Path::new(file!()).ancestors().nth(2)?);
    let is_container =
        ["containers", "parts"].iter().any(|folder| path.starts_with(library.join(folder)));
    let name = match path.file_stem()?.to_str()? {
        "table" | "entry" | "lookouts" | "watches" | "ends" if is_container => {
            format!("map {number}")
        }
        "tree" if is_container => format!("ordered map {number}"),
        "cursor" if is_container => format!("queue {number}"),
        "messages" if is_container => format!("mailbox {number}"),
        kind if is_container => format!("{} {number}", kind.replace('_', " ")),
        _ if !is_variable => return None,
        // A constructor that is passed as a function has no caller of its own.
        "function" => format!("variable {number}"),
        file => format!("variable {number} of {file}.rs:{}", at.line()),
    };
    MADE_UP.with(|count| count.set(Some(number)));
    Some(name)
}

/// The name that was being given when something was made, for the variables that it adds later.
#[derive(Clone, Default)]
pub struct Label(Option<Arc<Arc<str>>>);

impl Label {
    /// The name that is being given now.
    #[inline]
    #[track_caller]
    pub fn current() -> Self {
        if IS_USED.load(Ordering::Relaxed) { Self::given(false) } else { Self(None) }
    }

    /// The name of a variable that is being made.
    #[inline]
    #[track_caller]
    pub(crate) fn of_variable() -> Option<Arc<str>> {
        if IS_USED.load(Ordering::Relaxed) { Self::given(true).name() } else { None }
    }

    #[cold]
    #[track_caller]
    fn given(is_variable: bool) -> Self {
        let (at, label) =
            (Location::caller(), CURRENT.try_with(|current| current.borrow().clone()));
        let label = label.unwrap_or_default().0;
        Self(label.or_else(|| Some(Arc::new(made_up_name(at, is_variable)?.into()))))
    }

    /// While this is on, what the thread makes without a name is called after its kind or its place in the source.
    pub fn make_up_names(is_on: bool) {
        IS_USED.fetch_or(is_on, Ordering::Relaxed);
        MADE_UP.with(|count| count.set(is_on.then_some(0)));
    }

    #[inline]
    pub(crate) fn name(&self) -> Option<Arc<str>> {
        self.0.as_deref().cloned()
    }

    pub(crate) fn with(&self, name: Arc<str>) -> Arc<str> {
        self.0.as_ref().map_or(name.clone(), |outer| format!("{outer}: {name}").into())
    }

    /// Gives this name while `make` runs.
    #[inline]
    pub fn apply<T>(&self, make: impl FnOnce() -> T) -> T {
        struct Restore(Option<Label>);

        impl Drop for Restore {
            #[inline]
            fn drop(&mut self) {
                self.0.take().map(|outer| CURRENT.try_with(|current| current.replace(outer)));
            }
        }

        let replace = || CURRENT.try_with(|current| current.replace(self.clone())).ok();
        let _restore = Restore(self.0.as_ref().and_then(|_| replace()));
        make()
    }
}
