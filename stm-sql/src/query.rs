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

    /// Whether it begins or ends a transaction or a savepoint, which would tear its batch apart.
    pub(crate) fn controls_transaction(&self) -> bool {
        const WORDS: [&str; 9] = [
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
        WORDS.iter().any(|word| word.eq_ignore_ascii_case(first))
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
