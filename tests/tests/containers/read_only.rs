//! The runner that logs no reads still shows one moment.

use stm_core::{Exception, Misuse, Step, TVar, Tx, read_only};

use crate::{elsewhere, run, watched};

/// Both variables change between the two reads of the first so many runs.
fn sees_one_moment<T: Clone + PartialEq + Send + Sync + 'static>(make: fn(u32) -> T) {
    for interruptions in 0..5 {
        let (pair, mut runs) = ([0, 0].map(make).map(TVar::new), 0);
        let seen = read_only(|now| {
            runs += 1;
            let first = now.read(&pair[0]);
            if runs <= interruptions {
                let write = |tx: &Tx| pair.iter().try_for_each(|var| tx.write(var, make(runs)));
                elsewhere(|| run(write));
            }
            // A failed read counts even if its error is dropped.
            let both = first.ok().zip(now.read(&pair[1]).ok());
            assert!(both.as_ref().is_none_or(|(first, second)| first == second));
            Ok(both.map(|(first, _)| first))
        });
        assert!(seen.unwrap() == Some(make(interruptions)));
    }
}

#[test]
fn a_commit_between_two_reads_is_seen_whole_or_not_at_all() {
    watched(|| {
        sees_one_moment(|number| number);
        sees_one_moment(|number| number.to_string());
    });
}

#[test]
fn it_throws_and_does_not_nest() {
    let thrown = read_only(|_| -> Step<u8> { Ok("x".parse()?) });
    assert!(thrown.unwrap_err().is::<std::num::ParseIntError>());
    let nested = run(|_| Ok(read_only(|_| Ok(()))));
    assert!(matches!(nested, Err(Exception::Misuse(Misuse::NestedTransaction))));
}
