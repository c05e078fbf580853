//! Leader election by guarded choice: whoever takes the one token leads, and the rest follow. All
//! then meet to compare results, and the token goes back in the same commit.

use std::thread;

use stm_atm::joins::{Mailbox, Pattern};
use stm_atm::meetings::Rendezvous;
use stm_atm::{Atm, atomic, atomically};

const CANDIDATES: usize = 6;
const ROUNDS: usize = 20;

/// Gives the leader of each round, as this candidate learnt it.
fn stand(me: usize, token: &Mailbox<()>, count: &Rendezvous<Option<usize>>) -> Vec<usize> {
    let vote = token.input().map(move |()| Some(me)).or_else(Pattern::when(|_| Ok(None)));
    let round = |_| {
        let claim = atomically(|tx| vote.fire(tx)).unwrap();
        let claims = atomic(Atm::new(async |cx| {
            let (_, claims) = cx.run(count.meet(claim)).await?;
            if claim.is_some() {
                cx.isolated(|tx| token.put(tx, ())).await?;
            }
            Ok(claims)
        }));
        let leaders: Vec<usize> = claims.unwrap().iter().flatten().copied().collect();
        assert_eq!(leaders.len(), 1, "each round has exactly one leader");
        leaders[0]
    };
    (0..ROUNDS).map(round).collect()
}

fn main() {
    let (token, count) = (&Mailbox::new(), &Rendezvous::new(CANDIDATES));
    atomically(|tx| token.put(tx, ())).unwrap();

    let views = thread::scope(|scope| {
        let candidates: [_; CANDIDATES] =
            std::array::from_fn(|me| scope.spawn(move || stand(me, token, count)));
        candidates.map(|candidate| candidate.join().unwrap())
    });

    println!("leaders: {:?}", views[0]);
    assert!(views.iter().all(|view| *view == views[0]));
}

#[test]
fn runs() {
    stm_test_support::watched(main);
}
