//! A transaction that spans memory and two databases, and the check that the three agree.

use stm_atm::{Exception, TVar};
use stm_sql::{Database, Error};

use crate::proxy::{Point, Proxy};
use crate::support::{Site, insert};

pub(crate) struct Bank {
    pub(crate) east: Database,
    pub(crate) west: Database,
}

impl Bank {
    pub(crate) async fn open([east, west]: &[String; 2]) -> Result<Self, Error> {
        let east = Database::open(east, "test").await?;
        Ok(Self { west: east.join(west, "west").await?, east })
    }

    /// Adds the number to both databases and to `memory`.
    pub(crate) async fn transfer(&self, n: i64, memory: &TVar<Vec<i64>>) -> Result<(), Exception> {
        stm_async::atomically(|tx| {
            tx.update(memory, |all| all.push(n))?;
            insert(tx, &self.east, n)?;
            insert(tx, &self.west, n)
        })
        .await
    }
}

/// Two databases behind one proxy.
pub(crate) struct Scene {
    pub(crate) sites: [Site; 2],
    pub(crate) proxy: Proxy,
    pub(crate) proxied: [String; 2],
}

impl Scene {
    pub(crate) async fn new() -> Self {
        let (sites, proxy) =
            ([Site::postgres().await, Site::second_postgres().await], Proxy::default());
        let proxied = [proxy.before(&sites[0].url).await, proxy.before(&sites[1].url).await];
        Self { sites, proxy, proxied }
    }

    pub(crate) async fn open(&self) -> Bank {
        Bank::open(&self.proxied).await.unwrap()
    }

    /// Opens the databases without the proxy, once their last holder's sessions have ended.
    pub(crate) async fn take_over(&self) -> Bank {
        loop {
            match Bank::open(&self.sites.each_ref().map(|site| site.url.clone())).await {
                Err(Error::InUse(_)) => {}
                opened => return opened.unwrap(),
            }
        }
    }

    pub(crate) async fn prepared(&self) -> i64 {
        let sql = "SELECT count(*) FROM pg_prepared_xacts JOIN stm_sql_batches ON gid LIKE '%:' || id || ':%'";
        self.sites[0].column(sql).await[0]
    }

    /// Checks that both databases have the same numbers and that nothing is left prepared, and gives them.
    pub(crate) async fn agreed(&self) -> Vec<i64> {
        let numbers = self.sites[0].numbers().await;
        assert_eq!((&self.sites[1].numbers().await, self.prepared().await), (&numbers, 0));
        numbers
    }
}

/// Checks that a sweep has stopped on both sides of every step of the protocol.
#[track_caller]
pub(crate) fn assert_covers_protocol(points: &[Point]) {
    let steps = [
        "BEGIN",
        "INSERT INTO numbers",
        "SET batch",
        "PREPARE TRANSACTION",
        "COMMIT\0",
        "COMMIT PREPARED",
    ];
    for (step, has_run) in steps.into_iter().flat_map(|step| [(step, false), (step, true)]) {
        assert!(points.iter().any(|point| point.is(step, has_run)), "never stopped at {step}");
    }
}
