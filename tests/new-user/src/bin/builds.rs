//! A build farm on threads: targets wait for their inputs, and a release needs two signatures.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use stm_atm::containers::{Closed, Queue, Semaphore, TMVar, TMap};
use stm_atm::diagnostics::Monitor;
use stm_atm::meetings::{Channel, Endpoint};
use stm_atm::{Atm, CancelToken, Exception, Itm, Options, Step, TVar, Tx};
use stm_atm::{atm, atomic, atomic_with, atomically, atomically_with, check, isolated, itm, pure};

#[derive(Debug, PartialEq, thiserror::Error)]
enum BuildError {
    #[error("{0} does not compile")]
    Broken(&'static str),
    #[error("the release was vetoed")]
    Vetoed,
}

/// Not `Clone`.
struct Job {
    target: &'static str,
    inputs: Vec<&'static str>,
    done: mpsc::Sender<Result<u32, BuildError>>,
}

/// Not `Clone` either.
struct Tree {
    size: TVar<u32>,
    children: Vec<Tree>,
}

fn total(tx: &Tx, tree: &Tree) -> Step<u32> {
    tree.children.iter().try_fold(tx.read(&tree.size)?, |sum, child| Ok(sum + total(tx, child)?))
}

fn drain(n: &TVar<u32>) -> stm_atm::BoxItm<'_, u32> {
    itm!(move {
        left <- n.read();
        if left == 0 {
            pure(0)
        } else {
            n.write(left - 1);
            rest <- drain(n);
            pure(rest + 1)
        }
    })
    .boxed()
}

fn spend(budget: &TVar<u32>, cost: u32) -> impl Itm<()> + '_ {
    itm!(move {
        left <- budget.read();
        check(left >= cost);
        budget.write(left - cost)
    })
}

fn count_down(n: u32, sum: TVar<u32>) -> Atm<'static, ()> {
    Atm::new(async move |cx| {
        if n > 0 {
            cx.fork(count_down(n - 1, sum.clone())).await?;
        }
        cx.isolated(sum.modify(move |sum| sum + n)).await
    })
}

fn build() -> Result<(), Box<dyn std::error::Error>> {
    let (jobs, sizes, cores) = (Queue::bounded(4), TMap::new(), Semaphore::new(2));
    let (done, results) = mpsc::channel();
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while let Some(job) = jobs.recv().unwrap() {
                    let Job { target, inputs, done } = job;
                    let size = atomically(|tx| {
                        cores.acquire(tx)?;
                        let mut size = 1;
                        for input in &inputs {
                            let Some(part) = sizes.get(tx, input)? else { return tx.retry() };
                            size += part;
                        }
                        if target == "docs" {
                            return Err(BuildError::Broken(target).into());
                        }
                        sizes.insert(tx, target, size)?;
                        cores.release(tx)?;
                        Ok(size)
                    });
                    done.send(size.map_err(|error| error.downcast().unwrap())).unwrap();
                }
            });
        }
        for (target, inputs) in
            [("app", vec!["lib", "std"]), ("lib", vec!["std"]), ("docs", vec![]), ("std", vec![])]
        {
            jobs.send(Job { target, inputs, done: done.clone() })?;
        }
        atomically(|tx| jobs.close(tx))?;
        Ok::<_, Box<dyn std::error::Error>>(())
    })?;
    drop(done);
    let failures: Vec<_> = results.iter().filter_map(Result::err).collect();
    assert_eq!(failures, [BuildError::Broken("docs")]);
    assert_eq!(atomically(|tx| sizes.get(tx, &"app"))?, Some(4));
    assert_eq!(atomically(|tx| cores.available(tx))?, 2);
    let ended =
        atomically(|tx| tx.catch(|tx| jobs.pop(tx).map(|_| false), |_, _: Closed| Ok(true)))?;
    assert!(ended);
    Ok(())
}

fn release() -> Result<(), Exception> {
    let (sign, publish, signed) = (Endpoint::new(), Channel::new(), TVar::named("signed", 0));
    let signer = sign.serve(async |cx, version: u32| {
        cx.isolated(signed.modify(|n| n + 1)).await?;
        Ok(format!("v{version}"))
    });
    let (sign, publish) = (&sign, &publish);
    let release = |version| {
        atm!(move {
            tag <- sign.call(version);
            publish.send(tag)
        })
    };
    let registry = Atm::new(async |cx| {
        let tag = cx.run(publish.recv()).await?;
        Ok(tag)
    });
    thread::scope(|scope| {
        scope.spawn(|| atomic(&signer));
        let tag = scope.spawn(|| atomic(&registry));
        let vetoed = release(1).then(async |cx, ()| cx.throw::<()>(BuildError::Vetoed));
        assert!(atomic(vetoed).unwrap_err().is::<BuildError>());
        assert_eq!(signed.get(), 0);
        atomic(release(2))?;
        assert_eq!(tag.join().unwrap()?, "v2");
        Ok(())
    })
}

fn stuck() {
    let (monitor, stop, slot) = (Monitor::new(), CancelToken::new(), TMVar::<u32>::empty());
    let options = Options::new().name("lonely").monitor(&monitor).cancel_token(&stop);
    thread::scope(|scope| {
        let waiter = scope.spawn(|| atomic_with(&options, isolated(|tx| slot.take(tx))));
        monitor.wait_for_rest(1);
        assert!(monitor.snapshot().to_string().contains("lonely"));
        stop.cancel();
        assert!(matches!(waiter.join().unwrap(), Err(Exception::Cancelled)));
    });
}

fn arithmetic() {
    let (q, a) = (TMVar::empty(), TMVar::empty());
    thread::scope(|scope| {
        scope.spawn(|| {
            atomically(|tx| {
                let n = q.take(tx)?;
                a.put(tx, n + 1)
            })
        });
        scope.spawn(|| atomically(|tx| q.put(tx, 20)));
        assert_eq!(atomically(|tx| a.take(tx)).unwrap(), 21);
    });
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    build()?;
    release()?;
    stuck();
    arithmetic();
    let leaf = |size| Tree { size: TVar::new(size), children: vec![] };
    let tree = TVar::new(Tree { size: TVar::new(1), children: vec![leaf(2), leaf(3)] });
    assert_eq!(atomically(|tx| total(tx, tx.read_ref(&tree)?))?, 6);
    let budget = TVar::new(5);
    atomically(spend(&budget, 2))?;
    assert!(atomically_with(&Options::new().timeout(Duration::ZERO), spend(&budget, 9)).is_err());
    assert_eq!(atomically(drain(&budget))?, 3);
    atomic(count_down(4, budget.clone()))?;
    assert_eq!(budget.get(), 10);
    Ok(())
}
