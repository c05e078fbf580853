//! Random delays and priorities, as ProM, pm4py and TAPAAL write them.

use super::*;

fn untimed(text: &str) -> String {
    summary_with(text, &Options { untimed: true, ..Options::default() })
}

/// The block of ProM and pm4py, from `distributionType priority weight distributionParameters`.
fn block(values: &str) -> String {
    let keys = ["distributionType", "priority", "weight", "distributionParameters"];
    let property = |(key, value)| format!("<property key='{key}'>{value}</property>");
    let properties: String = keys.into_iter().zip(values.split(' ')).map(property).collect();
    format!("<toolspecific tool='StochasticPetriNet' version='0.2'>{properties}</toolspecific>")
}

#[test]
fn a_priority_in_a_tools_block_is_refused_if_it_binds() {
    let text = include_str!("../../nets/pm4py-priority.pnml");
    assert_refused(text, 7, "\"high\" has a binding priority over transition \"low\"");
    assert_eq!(untimed(text), "p=1 | high: 1p -> | low: 1p ->");
    let own = "<toolspecific tool='x'><priority>2</priority></toolspecific>";
    for (t, u, cause) in [
        (block("EXPONENTIAL 0 1 0.5"), block("IMMEDIATE 0 1"), "over the timed transition \"t\""),
        (block("IMMEDIATE 1 0.0"), block("IMMEDIATE 1 0.5"), "over the weightless transition"),
        ("<priority>1</priority>".into(), own.into(), "over transition \"t\""),
    ] {
        assert_refused(doubling(2, &t, &u), 4, cause);
        // With one token, the two are never enabled together.
        assert_eq!(summary(doubling(1, &t, &u)), summary(doubling(1, "", "")));
    }
    assert_refused(doubling(1, "", &format!("{own}{}", block("IMMEDIATE 1 1"))), 4, "but also");
}

#[test]
fn weights_and_exponential_delays_leave_every_order_possible() {
    let plain = summary(doubling(2, "", ""));
    for (t, u) in [
        ("IMMEDIATE 1 0.25", "IMMEDIATE 1 0.75"),
        ("EXPONENTIAL 0 1 1e-05", "EXPONENTIAL 0 1 30.0"),
        // ProM gives every timed transition the same priority, whatever the file says.
        ("EXPONENTIAL 0 1 1", "UNDEFINED 2 1"),
    ] {
        assert_eq!(summary(doubling(2, &block(t), &block(u))), plain);
    }
    for u in ["DETERMINISTIC 1 1 5", "UNIFORM 0 1 2;3", "NORMAL 0 1 9;0", "EXPONENTIAL 0 1 0.0"] {
        let text = doubling(2, &block("EXPONENTIAL 0 1 1"), &block(u));
        assert_refused(&text, 4, "constraint on time");
        assert_eq!(untimed(&text), plain);
    }
}

#[test]
fn a_tapaal_export_is_stochastic_if_any_distribution_is_not_the_default() {
    let text = include_str!("../../nets/tapaal-stochastic-export.pnml");
    let plain = "job=1 done=0 late=0 | fast: 1job -> 1done | slow: 1job -> 1late";
    assert_refused(text, 10, "\"slow\" has the distribution \"constant 100.0\"");
    assert_eq!(summary(text.replace("100.0", "1.0")), plain);
    let declared = "<custom_distribution name='d'><value>2.0</value></custom_distribution><page ";
    for slow in [
        "distribution='constant' value='0.0'",
        "distribution='constant' value='Delay'",
        "distribution='uniform' a='1' b='2'",
        "distribution='exponential' rate='0.1'",
        "distribution='custom' distributionName='d'",
    ] {
        let text = text.replace("<page ", declared);
        let text = text.replace(
            r#"distribution="constant" id="slow" value="100.0""#,
            &format!("id='slow' {slow}"),
        );
        assert_refused(&text, 10, "constraint on time");
        assert_eq!(untimed(&text), plain);
        let with = |feature| text.replace("</pnml>", &format!("<feature {feature}/></pnml>"));
        assert_eq!(summary(with("isStochastic='false'")), plain);
        assert_refused(with("isTimed='true'"), 10, "constraint on time");
    }
}
