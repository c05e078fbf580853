//! Runs one workload on one thread and checks its result, for `scripts/count-instructions`.

use std::env;
use std::process::ExitCode;

use futures::FutureExt;
use stm_bench::cell::{Checked, Job, exit_on_panic, on_runtime, one_thread};
use stm_bench::costs;

fn main() -> ExitCode {
    exit_on_panic();
    let arguments: Vec<String> = env::args().skip(1).collect();
    let result = match &arguments[..] {
        [workload, operations] => run(workload, operations),
        _ => Err("usage: count WORKLOAD OPERATIONS".into()),
    };
    ExitCode::from(u8::from(result.inspect_err(|cause| eprintln!("{cause}")).is_err()))
}

fn run(workload: &str, operations: &str) -> Checked<()> {
    let operations: u64 = operations.parse().map_err(|_| format!("`{operations}` is no number"))?;
    let job = |size: usize| match operations % size as u64 {
        0 => Ok(Job { size, repeats: operations / size as u64, fault: 0 }),
        _ => Err(format!("{size} tasks cannot share {operations} operations equally")),
    };
    let main = match workload {
        "two-steps" => costs::two_steps(job(1)?).boxed(),
        "semaphore" => costs::semaphore_steps(job(1)?).boxed(),
        "service" => costs::service_call::<false>(job(1)?).boxed(),
        "service-timeout" => costs::service_call::<true>(job(1)?).boxed(),
        "call" => costs::loop_call::<false>(job(1)?).boxed(),
        "call-64" => costs::loop_call::<false>(job(64)?).boxed(),
        "call-timeout" => costs::loop_call::<true>(job(1)?).boxed(),
        "channel" => costs::channel_message(job(1)?).boxed(),
        "request-reply" => costs::request_and_reply(job(1)?).boxed(),
        "barrier" => costs::barrier_member(job(100)?).boxed(),
        "counter" => costs::plain_counter(job(1)?).boxed(),
        "transfer" => costs::plain_transfer(job(1)?).boxed(),
        _ => return Err(format!("there is no workload `{workload}`")),
    };
    on_runtime(one_thread(), main).map(drop)
}
