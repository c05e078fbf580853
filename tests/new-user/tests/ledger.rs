//! Properties of an escrow protocol, with quickcheck and stm-check.

use quickcheck::{QuickCheck, TestResult};
use stm_atm::meetings::Exchanger;
use stm_atm::{Atm, TVar, atomic_with};
use stm_check::{litmus::Program, properties::Properties, record::Recorder, reference};

#[test]
fn swaps_keep_every_coin_and_are_opaque() {
    fn property(pairs: Vec<(u8, u8)>) -> Result<bool, Box<dyn std::error::Error>> {
        let mut before: Vec<u8> = pairs.iter().take(3).flat_map(|&(a, b)| [a, b]).collect();
        let purses: Vec<_> = before.iter().copied().map(TVar::new).collect();
        let (recorder, market) = (Recorder::new(), Exchanger::new());
        std::thread::scope(|scope| {
            for purse in &purses {
                scope.spawn(|| {
                    let swap = Atm::new(async |cx| {
                        let mine = cx.isolated(purse.read()).await?;
                        let theirs = cx.run(market.exchange(mine)).await?;
                        cx.isolated(purse.write(theirs)).await
                    });
                    atomic_with(&recorder.options(), swap).unwrap()
                });
            }
        });
        recorder.check()?;
        let mut after: Vec<u8> = purses.iter().map(TVar::get).collect();
        before.sort();
        after.sort();
        Ok(before == after)
    }
    QuickCheck::new().tests(30).quickcheck(property as fn(_) -> _);
}

#[test]
fn an_escrow_pays_in_full_or_not_at_all() {
    fn property(funds: u8, price: u8, seed: u64) -> Result<TestResult, Box<dyn std::error::Error>> {
        let program: Program = format!(
            "var funds = {funds}  var held = 0  var goods = 0
             thread buyer {{ atomic {{ isolated {{ funds := funds - {price}; held := {price} + 1 }} isolated {{ check goods && funds >= 0 }} }} }}
             thread seller {{ atomically {{ check held; goods := 1 }} }}"
        )
        .parse()?;
        let (left, goods) = if funds >= price { (funds - price, 1) } else { (funds, 0) };
        for outcome in reference::explore(&program, reference::DEFAULT_LIMIT)?.outcomes {
            if outcome.value("funds") != Some(left.into()) || outcome.value("goods") != Some(goods)
            {
                return Ok(TestResult::error(outcome.to_string()));
            }
        }
        Properties::new()?.check(&program, seed)?;
        Ok(TestResult::passed())
    }
    QuickCheck::new().tests(20).quickcheck(property as fn(_, _, _) -> _);
}

#[test]
fn generated_programs_print_as_they_parse() {
    fn property(program: Program) -> bool {
        program.to_string().parse::<Program>().unwrap() == program
    }
    QuickCheck::new().tests(20).quickcheck(property as fn(_) -> _);
}
