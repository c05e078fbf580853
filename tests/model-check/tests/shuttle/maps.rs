//! A map's index is not transactional, yet no view of it is torn, and no sleeper on it is forgotten.

use stm_atm::containers::{TOrdMap, TSet};
use stm_atm::{Atm, Step, Tx, atomic, fork, isolated};

use crate::explore::check;
use crate::{beside, commit, zeros};

/// Two writers at once need a new counter, and each lookup of an absent key evicts its entry.
#[test]
fn a_count_and_a_scan_agree_with_what_the_writers_note() {
    check(|_| {
        let shared @ (set, map, [low, high]) = &(TSet::new(), TOrdMap::new(), zeros());
        let plain = beside(shared, |(set, map, [low, _])| {
            commit(|tx| set.insert(tx, 1).and(map.insert(tx, 1, ())).and(tx.write(low, 1)));
            commit(|tx| set.remove(tx, &1).and(map.remove(tx, &1)).and(tx.write(low, 0)));
        });
        let open = beside(shared, |(set, map, [_, high])| {
            let add =
                isolated(|tx| set.insert(tx, 2).and(map.insert(tx, 2, ())).and(tx.write(high, 1)));
            atomic(add).unwrap();
        });
        commit(|tx| {
            let counts = [set.len(tx)?, set.to_vec(tx)?.len(), map.range(tx, 1..=2)?.len()];
            let (first, has_low) = (map.first(tx)?, set.contains(tx, &1)?);
            let (low, high) = (tx.read(low)?, tx.read(high)?);
            assert_eq!(counts, [(low + high) as usize; 3]);
            assert_eq!((first == Some((1, ())), has_low), (low == 1, low == 1));
            Ok(())
        });
        commit(|tx| tx.check(map.range(tx, 2..)?.len() == 1));
        plain();
        open();
    });
}

/// Each move evicts one entry, whose variables the next key then gets.
#[test]
fn a_token_that_moves_from_key_to_key_is_always_under_exactly_one() {
    fn advance(tx: &Tx, map: &TOrdMap<u8, u8>) -> Step<()> {
        let (key, moves) = map.first(tx)?.expect("the token is somewhere");
        assert_eq!(map.remove(tx, &key)?, Some(moves));
        assert_eq!(map.insert(tx, (key + 1) % 3, moves + 1)?, None);
        Ok(())
    }
    check(|_| {
        let map = &TOrdMap::from_iter([(0, 0)]);
        let plain = beside(map, |map| (0..2).for_each(|_| commit(|tx| advance(tx, map))));
        let open = beside(map, |map| atomic(isolated(|tx| advance(tx, map))).unwrap());
        commit(|tx| {
            let found = [map.get(tx, &2)?, map.get(tx, &1)?, map.get(tx, &0)?];
            assert_eq!(found.iter().flatten().count(), 1);
            Ok(())
        });
        commit(|tx| tx.check(map.get(tx, &0)? == Some(3)));
        plain();
        open();
        assert_eq!(commit(|tx| map.to_vec(tx)), [(0, 3)]);
    });
}

/// The fork may look for watches before the root's search has passed its key, and publish afterwards.
#[test]
fn a_key_that_a_fork_adds_is_not_skipped_by_the_search_that_passes_it() {
    check(|_| {
        let (map, [has_added]) = (TOrdMap::from_iter((0..7).map(|key| (key, ()))), zeros());
        let (shared, flag) = (map.clone(), has_added.clone());
        let add = isolated(move |tx| shared.insert(tx, 3, ()).and(tx.write(&flag, 1)));
        let root = Atm::new(async |cx| {
            cx.isolated(|tx| (0..6).try_for_each(|key| map.remove(tx, &key).map(drop))).await?;
            cx.run(fork(add.clone())).await?;
            cx.isolated(|tx| map.first(tx)).await?;
            cx.isolated(|tx| tx.check(tx.read(&has_added)? == 1)).await?;
            cx.isolated(|tx| map.first(tx)).await
        });
        assert_eq!(atomic(root).unwrap(), Some((3, ())));
    });
}

#[test]
fn a_sleeper_on_an_absent_key_is_woken_by_a_plain_or_an_open_addition() {
    check(|_| {
        let set = &TSet::new();
        let plain = beside(set, |set| commit(|tx| set.insert(tx, 1).map(drop)));
        let open = beside(set, |set| atomic(isolated(|tx| set.insert(tx, 2).map(drop))).unwrap());
        commit(|tx| set.wait(tx, &1).and_then(|()| set.wait(tx, &2)));
        assert_eq!(commit(|tx| set.len(tx)), 2);
        plain();
        open();
    });
}
