//! The reader of the text form.

use std::num::{IntErrorKind, ParseIntError};
use std::str::FromStr;

use rustc_hash::FxHashMap;

use super::{Event, History, VarId};
use crate::ParseError;

/// The longest text that is read as a history.
pub const MAX_TEXT_BYTES: usize = 256 << 20;
/// The longest name of a variable in the text form.
pub(super) const MAX_NAME_BYTES: usize = 1024;

impl History {
    /// Reads the contents of a file: the text form, in UTF-8.
    ///
    /// # Errors
    /// If the text is malformed, breaks a rule of [`History::push`], or passes a limit.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ParseError> {
        check_size(bytes)?;
        let text = str::from_utf8(bytes).map_err(|error| {
            ParseError::new(line_at(bytes, error.valid_up_to()), "the text is not UTF-8")
        })?;
        text.parse()
    }
}

impl FromStr for History {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        check_size(text.as_bytes())?;
        let mut reader = Reader::default();
        let text = text.strip_prefix('\u{feff}').unwrap_or(text);
        for (index, line) in text.lines().flat_map(|line| line.split('\r')).enumerate() {
            reader.line(line).map_err(|cause| ParseError::new(index + 1, cause))?;
        }
        Ok(reader.history)
    }
}

fn check_size(bytes: &[u8]) -> Result<(), ParseError> {
    if bytes.len() <= MAX_TEXT_BYTES {
        return Ok(());
    }
    let cause = format!("the text is longer than the limit of {} MiB", MAX_TEXT_BYTES >> 20);
    Err(ParseError::new(line_at(bytes, MAX_TEXT_BYTES), cause))
}

fn line_at(bytes: &[u8], offset: usize) -> usize {
    1 + bytes[..offset].iter().filter(|&&byte| byte == b'\n').count()
}

pub(super) fn is_name_char(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

#[derive(Default)]
struct Reader<'a> {
    history: History,
    variables: FxHashMap<&'a str, VarId>,
    /// What is left of the current line.
    rest: &'a str,
}

impl<'a> Reader<'a> {
    fn line(&mut self, line: &'a str) -> Result<(), String> {
        self.rest = line.split_once('#').map_or(line, |(code, _)| code).trim();
        while !self.rest.is_empty() {
            let start = self.rest;
            self.event()
                .and_then(|event| self.history.push(event).map_err(|error| error.to_string()))
                .map_err(|cause| format!("{cause}, at `{}`", excerpt(start)))?;
            self.skip_space();
        }
        Ok(())
    }

    fn event(&mut self) -> Result<Event, String> {
        let Some(kind) =
            ["r", "w", "m", "c", "a", "begin"].into_iter().find(|&kind| self.eat(kind))
        else {
            return Err("expected an event, such as r1(x,0), w1(x,5), m2(1), c1 or a1".into());
        };
        let tx = self.number("a transaction number")?;
        let mut event = match kind {
            "begin" => Event::begin(tx),
            "c" => Event::commit(tx),
            "a" => Event::abort(tx),
            "m" => {
                self.expect("(")?;
                Event::merge(tx, self.number("a transaction number")?)
            }
            _ => {
                self.expect("(")?;
                let var = self.variable()?;
                self.expect(",")?;
                let value = self.number("a value")?;
                if kind == "r" { Event::read(tx, var, value) } else { Event::write(tx, var, value) }
            }
        };
        if matches!(kind, "r" | "w" | "m") {
            self.skip_space();
            if !self.eat(")") {
                return Err("expected `)`".into());
            }
        }
        if self.eat("@") {
            event = event.by(self.number("a participant number")?);
        }
        if self.eat(":") {
            event = event.in_step(self.number("a step number")?);
        }
        if self.rest.starts_with(|c: char| !c.is_whitespace()) {
            return Err("expected white space after the event".into());
        }
        Ok(event)
    }

    fn variable(&mut self) -> Result<VarId, String> {
        let end = self.rest.find(|c| !is_name_char(c)).unwrap_or(self.rest.len());
        let name = self.take(end);
        if name.is_empty() {
            return Err("expected a variable's name".into());
        }
        if name.len() > MAX_NAME_BYTES {
            return Err(format!("a name is longer than the limit of {MAX_NAME_BYTES} bytes"));
        }
        let fresh = self.variables.len() as VarId;
        Ok(*self.variables.entry(name).or_insert_with(|| {
            self.history.name_variable(fresh, name);
            fresh
        }))
    }

    fn number<T: FromStr<Err = ParseIntError>>(&mut self, what: &str) -> Result<T, String> {
        let sign = usize::from(self.rest.starts_with('-'));
        let digits = self.rest[sign..].bytes().take_while(u8::is_ascii_digit).count();
        self.take(sign + digits).parse().map_err(|error: ParseIntError| match error.kind() {
            IntErrorKind::PosOverflow | IntErrorKind::NegOverflow => {
                format!("{what} does not fit in 64 bits")
            }
            _ => format!("expected {what}"),
        })
    }

    fn expect(&mut self, mark: &str) -> Result<(), String> {
        self.skip_space();
        if !self.eat(mark) {
            return Err(format!("expected `{mark}`"));
        }
        self.skip_space();
        Ok(())
    }

    fn eat(&mut self, mark: &str) -> bool {
        self.rest.strip_prefix(mark).map(|rest| self.rest = rest).is_some()
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        self.rest = rest;
        taken
    }

    fn skip_space(&mut self) {
        self.rest = self.rest.trim_start();
    }
}

/// The first word of `text`, cut short and safe to print on a terminal.
fn excerpt(text: &str) -> String {
    text.chars().take_while(|c| !c.is_whitespace()).take(40).flat_map(char::escape_debug).collect()
}
