//! Orders of events in which the protocol could merge without need, show a step a state that never
//! was, or leave a transaction waiting.

mod hostages;
mod need;
mod races;
mod waking;

use stm_atm::joins::Mailbox;
use stm_atm::{Itm, itm};
use stm_tests::forever;
use stm_tests::simulator::{Machine, Plan};

const PLAN: Plan = Plan::on(Machine::ALL).seeds(3);

type Mail = &'static Mailbox<i64>;

/// A mailbox in which these messages are committed.
fn mailbox(messages: &[i64]) -> Mail {
    let mail = forever(Mailbox::new());
    stm_atm::atomically(|tx| messages.iter().try_for_each(|&one| mail.put(tx, one))).unwrap();
    mail
}

fn put(mail: Mail, message: i64) -> impl Itm<()> + Copy {
    itm(move |tx| mail.put(tx, message))
}

/// Takes this very message.
fn pick(mail: Mail, wanted: i64) -> impl Itm<()> + Copy {
    itm(move |tx| mail.take_if(tx, |&message| message == wanted).map(drop))
}
