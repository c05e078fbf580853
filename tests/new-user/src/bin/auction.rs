//! An auction house on tokio: a sale takes the money and the lot, or neither.

use std::time::Duration;

use futures::StreamExt;
use stm_async::ParcelQueueExt;
use stm_atm::containers::{Broadcast, Queue, TMap};
use stm_atm::meetings::{self, Barrier, Channel, Select};
use stm_atm::{Atm, Exception, Options, TVar, atm, isolated};
use tokio::sync::oneshot;

#[derive(Debug, thiserror::Error)]
#[error("{0} cannot pay")]
struct Broke(String);

#[derive(Clone)]
struct House {
    bids: Channel<(String, u32)>,
    purses: TMap<String, u32>,
    takings: TVar<u32>,
    news: Broadcast<String>,
}

impl House {
    async fn bid(&self, name: &str, price: u32) -> Result<(), Exception> {
        stm_async::atomic(Atm::new(async |cx| {
            cx.run(self.bids.send((name.to_owned(), price))).await?;
            cx.isolated(|tx| {
                let purse = self.purses.get(tx, name)?.unwrap_or(0);
                let left = purse.checked_sub(price).ok_or_else(|| Broke(name.to_owned()))?;
                self.purses.insert(tx, name.to_owned(), left)?;
                Ok(())
            })
            .await
        }))
        .await
    }

    async fn sell(self, lot: String, reserve: u32) -> Result<String, Exception> {
        stm_async::atomic(Atm::new(async |cx| {
            let (name, price) = cx.run(self.bids.recv_if(|bid| bid.1 >= reserve)).await?;
            cx.isolated(|tx| {
                tx.modify(&self.takings, |sum| sum + price)?;
                self.news.push(tx, format!("{lot} to {name}"))
            })
            .await?;
            Ok(name)
        }))
        .await
    }
}

struct Valuation(String, oneshot::Sender<usize>);

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let house = House {
        bids: Channel::new(),
        purses: TMap::new(),
        takings: TVar::new(0),
        news: Broadcast::new(),
    };
    let news = stm_async::atomically(|tx| {
        house.purses.insert(tx, "ann".into(), 50)?;
        house.purses.insert(tx, "bob".into(), 500)?;
        house.news.subscribe(tx)
    })
    .await?;
    let mut takings = stm_async::watch(&house.takings);
    assert_eq!(takings.next().await, Some(0));

    let sale = tokio::spawn(house.clone().sell("vase".into(), 100));
    let error = house.bid("ann", 120).await.unwrap_err();
    assert_eq!(error.downcast_ref::<Broke>().unwrap().0, "ann");
    let bidder = house.clone();
    tokio::spawn(async move { bidder.bid("bob", 110).await }).await??;
    assert_eq!(sale.await??, "bob");
    assert_eq!(takings.next().await, Some(110));
    assert_eq!(stm_async::atomically(|tx| news.pop(tx)).await?, "vase to bob");

    let closed = TVar::new(false);
    let next = Select::new()
        .recv(&house.bids, |bid| Some(bid.1))
        .when(|tx| tx.check(tx.read(&closed)?).map(|()| None));
    let briefly = Options::new().timeout(Duration::from_millis(5));
    assert!(matches!(stm_async::atomic_with(&briefly, &next).await, Err(Exception::TimedOut)));
    stm_async::atomically(closed.write(true)).await?;
    assert!(stm_async::atomic(atm! { bid <- next; return bid.is_none() }).await?);

    let doors = Barrier::new(3);
    let guests: Vec<_> = (0..3).map(|_| tokio::spawn(stm_async::atomic(doors.wait()))).collect();
    for guest in guests {
        guest.await??;
    }

    let sum = house.takings.clone();
    let tax = stm_async::atomic(Atm::new(async |cx| {
        let sum = sum.clone();
        let clerk = cx
            .run(meetings::spawn(Atm::new(async move |cx| {
                tokio::task::yield_now().await;
                Ok(cx.isolated(sum.read()).await? / 10)
            })))
            .await?;
        cx.isolated(|tx| clerk.join(tx)).await
    }));
    assert_eq!(tax.await?, 11);
    tokio::spawn(stm_async::atomic(isolated(house.takings.write(0)))).await??;

    let desk = Queue::bounded(1);
    tokio::spawn(
        desk.value_stream().for_each(async |Valuation(lot, reply)| reply.send(lot.len()).unwrap()),
    );
    let (reply, value) = oneshot::channel();
    desk.send_async(Valuation("clock".into(), reply)).await?;
    assert_eq!(value.await?, 5);
    Ok(())
}
