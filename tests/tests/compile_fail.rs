//! Programs that must not compile, each beside a twin that does.

mod compile_harness;

mod compile_cases {
    mod languages;
    mod manual;
    mod notation;
}
