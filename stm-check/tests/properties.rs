//! The real engine on generated programs, and `stm-check soak`.

use std::process::{Command, Output};

use stm_check::properties::Properties;

#[test]
fn generated_programs_meet_every_property_and_exercise_the_engine() {
    let found = Properties::new().unwrap().check_seeds(0..400, 32);
    let found = found.unwrap_or_else(|failure| panic!("{failure}"));
    assert_eq!((found.programs, found.runs), (400, 800));
    assert!(found.merged > 300 && found.aborted > 200 && found.needed_search > 20, "{found}");
}

fn command(options: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_stm-check"));
    command.current_dir(env!("CARGO_MANIFEST_DIR")).arg("soak").args(options).output().unwrap()
}

#[test]
fn the_command_counts_what_it_ran() {
    for (options, first_lines) in [
        (&["--from", "900", "--seeds", "9"][..], "9 programs, 18 runs\n"),
        (
            &["../tests/litmus/barrier.atm", "--seeds", "8"],
            "8 programs, 16 runs\nmerged            100.0%",
        ),
    ] {
        let output = command(options);
        let text = String::from_utf8(output.stdout).unwrap();
        assert!(output.status.success() && text.starts_with(first_lines), "{text}");
    }
}

#[test]
fn the_command_refuses_with_status_2() {
    for (options, message) in [
        (&["Cargo.toml"][..], "line 1"),
        (&["--jobs", "0"], "--jobs"),
        (&["--from", &u64::MAX.to_string()], "64 bits"),
    ] {
        let output = command(options);
        assert_eq!((output.status.code(), &output.stdout[..]), (Some(2), &[][..]));
        assert!(String::from_utf8(output.stderr).unwrap().contains(message), "{message}");
    }
}
