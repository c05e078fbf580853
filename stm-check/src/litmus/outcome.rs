//! How a run of a program ended.

use std::fmt;

use super::{Contents, Program};

/// How one transaction ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Ending {
    /// It committed with this result. Prints as `5`.
    Returned(i64),
    /// It threw this value. Prints as `throw 5`.
    Threw(i64),
    /// It threw a fresh variable, which holds this value after the abort. Prints as `leak 5`.
    Leaked(i64),
    /// Prints as `cancelled`.
    Cancelled,
    /// It still waited when the run ended, so it is its thread's last. Prints as `blocked`.
    Blocked,
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Returned(value) => write!(f, "{value}"),
            Self::Threw(value) => write!(f, "throw {value}"),
            Self::Leaked(value) => write!(f, "leak {value}"),
            Self::Cancelled => f.write_str("cancelled"),
            Self::Blocked => f.write_str("blocked"),
        }
    }
}

/// The end of a run, as one line: `x=1 y=0 | a: 0, throw 7, 5 | b: blocked`. Containers
/// follow the variables, as in `x=1 permits=2 inbox=[1,3] | a: 0`.
///
/// Outcomes are compared and ordered by the bytes of that line.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Outcome {
    line: String,
    values: Vec<i64>,
    contents: Vec<Contents>,
    endings: Vec<Vec<Ending>>,
}

impl Outcome {
    /// An outcome of `program`, from each variable's committed value and each thread's endings,
    /// in the order declared.
    ///
    /// # Panics
    /// Unless there is one value for each variable and one list for each thread, and the program has
    /// no containers.
    #[track_caller]
    pub fn new(program: &Program, values: Vec<i64>, endings: Vec<Vec<Ending>>) -> Self {
        Self::with_contents(program, values, Vec::new(), endings)
    }

    #[track_caller]
    pub(crate) fn with_contents(
        program: &Program,
        values: Vec<i64>,
        contents: Vec<Contents>,
        endings: Vec<Vec<Ending>>,
    ) -> Self {
        assert_eq!(contents.len(), program.containers.len(), "contents for each container");
        assert_eq!(values.len(), program.variables.len(), "one value for each variable");
        assert_eq!(endings.len(), program.threads.len(), "one list of endings for each thread");
        let variables = program.variables.iter().zip(&values);
        let variables = variables.map(|(variable, value)| format!("{}={value}", variable.name));
        let containers = program.containers.iter().zip(&contents);
        let containers = containers.map(|(container, held)| format!("{}={held}", container.name));
        let mut line = variables.chain(containers).collect::<Vec<_>>().join(" ");
        for (thread, endings) in program.threads.iter().zip(&endings) {
            let endings: Vec<_> = endings.iter().map(Ending::to_string).collect();
            line += &format!(" | {}: {}", thread.name, endings.join(", "));
        }
        Self { line, values, contents, endings }
    }

    /// The committed value of the variable called `name`, if the program has one.
    pub fn value(&self, name: &str) -> Option<i64> {
        self.values.get(self.position(name)?).copied()
    }

    /// What the container called `name` holds, if the program has one.
    pub fn contents(&self, name: &str) -> Option<&Contents> {
        self.contents.get(self.position(name)?.checked_sub(self.values.len())?)
    }

    /// The line starts with one `name=value` word for each variable, and then for each container.
    fn position(&self, name: &str) -> Option<usize> {
        let named = |word: &str| word.split_once('=').is_some_and(|(left, _)| left == name);
        self.line.split(' ').position(named)
    }

    /// For each thread, how its transactions ended.
    pub fn endings(&self) -> &[Vec<Ending>] {
        &self.endings
    }

    /// How the transactions of the thread called `name` ended, if the program has one.
    pub fn endings_of(&self, name: &str) -> Option<&[Ending]> {
        let mut threads = self.line.split(" | ").skip(1).zip(&self.endings);
        let named = |part: &str| part.split_once(':').is_some_and(|(left, _)| left == name);
        threads.find_map(|(part, endings)| named(part).then_some(&**endings))
    }
}

impl Ord for Outcome {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.line.cmp(&other.line)
    }
}

impl PartialOrd for Outcome {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.line)
    }
}

impl fmt::Debug for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.line, f)
    }
}
