//! Times the library beside other STMs, locks and channels, and checks every result.

mod contenders;
mod driver;
mod ghc;
mod report;
mod results;
mod soak;
mod targets;
mod workloads;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;
use std::{env, fs, thread};

use clap::{Parser, Subcommand, value_parser};
use stm_bench::cell::{self, Job};

use contenders::OURS;
use driver::Driver;
use workloads::{Runner, Workload};

type Fallible<T> = Result<T, Box<dyn Error>>;

/// Times stm-atm beside other STMs, locks and channels, and checks every result.
///
/// Exits with 1 if a cell of stm-atm, the self-test or the soak fails, and with 2 on bad input.
/// A missed speed target is only reported.
#[derive(Parser)]
struct Arguments {
    /// Only these workloads: names such as `counter/2`, or their first parts, such as `op` or `op/queue`
    #[arg(short, long, value_delimiter = ',')]
    workload: Vec<String>,
    /// Only the workloads of docs/reference/performance.md
    #[arg(long, conflicts_with_all = ["workload", "soak"])]
    page: bool,
    /// Only these contenders
    #[arg(short, long, value_delimiter = ',')]
    contender: Vec<String>,
    /// List the workloads and their contenders
    #[arg(long)]
    list: bool,
    /// One short round, for rough figures
    #[arg(long)]
    quick: bool,
    /// Samples of each cell [default: 5, or 1 with --quick]
    #[arg(long, value_parser = value_parser!(u32).range(1..=1_000))]
    rounds: Option<u32>,
    /// The least length of a sample [default: 60, or 15 with --quick]
    #[arg(long, value_parser = value_parser!(u64).range(1..=3_600_000))]
    millis: Option<u64>,
    /// Seconds without a result after which a cell has failed
    #[arg(long, value_name = "SECONDS", default_value_t = 8, value_parser = value_parser!(u32).range(1..))]
    limit: u32,
    /// Also write the tables to this file
    #[arg(long, value_name = "FILE")]
    markdown: Option<PathBuf>,
    /// Draw the results in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Plant a fault in every cell instead, and see that its check finds it
    #[arg(long, conflicts_with_all = ["markdown", "svg"])]
    self_test: bool,
    /// Run a mixed load for this long instead, and report memory over time
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u32).range(1..))]
    #[arg(conflicts_with_all = ["workload", "contender", "list", "quick", "rounds", "millis", "svg", "self_test"])]
    soak: Option<u32>,
    #[command(subcommand)]
    child: Option<Child>,
}

#[derive(Subcommand)]
enum Child {
    /// Take one sample in this process, and print its figure
    Cell {
        workload: String,
        contender: String,
        /// The least length of the sample
        millis: u64,
        /// 1 plants a fault
        #[arg(default_value_t = 0, value_parser = value_parser!(u64).range(..=1))]
        fault: u64,
    },
}

