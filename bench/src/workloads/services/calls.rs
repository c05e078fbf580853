//! Clients of services that keep no state. Each service adds one to the number that it is given.

use stm_atm::meetings::{Channel, Endpoint};
use stm_atm::{Atm, Cx};
use stm_bench::servers::{Address, CROWD, endpoint};
use tokio::sync::{Mutex, mpsc};

use super::load::{Load, Setup, Work, draw};
use crate::cell::{Checked, ensure, ensure_eq};

#[derive(Clone, Copy)]
pub struct Script {
    /// How many services a client calls, one after the other.
    pub in_turn: u64,
    /// How many services each of those calls passes through.
    pub depth: u64,
    pub handler_millis: u64,
    /// The client's work after the last reply.
    pub client_millis: u64,
    /// The share of calls whose client throws at the very end.
    pub percent_throwing: u64,
}

impl Script {
    pub const INSTANT: Self =
        Self { in_turn: 1, depth: 1, handler_millis: 0, client_millis: 0, percent_throwing: 0 };

    fn throws(self, request: u64) -> bool {
        self.percent_throwing > 0 && draw(request, 0, 100) < self.percent_throwing
    }
}

/// What a client needs, for either kind of service.
pub struct Client<S> {
    script: Script,
    services: Vec<S>,
    work: Work,
    fault: u64,
}

impl<S> Client<S> {
    /// `serve` starts a service, given its work and the service that it calls.
    fn new(setup: &mut Setup, script: Script, serve: impl Fn(Work, Option<S>) -> S) -> Self {
        let chain = |_| (0..script.depth).fold(None, |inner, _| Some(serve(setup.work(), inner)));
        let services = (0..script.in_turn).filter_map(chain).collect();
        Self { script, services, work: setup.work(), fault: setup.job.fault }
    }

    fn judge(&self, request: u64, reply: Option<u64>) -> Checked<bool> {
        let sum = request + self.script.in_turn * self.script.depth + self.fault;
        ensure_eq("a reply", reply, (!self.script.throws(request)).then_some(sum))?;
        Ok(reply.is_some())
    }
}

pub type Calls = Client<Endpoint<u64, u64>>;

impl Load for Calls {
    type Plan = Script;

    fn start(setup: &mut Setup, script: Script) -> Self {
        Self::new(setup, script, |work, inner| {
            let handler = async move |cx: Cx, number: u64| {
                work.run(script.handler_millis).await;
                match inner {
                    Some(inner) => cx.run(inner.call(number + 1)).await,
                    None => Ok(number + 1),
                }
            };
            endpoint(CROWD, handler)
        })
    }

    async fn call(&self, request: u64) -> Checked<bool> {
        let action = Atm::new(async move |cx| {
            let mut number = request;
            for service in &self.services {
                number = cx.run(service.call(number)).await?;
            }
            self.work.run(self.script.client_millis).await;
            if self.script.throws(request) { cx.throw("changed my mind") } else { Ok(number) }
        });
        self.judge(request, stm_async::atomic(action).await.ok())
    }
}

pub type Messages = Client<Address<u64>>;

impl Load for Messages {
    type Plan = Script;

    fn start(setup: &mut Setup, script: Script) -> Self {
        Self::new(setup, script, |work, inner| {
            if script.handler_millis == 0 && inner.is_none() {
                return Address::serial(|number| number + 1);
            }
            Address::concurrent(async move |number| {
                work.run(script.handler_millis).await;
                match inner {
                    Some(inner) => inner.call(number + 1).await,
                    None => number + 1,
                }
            })
        })
    }

    async fn call(&self, request: u64) -> Checked<bool> {
        let mut number = request;
        for service in &self.services {
            number = service.call(number).await;
        }
        self.work.run(self.script.client_millis).await;
        self.judge(request, (!self.script.throws(request)).then_some(number))
    }
}

/// Senders on a channel whose receivers work before they commit.
pub struct Handovers {
    channel: Channel<u64>,
    received: Mutex<mpsc::UnboundedReceiver<u64>>,
}

impl Load for Handovers {
    type Plan = Script;

    fn start(setup: &mut Setup, script: Script) -> Self {
        let (channel, work, fault) = (Channel::<u64>::new(), setup.work(), setup.job.fault);
        let (report, received) = mpsc::unbounded_channel();
        let recv = channel.recv();
        let receive = Atm::new(async move |cx| {
            let value = cx.run(recv).await?;
            work.run(script.handler_millis).await;
            Ok(value + fault)
        });
        for _ in 0..CROWD {
            let (receive, report) = (receive.clone(), report.clone());
            tokio::spawn(async move {
                loop {
                    let _ = report.send(stm_async::atomic(&receive).await.expect("nothing throws"));
                }
            });
        }
        Self { channel, received: Mutex::new(received) }
    }

    async fn call(&self, request: u64) -> Checked<bool> {
        stm_async::atomic(self.channel.send(request)).await.expect("nothing throws");
        Ok(true)
    }

    async fn audit(&self, sent: Vec<u64>) -> Checked<()> {
        let (mut reports, mut received) = (self.received.lock().await, Vec::new());
        while received.len() < sent.len() {
            reports.recv_many(&mut received, sent.len()).await;
        }
        received.sort_unstable();
        ensure(received == sent, "what was received is not what was sent")
    }
}
