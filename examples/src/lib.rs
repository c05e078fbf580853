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
    tasks: "docs/async.md",
    checking: "docs/checking.md",
    compiler_errors: "docs/compiler-errors.md",
    async_readme: "stm-async/README.md",
    containers: "docs/containers.md",
    diagnostics: "docs/diagnostics.md",
    exploring: "docs/exploring.md",
    histories: "docs/histories.md",
    litmus: "docs/litmus.md",
    meetings: "docs/meetings.md",
    model_checking: "docs/model-checking.md",
    models: "docs/models.md",
    monadic: "docs/monadic.md",
    resources: "docs/resources.md",
    services: "docs/services.md",
    sql: "docs/sql.md",
    sql_readme: "stm-sql/README.md",
    tutorial: "docs/tutorial.md",
}