fn main() -> ExitCode {
    cell::exit_on_panic();
    match run(&Arguments::parse()) {
        Ok(passed) => ExitCode::from(u8::from(!passed)),
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}

fn run(arguments: &Arguments) -> Fallible<bool> {
    if let Some(Child::Cell { workload, contender, millis, fault }) = &arguments.child {
        return sample(workload, contender, Duration::from_millis(*millis), *fault);
    }
    // Find a bad path before the run, and keep what the file holds until after it.
    for path in arguments.markdown.iter().chain(&arguments.svg) {
        fs::File::options().create(true).append(true).open(path).map_err(cannot_write(path))?;
    }
    let limit = Duration::from_secs(arguments.limit.into());
    if let Some(seconds) = arguments.soak {
        let Ok((text, is_flat)) = soak::run(Duration::from_secs(seconds.into()), limit)
            .inspect_err(|cause| eprintln!("the soak failed: {cause}"))
        else {
            return Ok(false);
        };
        publish(arguments, &format!("{}\n\n{text}", machine()))?;
        return Ok(is_flat);
    }

    let page = || workloads::PAGE.split_whitespace().map(String::from).collect();
    let names = if arguments.page { page() } else { arguments.workload.clone() };
    let mut workloads = select(&names, &arguments.contender)?;
    if arguments.list {
        for Workload { name, unit, contenders, .. } in &workloads {
            let names: Vec<_> = contenders.iter().map(|cell| cell.0).collect();
            println!("{name:30} {unit:17} {}", names.join(" "));
        }
        return Ok(true);
    }
    let (rounds, millis) = if arguments.quick { (1, 15) } else { (5, 60) };
    let (rounds, millis) = (arguments.rounds.unwrap_or(rounds), arguments.millis.unwrap_or(millis));
    let mut conditions =
        format!("{} Each figure is the median of {rounds} × at least {millis} ms.", machine());
    let is_ghc = |cell: &(_, Runner)| matches!(cell.1, Runner::Ghc(..));
    let wants_ghc = workloads.iter().any(|workload| workload.contenders.iter().any(is_ghc));
    let ghc = if wants_ghc { ghc::build()? } else { None };
    if wants_ghc && ghc.is_none() {
        let notice = "GHC is skipped: there is no `ghc` on the PATH.";
        eprintln!("{notice}");
        conditions += &format!(" {notice}");
        workloads.iter_mut().for_each(|workload| workload.contenders.retain(|cell| !is_ghc(cell)));
    }

    let driver = Driver { rounds, sample: Duration::from_millis(millis), limit, ghc };
    if arguments.self_test {
        return Ok(driver.self_test(&workloads)?);
    }
    let rows = driver.measure(&workloads)?;
    let verdicts = targets::judge(&rows);
    publish(arguments, &report::markdown(&conditions, &rows, &verdicts, rounds as usize))?;
    if let Some(path) = &arguments.svg {
        fs::write(path, report::chart::svg(&rows, &verdicts)).map_err(cannot_write(path))?;
    }
    Ok(rows.iter().filter_map(|row| row.cell(OURS)).all(|cell| cell.failure.is_none()))
}

fn sample(workload: &str, contender: &str, at_least: Duration, fault: u64) -> Fallible<bool> {
    let [found] = &select(&[workload.into()], &[contender.into()])?[..] else {
        return Err(format!("`{workload}` is several workloads; see --list").into());
    };
    let job = Job { size: found.size, repeats: 1, fault };
    let figure = match found.contenders[0].1 {
        Runner::Timed(run) => cell::time(run, job, at_least),
        Runner::Prepared(prepare, items) => {
            // The process is about to end, and a large structure takes long to drop.
            cell::time(Box::leak(prepare(items, job)) as &_, job, at_least)
        }
        Runner::Gauge(run) => run(job),
        Runner::Ghc(..) => return Err("GHC's cells are another program; use --contender".into()),
    };
    match &figure {
        Ok(figure) => println!("{figure}"),
        Err(cause) => eprintln!("{cause}"),
    }
    Ok(figure.is_ok())
}

/// An empty list selects everything.
fn select(names: &[String], contenders: &[String]) -> Fallible<Vec<Workload>> {
    let is_named = |workload: &Workload, name: &String| {
        workload
            .name
            .strip_prefix(name)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    };
    let mut all = workloads::all();
    if let Some(name) = names.iter().find(|name| !all.iter().any(|one| is_named(one, name))) {
        return Err(format!("there is no workload `{name}`; see --list").into());
    }
    all.retain(|one| names.is_empty() || names.iter().any(|name| is_named(one, name)));
    let runs =
        |name: &String| all.iter().flat_map(|one| &one.contenders).any(|cell| cell.0 == name);
    if let Some(name) = contenders.iter().find(|name| !runs(name)) {
        return Err(format!("no chosen workload has a contender `{name}`; see --list").into());
    }
    for one in &mut all {
        one.contenders
            .retain(|cell| contenders.is_empty() || contenders.iter().any(|name| name == cell.0));
    }
    all.retain(|one| !one.contenders.is_empty());
    Ok(all)
}

fn publish(arguments: &Arguments, text: &str) -> Fallible<()> {
    print!("{text}");
    if let Some(path) = &arguments.markdown {
        fs::write(path, text).map_err(cannot_write(path))?;
    }
    Ok(())
}

fn cannot_write(path: &Path) -> impl Fn(std::io::Error) -> String {
    move |error| format!("cannot write {}: {error}", path.display())
}

fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

fn machine() -> String {
    let info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let processor = model.map_or(env::consts::ARCH, |(_, name)| name);
    let build = if cfg!(debug_assertions) { ", in a DEBUG build" } else { "" };
    format!("Measured on {} cores of {processor}, {}{build}.", cores(), env::consts::OS)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_page_names_only_workloads_that_exist() {
        let names = Vec::from_iter(super::workloads::PAGE.split_whitespace().map(String::from));
        assert!(super::select(&names, &[]).unwrap().len() >= names.len());
    }
}
