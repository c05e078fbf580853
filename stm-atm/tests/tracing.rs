//! Watching that needs a process of its own: a `tracing` subscriber, then the global monitor.

use std::fmt::Debug;
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use stm_atm::diagnostics::Monitor;
use stm_atm::{Itm, Options, TVar, atomic_with, atomically, atomically_with, isolated};
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

#[derive(Default)]
struct Line {
    transaction: String,
    name: String,
    event: String,
}

static LINES: Mutex<Vec<Line>> = Mutex::new(Vec::new());

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        *match field.name() {
            "transaction" => &mut self.transaction,
            "name" => &mut self.name,
            "event" => &mut self.event,
            other => panic!("an unknown field: {other}"),
        } = format!("{value:?}");
    }
}

struct Recorder;

impl Subscriber for Recorder {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target() == "stm" && *metadata.level() == Level::TRACE
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = Line::default();
        event.record(&mut line);
        LINES.lock().unwrap().push(line);
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

/// The timeout is the watchdog.
fn options(name: &str) -> Options {
    Options::new().name(name).timeout(Duration::from_secs(120))
}

fn events_of(name: &str) -> Vec<String> {
    let (lines, name) = (LINES.lock().unwrap(), format!("{name:?}"));
    lines.iter().filter(|line| line.name == name).map(|line| line.event.clone()).collect()
}

fn events_need_no_monitor() {
    let (asked, answered) = (TVar::new(false), TVar::new(false));
    atomically_with(&options("plain"), asked.read()).unwrap();
    assert_eq!(events_of("plain"), ["Commit"]);

    let client = isolated(asked.write(true))
        .and_then(|()| isolated(answered.read().and_then(stm_atm::check)));
    let server = isolated(asked.read().and_then(stm_atm::check))
        .and_then(|()| isolated(answered.write(true)));
    thread::scope(|scope| {
        scope.spawn(|| atomic_with(&options("client"), client).unwrap());
        atomic_with(&options("server"), server).unwrap();
    });
    let count = |name, event| events_of(name).iter().filter(|seen| *seen == event).count();
    assert_eq!((count("client", "Commit"), count("server", "Commit")), (1, 1));
    assert!(count("server", "Merge") > 0);
}

fn the_global_monitor_agrees_with_the_events() {
    let (monitor, own, ready) = (Monitor::global(), Monitor::new(), TVar::new(false));
    let wait = ready.read().and_then(stm_atm::check);
    let number = thread::scope(|scope| {
        scope.spawn(|| atomically_with(&options("loader"), &wait).unwrap());
        monitor.wait_for_rest(1);
        let number = monitor.snapshot().groups[0].members[0].number;
        atomically(ready.write(true)).unwrap();
        number
    });
    atomically_with(&Options::new().monitor(&own), &wait).unwrap();
    assert_eq!((monitor.counters().commits, own.counters().commits), (2, 1));
    assert_eq!(events_of("loader"), ["Retry", "Commit"]);
    let lines = LINES.lock().unwrap();
    assert_eq!(lines.iter().filter(|line| line.transaction == number.to_string()).count(), 2);
}

/// One test, since neither can be turned off again.
#[test]
fn a_whole_process_is_watched() {
    tracing::subscriber::set_global_default(Recorder).unwrap();
    events_need_no_monitor();
    the_global_monitor_agrees_with_the_events();
}
