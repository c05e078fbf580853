//! TAPAAL's constants.

use super::*;

const BATCH: &str = include_str!("../../nets/tapaal-constant-weight.tapn");

#[test]
fn a_constant_is_the_weight_of_any_kind_of_arc() {
    assert_eq!(summary(BATCH), "a=6 b=0 | t: 3a -> 1b");
    assert_eq!(
        summary(BATCH.replace(r#"weight="1""#, r#"weight="Batch""#)),
        "a=6 b=0 | t: 3a -> 3b"
    );
    let of_type = |kind| summary(BATCH.replace(r#""timed""#, kind));
    assert_eq!(of_type("'tapnInhibitor'"), "a=6 b=0 | t: inhibitor 3a -> 1b");
    assert_eq!(of_type("'transport'"), "a=6 b=0 | t: 3a -> 1b");
}

#[test]
fn a_constant_in_an_interval_is_judged_by_its_value() {
    let text = BATCH.replace("<net ", "<constant name='Start' value='0'/><net ");
    assert_eq!(summary(text.replace("[0,inf)", "[Start,inf)")), summary(BATCH));
    assert_refused(text.replace("[0,inf)", "[Batch,inf)"), 9, "\"[3,inf)\", which is a constraint");
}

#[test]
fn a_constant_must_have_one_value_that_is_a_weight() {
    for (declaration, cause) in [
        (r#"name="Batch" value="2,3""#, "\"Batch\" has no single value"),
        (r#"name="Batch" value="2"/><constant name="Batch" value="3""#, "no single value"),
        (r#"name="Batch" value="0""#, "at least 1"),
        (r#"name="Batch" value="-3""#, "negative"),
        (r#"name="Batch" type="real" value="3.0""#, "\"Batch\", which is not a whole number"),
        (r#"name="batch" value="3""#, "\"Batch\", which is not a whole number"),
    ] {
        assert_refused(BATCH.replace(r#"name="Batch" value="3""#, declaration), 9, cause);
    }
    let unused = BATCH.replace("<net ", "<constant name='Sizes' value='1,2'/><net ");
    assert_eq!(summary(unused), summary(BATCH));
}
