//! Building and starting the Haskell program.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

const SOURCE: &str = include_str!("../ghc/Bench.hs");

/// Compiles the program beside this one, unless it is up to date. `None` if there is no `ghc`.
pub fn build() -> io::Result<Option<PathBuf>> {
    let folder = env::current_exe()?.with_file_name("ghc");
    fs::create_dir_all(&folder)?;
    let source = folder.join("Bench.hs");
    if !fs::read_to_string(&source).is_ok_and(|text| text == SOURCE) {
        fs::write(&source, SOURCE)?;
    }
    let flags = ["-v0", "-O2", "-threaded", "-rtsopts", "Bench.hs", "-o", "bench"];
    match Command::new("ghc").args(flags).current_dir(&folder).status() {
        Ok(status) if status.success() => Ok(Some(folder.join("bench"))),
        Ok(status) => Err(io::Error::other(format!("ghc could not build Bench.hs: {status}"))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

/// GHC's manual advises no more capabilities than cores. The allocation area is the default of
/// later releases, and collection is sequential because so little is live.
pub fn command(program: &Path, workload: &str, cores: usize) -> Command {
    let mut command = Command::new(program);
    command.args(["+RTS", &format!("-N{}", cores.min(crate::cores())), "-A4m", "-qg"]);
    command.args(workload.ends_with("-pinned").then_some("-qa")).args(["-RTS", workload]);
    command
}
