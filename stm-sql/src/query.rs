//! SQL text with its values, encoded for one kind of database.

use sqlx::postgres::PgArguments;
use sqlx::sqlite::SqliteArguments;
use sqlx::{Arguments, Encode, Postgres, Sqlite, Type};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    Sqlite,
    Postgres,
}

#[derive(Clone)]
pub(crate) enum Values {
    Sqlite(SqliteArguments<'static>),
    Postgres(PgArguments),
}

#[derive(Clone)]
pub(crate) struct Query {
    pub(crate) sql: &'static str,
    pub(crate) values: Values,
}

impl Query {
    pub(crate) fn new(dialect: Dialect, sql: &'static str) -> Self {
        let values = match dialect {
            Dialect::Sqlite => Values::Sqlite(SqliteArguments::default()),
            Dialect::Postgres => Values::Postgres(PgArguments::default()),
        };
        Self { sql, values }
    }

    pub(crate) fn bind<T>(mut self, value: T) -> sqlx::Result<Self>
    where
        T: Encode<'static, Sqlite> + Type<Sqlite> + Encode<'static, Postgres> + Type<Postgres>,
        T: 'static,
    {
        let added = match &mut self.values {
            Values::Sqlite(values) => values.add(value),
            Values::Postgres(values) => values.add(value),
        };
        added.map(|()| self).map_err(sqlx::Error::Encode)
    }

    /// Refuses a user's statement that would tear its batch apart, or would write other values than it was given.
    pub(crate) fn check(&self) -> sqlx::Result<()> {
        const CONTROL: [&str; 9] = [
            "ABORT",
            "BEGIN",
            "COMMIT",
            "END",
            "PREPARE",
            "RELEASE",
            "ROLLBACK",
            "SAVEPOINT",
            "START",
        ];
        let first = first_word(self.sql);
        if CONTROL.iter().any(|word| word.eq_ignore_ascii_case(first)) {
            return Err(control_error());
        }
        // PostgreSQL refuses a parameter without a value. SQLite would take it for NULL.
        let Values::Sqlite(values) = &self.values else { return Ok(()) };
        let (bound, mut last) = (values.len(), 0);
        let mismatch =
            |what| sqlx::Error::InvalidArgument(format!("{what} in the statement {:?}", self.sql));
        for number in sqlite_parameters(self.sql) {
            if !(1..=bound).contains(&number) {
                return Err(mismatch(format!("no value is bound to ${number}")));
            }
            last = last.max(number);
        }
        if last < bound {
            return Err(mismatch(format!("a value is bound to ${bound}, which is not")));
        }
        Ok(())
    }
}

/// The error for a statement that tries to control the transaction.
pub(crate) fn control_error() -> sqlx::Error {
    sqlx::Error::InvalidArgument("a statement may not begin or end a transaction".to_owned())
}

fn first_word(mut sql: &str) -> &str {
    loop {
        sql = sql.trim_start_matches(|one: char| one.is_whitespace() || one == ';');
        let comment_end = match sql.get(..2) {
            Some("--") => "\n",
            Some("/*") => "*/",
            _ => return sql.split(|one: char| !one.is_ascii_alphabetic()).next().unwrap_or(""),
        };
        sql = sql[2..].split_once(comment_end).map_or("", |(_, rest)| rest);
    }
}

/// The number of each `$1`, `?1` or `?` outside quotes and comments. `sqlx` counts each bare `?` from 1.
fn sqlite_parameters(mut sql: &str) -> impl Iterator<Item = usize> {
    let mut bare = 0;
    std::iter::from_fn(move || {
        loop {
            let is_mark =
                |one| matches!(one, b'$' | b'?' | b'\'' | b'"' | b'`' | b'[' | b'-' | b'/');
            let at = sql.bytes().position(is_mark)?;
            let (before, mark, rest) = (&sql[..at], sql.as_bytes()[at], &sql[at + 1..]);
            let skip_to = |from: usize, end| rest[from..].split_once(end).map_or("", |one| one.1);
            sql = match (mark, rest.bytes().next()) {
                (b'-', Some(b'-')) => skip_to(1, "\n"),
                (b'/', Some(b'*')) => skip_to(1, "*/"),
                (b'[', _) => skip_to(0, "]"),
                (b'\'' | b'"' | b'`', _) => skip_to(0, &sql[at..=at]),
                _ => rest,
            };
            let digits = &rest[..rest.bytes().take_while(u8::is_ascii_digit).count()];
            // A name may have a `$` in it.
            let is_in_name = || before.ends_with(|one: char| one.is_alphanumeric() || one == '_');
            if mark == b'?' && digits.is_empty() {
                bare += 1;
                return Some(bare);
            } else if mark == b'?' || mark == b'$' && !digits.is_empty() && !is_in_name() {
                return Some(digits.parse().unwrap_or(usize::MAX));
            }
        }
    })
}
