//! Runs each cell in a process of its own, so that a hang, a crash or a leak touches no other.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, io};

use wait_timeout::ChildExt;

use crate::cell::{Checked, WRONG_RESULT};
use crate::ghc;
use crate::results::{Cell, Row};
use crate::workloads::{Runner, Workload};

/// A cell sits out further rounds once it has taken this many times the length of a sample, for each
/// round of the run. This bounds the run when one repeat of a workload takes seconds.
const TIME_SHARE: u32 = 6;

pub struct Driver {
    pub rounds: u32,
    pub sample: Duration,
    pub limit: Duration,
    pub ghc: Option<PathBuf>,
}

impl Driver {
    /// Each round takes one sample of every cell, so a slow spell of the machine is shared.
    pub fn measure(&self, workloads: &[Workload]) -> io::Result<Vec<Row>> {
        let mut rows: Vec<Row> = workloads.iter().map(Row::new).collect();
        for round in 0..self.rounds {
            eprintln!("round {} of {}", round + 1, self.rounds);
            for (workload, row) in workloads.iter().zip(&mut rows) {
                let count = row.cells.len();
                for at in (0..count).map(|at| (at + round as usize) % count) {
                    self.add_sample(workload, workload.contenders[at].1, &mut row.cells[at])?;
                }
            }
        }
        Ok(rows)
    }

    fn add_sample(&self, workload: &Workload, runner: Runner, cell: &mut Cell) -> io::Result<()> {
        if cell.failure.is_some() || cell.spent > self.sample * TIME_SHARE * self.rounds {
            return Ok(());
        }
        let start = Instant::now();
        match self.run(workload, cell.contender, runner, 0)? {
            Ok(figure) => cell.samples.push(figure),
            Err(cause) => {
                eprintln!("{} failed on {}: {cause}", cell.contender, workload.name);
                cell.failure = Some(cause);
            }
        }
        cell.spent += start.elapsed();
        Ok(())
    }

    /// Whether every cell's check finds a planted fault.
    pub fn self_test(&self, workloads: &[Workload]) -> io::Result<bool> {
        let (mut cells, mut found) = (0, 0);
        for workload in workloads {
            for &(contender, runner) in &workload.contenders {
                cells += 1;
                match self.run(workload, contender, runner, 1)? {
                    Err(cause) if cause.starts_with(WRONG_RESULT) => found += 1,
                    Err(cause) => println!("{} on {contender}: {cause}", workload.name),
                    Ok(_) => println!("{} on {contender}: the check passed", workload.name),
                }
            }
        }
        println!("{found} of {cells} checks found the planted fault");
        Ok(found == cells)
    }

    fn run(
        &self,
        workload: &Workload,
        contender: &str,
        runner: Runner,
        fault: u64,
    ) -> io::Result<Checked<f64>> {
        let mut command;
        if let (Runner::Ghc(name, cores), Some(program)) = (runner, &self.ghc) {
            command = ghc::command(program, name, cores.min(workload.size));
            command.arg(workload.size.to_string());
        } else {
            command = Command::new(env::current_exe()?);
            command.args(["cell", &workload.name, contender]);
        }
        command.args([self.sample.as_millis().to_string(), fault.to_string()]);
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        // The runs that find the number of repeats need time too.
        let limit = self.limit + 4 * self.sample;
        if child.wait_timeout(limit)?.is_none() {
            child.kill()?;
            child.wait()?;
            return Ok(Err(format!("no result in {:.0} s", limit.as_secs_f64())));
        }
        let output = child.wait_with_output()?;
        let figure = String::from_utf8_lossy(&output.stdout).trim().parse().ok();
        Ok(figure.filter(|_| output.status.success()).ok_or_else(|| {
            let complaint = String::from_utf8_lossy(&output.stderr);
            complaint.lines().next().map_or_else(|| output.status.to_string(), str::to_owned)
        }))
    }
}
