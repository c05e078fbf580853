//! Ordinary code with these futures passes the compiler's `Send` analysis inside `tokio::spawn`.

use std::num::ParseIntError;
use std::time::Duration;

use stm_async::{atomic, atomic_with, atomically, atomically_with};
use stm_atm::{Atm, Exception, Itm, Options, TVar, check, choice, isolated};

fn up(s: &TVar<u32>) -> impl Itm<()> {
    s.modify(|n| n + 1)
}

fn down(s: &TVar<u32>) -> impl Itm<()> {
    s.read().and_then(move |n| check(n > 0).and_then(move |()| s.write(n - 1)))
}

fn cycle(s: &TVar<u32>) -> Atm<'_, ()> {
    isolated(up(s)).and_then(move |()| isolated(down(s)))
}

async fn spawned<T: Send + 'static>(
    task: impl Future<Output = Result<T, Exception>> + Send + 'static,
) -> T {
    tokio::spawn(task).await.unwrap().unwrap()
}

#[tokio::test]
async fn plain_transactions_may_borrow() {
    let total = spawned(async {
        let (a, b, label) = (TVar::new(0), TVar::new(0), String::from("four"));
        let mut attempts = 0;
        let text: &str = atomically(|tx| {
            attempts += 1;
            tx.write(&a, label.len() as u32)?;
            Ok(label.as_str())
        })
        .await?;
        assert_eq!((text, attempts), ("four", 1));
        atomically(up(&b)).await?;
        atomically(down(&b).or_else(down(&a))).await?;
        atomically(choice([&b, &a].map(down))).await?;
        atomically(up(&b).boxed()).await?;
        let named = up(&b).then(|tx, ()| tx.read(&a)).map(|n| n + 1);
        atomically(&named).await?;
        atomically_with(&Options::new().alone(), named).await?;
        atomically(|tx| Ok(tx.read(&a)? + tx.read(&b)?)).await
    });
    assert_eq!(total.await, 6);
}

#[tokio::test]
async fn open_transactions_may_borrow() {
    let total = spawned(async {
        let (a, label) = (TVar::new(0), String::from("text"));
        let direct = Atm::new(async |cx| {
            cx.isolated(up(&a)).await?;
            cx.isolated(down(&a).or_else(up(&a))).await?;
            cx.isolated(|tx| tx.modify(&a, |n| n + 1)).await?;
            cx.run(cycle(&a)).await?;
            let failing = Atm::new(async |_| Ok(label.parse::<u32>().map(drop)?));
            cx.catch(|cx| cx.run(failing), |cx, _: ParseIntError| cx.run(cycle(&a))).await?;
            let shared = a.clone();
            cx.fork(Atm::new(async move |cx| cx.isolated(up(&shared)).await)).await?;
            Ok(label.as_str())
        });
        assert_eq!(atomic(&direct).await?, "text");
        assert_eq!(atomic_with(&Options::new().name("again"), direct).await?, "text");
        atomic(cycle(&a)).await?;
        atomic(isolated(up(&a)).and_then(|()| isolated(a.read()))).await?;
        atomic(Atm::new(async |cx| cx.isolated(a.read()).await)).await
    });
    assert_eq!(total.await, 5);
}

#[tokio::test]
async fn futures_outlive_the_options_that_made_them() {
    let count = TVar::new(0);
    let (first, second) = (count.clone(), count.clone());
    let options = Options::new().timeout(Duration::from_secs(600));
    let plain = atomically_with(&options, move |tx| up(&first)(tx));
    let open = atomic_with(&options, Atm::new(async move |cx| cx.isolated(up(&second)).await));
    drop(options);
    spawned(plain).await;
    spawned(open).await;
    assert_eq!(count.get(), 2);
}

#[tokio::test]
async fn transactions_may_be_joined_and_selected() {
    let left = spawned(async {
        let (a, never) = (TVar::new(0), TVar::new(0));
        tokio::try_join!(atomically(down(&a)), atomic(isolated(up(&a))))?;
        let vars = [&a, &a];
        futures::future::try_join_all(vars.iter().map(|var| atomically(up(var)))).await?;
        tokio::select! {
            taken = atomically(down(&never)) => taken?,
            taken = atomic(isolated(down(&a))) => taken?,
        }
        Ok(a.get())
    });
    assert_eq!(left.await, 1);
}
