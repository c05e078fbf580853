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
    transactions: "docs/reference/transactions.md",
    guide_transactions: "docs/guide/1-transactions.md",
    guide_open_transactions: "docs/guide/2-open-transactions.md",
    guide_services: "docs/guide/3-services.md",
}

/// The guide's last two pages show one program in pieces, which cannot be compiled one by one. That
/// program is the example `box_office`, which has tests of its own.
#[test]
fn the_guide_shows_the_whole_box_office() {
    let pages = [
        include_str!("../../docs/guide/4-database.md"),
        include_str!("../../docs/guide/5-tests.md"),
    ];
    let blocks = pages.iter().flat_map(|page| page.split("```rust\n").skip(1));
    let shown: Vec<_> = blocks.map(|rest| rest.split_once("```").unwrap().0).collect();
    let files = [
        include_str!("../box_office/office.rs"),
        include_str!("../box_office/main.rs"),
        include_str!("../box_office/tests.rs"),
    ];
    assert_eq!(shown.join("\n"), files.join("\n"), "the guide and the example have come apart");
}
