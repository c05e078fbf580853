//! Compiles and runs the code of the README and the manual as tests.

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {$(
        #[cfg(doctest)]
        #[doc = include_str!(concat!("../../", $path))]
        mod $name {}
    )*};
}

pages! {
    readme: "README.md",
    tasks: "docs/reference/async.md",
    checking: "docs/reference/checking.md",
    compiler_errors: "docs/reference/compiler-errors.md",
    async_readme: "stm-async/README.md",
    containers: "docs/reference/containers.md",
    diagnostics: "docs/reference/diagnostics.md",
    exploring: "docs/reference/exploring.md",
    histories: "docs/reference/histories.md",
    litmus: "docs/reference/litmus.md",
    meetings: "docs/reference/meetings.md",
    model_checking: "docs/internals/model-checking.md",
    models: "docs/reference/models.md",
    monadic: "docs/reference/monadic.md",
    resources: "docs/reference/resources.md",
    services: "docs/reference/services.md",
    sql: "docs/reference/sql.md",
    sql_readme: "stm-sql/README.md",
    tutorial: "docs/guide/1-transactions.md",
}
