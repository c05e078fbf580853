//! A schedule, and its text: `2.0.1:1.0` takes the third move, the first, the second with a pick, and
//! the first. A `~` follows a move that is late.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

#[derive(Clone, Default)]
pub(super) struct Choice {
    /// Its place among the moves that were possible.
    pub(super) index: usize,
    /// For a step, which message each take is shown first, and which branch each fair choice tries first.
    pub(super) picks: Vec<usize>,
    /// Whether the code that the move lets go on is held up, until a move of its own.
    pub(super) is_late: bool,
}

#[derive(Clone, Default)]
pub(super) struct Schedule(pub(super) Vec<Choice>);

impl Choice {
    /// Moves on to the next picks, given how many ways each had. False after the last.
    pub(super) fn advance(&mut self, widths: &[usize]) -> bool {
        self.picks.resize(widths.len(), 0);
        let Some(at) = (0..widths.len()).rfind(|&at| self.picks[at] + 1 < widths[at]) else {
            return false;
        };
        self.picks.truncate(at + 1);
        self.picks[at] += 1;
        true
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(at, Choice { index, picks, is_late })| {
            write!(f, "{}{index}", if at == 0 { "" } else { "." })?;
            picks.iter().try_for_each(|pick| write!(f, ":{pick}"))?;
            f.write_str(if *is_late { "~" } else { "" })
        })
    }
}

impl FromStr for Schedule {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        let choice = |text: &str| {
            let (text, is_late) = text.strip_suffix('~').map_or((text, false), |text| (text, true));
            let mut picks = text.split(':').map(str::parse).collect::<Result<Vec<_>, _>>()?;
            Ok(Choice { index: picks.remove(0), picks, is_late })
        };
        text.split_terminator('.').map(choice).collect::<Result<_, _>>().map(Self)
    }
}
