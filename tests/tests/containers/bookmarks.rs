//! A long transaction that takes keys from the ends of an ordered map, and adds some among those that it took.

use std::collections::BTreeMap;
use std::fmt::Debug;

use stm_atm::meetings::Endpoint;
use stm_atm::{Atm, Cx, atomic};
use stm_core::containers::TOrdMap;
use stm_core::{Step, Tx};

use crate::{run, watched};

const KEYS: u32 = 60;

trait Item: Clone + Debug + Default + PartialEq + Send + Sync + 'static {}

impl Item for u64 {}
impl Item for String {}

type Model<V> = BTreeMap<u32, V>;

/// Changes the map and the model alike, and gives the model. Some branches are undone.
fn shuffle<V: Item>(tx: &Tx, map: &TOrdMap<u32, V>, model: &Model<V>, seed: u64) -> Step<Model<V>> {
    let (mut model, mut dice) = (model.clone(), fastrand::Rng::with_seed(seed));
    for _ in 0..dice.u8(1..12) {
        let key = dice.u32(..KEYS);
        match dice.u8(..12) {
            0..=2 => {
                assert_eq!(map.insert(tx, key, V::default())?, model.insert(key, V::default()))
            }
            3 => assert_eq!(map.remove(tx, &key)?, model.remove(&key)),
            4 if dice.bool() => {
                let seed = dice.u64(..);
                tx.optional(|tx| shuffle(tx, map, &model, seed).and_then(|_| tx.retry::<()>()))?;
            }
            choice => {
                let (found, expected) = match choice % 3 {
                    0 => (map.last(tx)?, model.pop_last()),
                    _ => (map.first(tx)?, model.pop_first()),
                };
                assert_eq!(found, expected);
                found.map(|(key, _)| map.remove(tx, &key)).transpose()?;
            }
        }
    }
    Ok(model)
}

/// Runs `rounds` on one map again and again, so that each transaction meets what the last has left.
fn agrees<V: Item>(rounds: impl Fn(&TOrdMap<u32, V>, &Model<V>, u64) -> Model<V>) {
    let (map, mut model) = (TOrdMap::new(), Model::new());
    for seed in 0..60 {
        for key in (0..KEYS).filter(|key| (key + seed) % 4 != 0) {
            assert_eq!(
                run(|tx| map.insert(tx, key, V::default())),
                model.insert(key, V::default())
            );
        }
        model = rounds(&map, &model, 100 * u64::from(seed));
        assert_eq!(run(|tx| map.to_vec(tx)), Vec::from_iter(model.clone()));
    }
}

fn in_one_step<V: Item>(map: &TOrdMap<u32, V>, model: &Model<V>, seed: u64) -> Model<V> {
    run(|tx| {
        (seed..seed + 30).try_fold(model.clone(), |model, seed| shuffle(tx, map, &model, seed))
    })
}

/// Every fourth round is a call that fails after its steps have been published.
fn in_many_steps<V: Item>(map: &TOrdMap<u32, V>, model: &Model<V>, seed: u64) -> Model<V> {
    let (endpoint, shared) = (Endpoint::new(), map.clone());
    let failing = endpoint.service(1, async move |cx: Cx, (model, seed): (Model<V>, u64)| {
        let model = cx.isolated(|tx| shuffle(tx, &shared, &model, seed)).await?;
        cx.isolated(|tx| shuffle(tx, &shared, &model, !seed)).await?;
        Err::<(), _>(std::fmt::Error.into())
    });
    let rounds = Atm::new(async |cx| {
        let mut model = model.clone();
        for seed in seed..seed + 30 {
            if seed % 4 == 3 {
                assert!(cx.run(endpoint.call((model.clone(), seed))).await.is_err());
            } else {
                model = cx.isolated(|tx| shuffle(tx, map, &model, seed)).await?;
            }
        }
        Ok(model)
    });
    std::thread::scope(|scope| {
        scope.spawn(|| failing.run().unwrap());
        let model = atomic(rounds);
        run(|tx| endpoint.close(tx));
        model.unwrap()
    })
}

#[test]
fn the_ends_are_right_throughout_one_step() {
    watched(|| {
        agrees::<u64>(in_one_step);
        agrees::<String>(in_one_step);
    });
}

#[test]
fn the_ends_are_right_throughout_an_open_transaction() {
    watched(|| {
        agrees::<u64>(in_many_steps);
        agrees::<String>(in_many_steps);
    });
}
