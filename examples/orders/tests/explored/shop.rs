//! What `transactional.rs` is given under the explorer: a store in memory, and the explorer's tasks.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use futures::future::join_all;
use orders::gateway::Gateway;
use orders::order::{Failure, Order};
pub use orders::shop::{Books, History};
use stm_atm::{Cx, Step};
use stm_check::schedules::{MemoryStore, Scene, Task};

pub struct Outside {
    pub db: Database,
    pub gateway: Gateway,
    pub reruns: Arc<AtomicU64>,
}

pub trait Shop {
    fn open(books: Books, history: History, outside: Outside) -> Self;

    async fn place(&self, order: Arc<Order>) -> Result<u64, Failure>;

    async fn close(self) -> anyhow::Result<Books>;
}

/// A statement, as its table and its values.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Row(pub &'static str, pub Vec<String>);

pub struct Database(pub Arc<MemoryStore<Row>>);

pub struct Statement<'a>(&'a Database, Row);

impl Database {
    pub fn statement(&self, sql: &'static str) -> Statement<'_> {
        let table = sql.strip_prefix("INSERT INTO ").and_then(|rest| rest.split(' ').next());
        Statement(self, Row(table.expect("the service only inserts"), Vec::new()))
    }
}

impl Statement<'_> {
    pub fn bind(mut self, value: impl ToString) -> Self {
        self.1.1.push(value.to_string());
        self
    }

    pub fn add_to(self, cx: &Cx) -> Step<()> {
        cx.add_record(&self.0.0, self.1)
    }
}

thread_local! {
    /// That of the schedule under way.
    pub static SCENE: RefCell<Option<Scene>> = const { RefCell::new(None) };
}

pub struct Tasks<T>(Vec<Task<T>>);

impl<T: 'static> Tasks<T> {
    pub fn new() -> Self {
        Self(Vec::new())
    }

    pub fn spawn(&mut self, task: impl Future<Output = T> + 'static) {
        self.0.push(SCENE.with_borrow(|scene| scene.as_ref().expect("it is set").spawn(task)));
    }

    pub async fn join_all(self) -> Vec<T> {
        join_all(self.0).await
    }
}
