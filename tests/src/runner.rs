//! One way to write a call, for both the blocking and the async runners.

use stm_atm::{Atm, Itm, Options, isolated};

use crate::stage::Outcome;

/// How an isolated action is run as a whole transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Language {
    /// By `atomically`.
    Plain,
    /// As the only step of an `atomic`.
    Open,
}

impl Language {
    /// Both of them.
    pub const BOTH: [Self; 2] = [Self::Plain, Self::Open];
}

/// Runs transactions as suits the job's host. On a thread, its futures block and are ready at once.
#[derive(Clone, Debug)]
pub struct Runner {
    pub(crate) blocks: bool,
    pub(crate) options: Options,
}

impl Runner {
    /// The same runner with other options.
    pub fn with(&self, change: impl FnOnce(Options) -> Options) -> Self {
        Self { blocks: self.blocks, options: change(self.options.clone()) }
    }

    /// The same runner with the default options, and so with no monitor.
    pub fn unwatched(&self) -> Self {
        self.with(|_| Options::new())
    }

    /// Runs an open transaction.
    pub async fn open<T: Send>(&self, action: Atm<'_, T>) -> Outcome<T> {
        if self.blocks {
            return stm_atm::atomic_with(&self.options, action);
        }
        stm_async::atomic_with(&self.options, action).await
    }

    /// Runs a plain transaction.
    pub async fn plain<T: Send>(&self, action: impl Itm<T>) -> Outcome<T> {
        if self.blocks {
            return stm_atm::atomically_with(&self.options, action);
        }
        stm_async::atomically_with(&self.options, action).await
    }

    /// Runs a transaction of one step.
    pub async fn step<T: Send>(&self, language: Language, action: impl Itm<T>) -> Outcome<T> {
        match language {
            Language::Plain => self.plain(action).await,
            Language::Open => self.open(isolated(action)).await,
        }
    }
}
