//! Queues as streams and sinks, and values that are not `Clone`.

use std::time::Duration;

use futures::channel::oneshot::{self, Canceled};
use futures::executor::block_on;
use futures::future::{join_all, try_join};
use futures::{FutureExt, SinkExt, StreamExt, stream};
use stm_async::{ParcelQueueExt, QueueExt, atomic, atomically};
use stm_atm::containers::{Parcel, Queue};
use stm_atm::{Atm, CancelToken, Exception, Misuse, Options};

use crate::support::{leave_waiting, on_every_executor, yield_now};

/// Not `Clone`.
#[derive(Debug, PartialEq, Eq)]
struct Token(u32);

#[test]
fn every_item_reaches_one_consumer_in_its_producers_order() {
    on_every_executor(|tasks| async move {
        let queue = Queue::bounded(3);
        let producers = [0, 1, 2].map(|producer| {
            let mut sink = queue.sink();
            let mut items = stream::iter((0..500).map(move |number| Ok((producer, number))));
            tasks.spawn(async move { sink.send_all(&mut items).await.unwrap() })
        });
        let consumers = [(); 3].map(|()| tasks.spawn(queue.stream().collect::<Vec<_>>()));
        join_all(producers).await;
        queue.sink().close().await.unwrap();
        let shares = join_all(consumers).await;
        for (share, producer) in shares.iter().flat_map(|share| [0, 1, 2].map(|n| (share, n))) {
            assert!(share.iter().filter(|item| item.0 == producer).is_sorted());
        }
        let mut all = shares.concat();
        all.sort_unstable();
        assert!(all.into_iter().eq((0..3).flat_map(|from| (0..500).map(move |n| (from, n)))));
    });
}

#[test]
fn values_pass_from_a_sink_to_a_stream_that_is_cancelled_all_the_time() {
    on_every_executor(|tasks| async move {
        let queue = Queue::bounded(1);
        let tokens = stream::iter((0..1_000).map(|number| Ok(Token(number))));
        let producer = tasks.spawn(tokens.forward(queue.value_sink()));
        let mut received = Vec::new();
        loop {
            let mut values = queue.value_stream();
            tokio::select! {
                value = values.next() => match value {
                    Some(value) => received.push(value),
                    None => break,
                },
                () = yield_now() => {}
            }
        }
        producer.await.unwrap();
        assert!(received.into_iter().eq((0..1_000).map(Token)));
    });
}

#[test]
fn a_value_comes_back_from_every_failure() {
    on_every_executor(|tasks| async move {
        let (queue, token) = (Queue::bounded(1), CancelToken::new());
        queue.send_async(Token(0)).await.unwrap();

        let hasty = Options::new().timeout(Duration::from_millis(1));
        let late = queue.send_async_with(&hasty, Token(1)).await.unwrap_err();
        assert!(matches!((late.value, late.cause), (Token(1), Exception::TimedOut)));

        let mut cancelled =
            queue.send_async_with(&Options::new().cancel_token(&token), Token(2)).boxed();
        leave_waiting(&mut cancelled).await;
        token.cancel();
        let cancelled = cancelled.await.unwrap_err();
        assert!(matches!((cancelled.value, cancelled.cause), (Token(2), Exception::Cancelled)));

        let waiting = tasks.spawn(queue.send_async(Token(3)));
        atomically(|tx| queue.close(tx)).await.unwrap();
        let refused = waiting.await.unwrap_err();
        assert!(refused.is_closed() && refused.value == Token(3));
        assert_eq!(queue.value_sink().send(Token(4)).await.unwrap_err().value, Token(4));

        assert_eq!(queue.recv_async().await.unwrap(), Some(Token(0)));
        assert_eq!(queue.recv_async().await.unwrap(), None);
    });
}

#[test]
fn a_reply_channel_closes_as_soon_as_its_job_is_dropped() {
    on_every_executor(|_| async {
        let jobs = Queue::bounded(1);
        let (taken, mut taken_answer) = oneshot::channel::<()>();
        let (unsent, mut unsent_answer) = oneshot::channel();
        jobs.send_async(taken).await.unwrap();
        leave_waiting(&mut jobs.send_async(unsent).boxed()).await;
        assert_eq!((taken_answer.try_recv(), unsent_answer.try_recv()), (Ok(None), Err(Canceled)));
        drop(jobs.recv_async().await.unwrap());
        assert_eq!(taken_answer.try_recv(), Err(Canceled));
        let hasty = Options::new().timeout(Duration::ZERO);
        assert!(matches!(jobs.recv_async_with(&hasty).await, Err(Exception::TimedOut)));
    });
}

#[test]
fn a_sink_keeps_the_item_of_a_dropped_send() {
    on_every_executor(|_| async {
        let queue = Queue::bounded(1);
        let mut sink = queue.sink();
        sink.send(1).await.unwrap();
        leave_waiting(&mut sink.send(2)).await;
        let (closed, items) = futures::join!(sink.close(), queue.stream().collect::<Vec<_>>());
        assert!(closed.is_ok() && items == [1, 2]);
        sink.close().await.unwrap();
        assert_eq!(sink.send(3).await.unwrap_err().value, 3);
    });
}

#[test]
fn a_receive_with_default_options_merges_with_an_open_sender() {
    on_every_executor(|_| async {
        let queue = Queue::bounded(1);
        let parcels = [1, 2].map(|number| Parcel::new(Token(number)));
        let both_or_neither = atomic(Atm::new(async |cx| {
            cx.isolated(|tx| queue.push(tx, parcels[0].clone())).await?;
            cx.isolated(|tx| queue.push(tx, parcels[1].clone())).await
        }));
        let (first, ()) =
            try_join(queue.recv_async_with(&Options::new()), both_or_neither).await.unwrap();
        assert_eq!((first, queue.recv_async().await.unwrap()), (Some(Token(1)), Some(Token(2))));
    });
}

#[test]
fn opened_parcels_are_skipped() {
    let (queue, opened) = (Queue::unbounded(), Parcel::new(Token(0)));
    stm_atm::atomically(|tx| queue.push(tx, opened.clone())).unwrap();
    opened.open().unwrap();
    queue.send(Token(1)).unwrap();
    assert_eq!(block_on(queue.recv_async()).unwrap(), Some(Token(1)));
}

#[test]
fn no_value_is_lost_inside_another_transaction() {
    let queue = Queue::unbounded();
    let refused = stm_atm::atomically(|_| Ok(block_on(queue.send_async(Token(0))))).unwrap();
    let refused = refused.unwrap_err();
    assert!(matches!(refused.cause, Exception::Misuse(Misuse::NestedTransaction)));
    queue.send(refused.value).unwrap();
    let between_steps = Atm::new(async |_| Ok(queue.recv_async().await?));
    assert_eq!(stm_atm::atomic(between_steps).unwrap(), Some(Token(0)));
}
