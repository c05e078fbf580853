//! An order reserves an item, charges its client and books a parcel, each through a service that
//! awaits 1 to 20 ms. One charge in twenty is declined, and the item must then go back.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use stm_atm::meetings::Endpoint;
use stm_atm::{Atm, TVar};
use stm_bench::servers::{Address, service};

use super::load::{Load, Setup, Work, draw};
use super::stock::{Store, TokioStore};
use crate::cell::{Checked, ensure_eq};

#[derive(Clone, Copy)]
enum Service {
    Warehouse = 1,
    Bank,
    Courier,
}

impl Service {
    async fn handle(self, work: &Work, order: u64) {
        work.run(1 + draw(order, self as u64, 20)).await;
    }
}

fn is_declined(order: u64) -> bool {
    draw(order, 0, 20) == 0
}

fn account_of<T>(accounts: &[T], order: u64) -> &T {
    &accounts[order as usize % accounts.len()]
}

fn judge(order: u64, is_placed: bool) -> Checked<bool> {
    ensure_eq("whether an order was placed", is_placed, !is_declined(order)).map(|()| is_placed)
}

pub struct Atomic {
    store: Arc<Store>,
    charges: Arc<[TVar<u64>]>,
    warehouse: Endpoint<u64, ()>,
    bank: Endpoint<u64, bool>,
    courier: Endpoint<u64, ()>,
}

impl Load for Atomic {
    type Plan = ();

    fn start(setup: &mut Setup, (): ()) -> Self {
        let store = Arc::new(Store::new(setup));
        let charges: Arc<[_]> = (0..setup.job.size).map(|_| TVar::new(0)).collect();

        let (work, items) = (setup.work(), store.permits.clone());
        let warehouse = service(async move |cx, order| {
            cx.isolated(|tx| items.acquire(tx)).await?;
            Service::Warehouse.handle(&work, order).await;
            Ok(())
        });
        let (work, accounts) = (setup.work(), charges.clone());
        let bank = service(async move |cx, order| {
            Service::Bank.handle(&work, order).await;
            if !is_declined(order) {
                cx.isolated(account_of(&accounts, order).modify(|count| count + 1)).await?;
            }
            Ok(!is_declined(order))
        });
        let (work, parcels) = (setup.work(), store.messages.clone());
        let courier = service(async move |cx, order| {
            Service::Courier.handle(&work, order).await;
            cx.isolated(|tx| parcels.put(tx, order)).await
        });
        Self { store, charges, warehouse, bank, courier }
    }

    async fn call(&self, order: u64) -> Checked<bool> {
        let action = Atm::new(async move |cx| {
            cx.run(self.warehouse.call(order)).await?;
            if !cx.run(self.bank.call(order)).await? {
                return cx.throw("declined");
            }
            cx.run(self.courier.call(order)).await
        });
        judge(order, stm_async::atomic(action).await.is_ok())
    }

    async fn audit(&self, placed: Vec<u64>) -> Checked<()> {
        let charges = self.charges.iter().map(TVar::get).sum();
        ensure_eq("the number of charges", charges, placed.len() as u64)?;
        self.store.audit(&placed).await
    }
}

pub struct ByHand {
    store: Arc<TokioStore>,
    charges: Arc<[AtomicU64]>,
    warehouse: Address<()>,
    bank: Address<bool>,
    courier: Address<()>,
}

impl Load for ByHand {
    type Plan = ();

    fn start(setup: &mut Setup, (): ()) -> Self {
        let store = Arc::new(TokioStore::new(setup));
        let charges: Arc<[_]> = (0..setup.job.size).map(|_| AtomicU64::new(0)).collect();

        let (work, items) = (setup.work(), store.clone());
        let warehouse = Address::concurrent(async move |order| {
            items.use_permit().await;
            Service::Warehouse.handle(&work, order).await;
        });
        let (work, accounts) = (setup.work(), charges.clone());
        let bank = Address::concurrent(async move |order| {
            Service::Bank.handle(&work, order).await;
            account_of(&accounts, order).fetch_add(u64::from(!is_declined(order)), Relaxed);
            !is_declined(order)
        });
        let (work, parcels) = (setup.work(), store.clone());
        let courier = Address::concurrent(async move |order| {
            Service::Courier.handle(&work, order).await;
            parcels.put(order);
        });
        Self { store, charges, warehouse, bank, courier }
    }

    async fn call(&self, order: u64) -> Checked<bool> {
        self.warehouse.call(order).await;
        let is_paid = self.bank.call(order).await;
        if is_paid {
            self.courier.call(order).await;
        } else {
            self.store.permits.add_permits(1);
        }
        judge(order, is_paid)
    }

    async fn audit(&self, placed: Vec<u64>) -> Checked<()> {
        let charges = self.charges.iter().map(|count| count.load(Relaxed)).sum();
        ensure_eq("the number of charges", charges, placed.len() as u64)?;
        self.store.audit(&placed).await
    }
}
