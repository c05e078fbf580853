//! A map's index is not transactional, yet no view of it is torn, and no sleeper on it is forgotten.

use stm_atm::containers::{TOrdMap, TSet};
use stm_atm::{Step, Tx, atomic, isolated};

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
