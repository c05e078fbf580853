//! Special arcs and capacities.

use super::*;

#[test]
fn each_spelling_of_an_arcs_kind_is_read() {
    for (labels, arc) in [
        ("<type value='inhibitor'/><inscription/>", "inhibitor 1p"),
        ("<type value='tapnInhibitor'/><weight>3</weight>", "inhibitor 3p"),
        ("<type value='test'/><inscription>2</inscription>", "read 2p"),
        ("<arctype>read</arctype>", "read 1p"),
        ("<arctype><text>reset</text></arctype><inscription>0</inscription>", "reset p"),
        ("<toolspecific tool='x'><inhibitor/></toolspecific>", "inhibitor 1p"),
        ("<toolspecific tool='x' readArc='true'/>", "read 1p"),
        ("<toolspecific xmlns:x='urn:tool' x:kind='read'/>", "read 1p"),
        ("<type value='normal'/><toolspecific><kind>Reset</kind></toolspecific>", "reset p"),
        (
            "<toolspecific tool='test'><reset>false</reset><read value='false'/></toolspecific>",
            "1p",
        ),
    ] {
        assert_eq!(summary(labelled("", "", labels)), format!("p=0 | t: {arc} ->"), "{labels}");
    }
    let element = marked("0").replace("<arc", "<inhibitorArc").replace("</arc", "</inhibitorArc");
    assert_eq!(summary(element), "p=0 | t: inhibitor 1p ->");
    let foreign = include_str!("../../nets/foreign-attribute.pnml");
    assert_eq!(summary(foreign), "a=1 b=0 c=0 | t: inhibitor 1a -> 1b");
}

#[test]
fn an_arc_of_unknown_or_doubtful_kind_is_refused() {
    for (labels, cause) in [
        ("<type value='stopwatch'/>", "only ordinary, inhibitor, read and reset"),
        ("<type value='normal'/><arctype>reset</arctype>", "another kind"),
        ("<type value='read'/><toolspecific><reset/></toolspecific>", "in doubt"),
        ("<toolspecific><caption>reset</caption></toolspecific>", "in doubt"),
        ("<toolspecific><inhibitor threshold='3'/></toolspecific>", "in doubt"),
        ("<type value='inhibitor'/><inscription>0</inscription>", "at least 1"),
    ] {
        assert_refused(labelled("", "", labels), 4, cause);
    }
    let backwards = marked("0").replace("'p' target='t'", "'t' target='p' type='inhibitor'");
    assert_refused(backwards, 4, "from a place to a transition");
}

#[test]
fn yaspers_inhibitor_and_reset_arcs_lead_either_way() {
    let text = include_str!("../../nets/reversed-inhibitor.pnml");
    let forwards =
        text.replace(r#""stop" source="t" target="b""#, r#""stop" source="b" target="t""#);
    let yaspers_type = r#"type="http://www.yasper.org/specs/epnml-1.1" id="net">"#;
    let by_block = text.replace(yaspers_type, "><toolspecific tool='Yasper'/>");
    for text in [text, &forwards, &by_block] {
        assert_eq!(summary(text), "a=3 b=0 | t: 1a inhibitor 1b -> 1b");
        assert_eq!(summary(text.replace("inhibitor", "reset")), "a=3 b=0 | t: 1a reset b -> 1b");
    }
    assert_refused(text.replace(yaspers_type, ">"), 10, "from a place to a transition");
    assert_refused(text.replace("inhibitor", "read"), 10, "from a place to a transition");
}

#[test]
fn yaspers_xor_is_no_ordinary_transition() {
    let text = labelled("", "<type><text>XOR</text></type>", "");
    assert_refused(&text, 3, "chooses among its arcs");
    let options = Options { ignore_label: vec!["type".into()], ..Options::default() };
    assert!(read(text.as_bytes(), &options).is_err());
}

#[test]
fn each_spelling_of_a_capacity_is_read() {
    for (labels, place) in [
        ("<capacity><value>2</value></capacity>", "p=0/2"),
        ("<capacity><value>Default,1</value></capacity>", "p=0/1"),
        ("<capacity><value>Default,0</value></capacity>", "p=0"),
        ("<capacity>0</capacity><toolspecific><capacity>4</capacity></toolspecific>", "p=0/4"),
        ("<toolspecific><capacity xmlns='urn:tool'>4</capacity></toolspecific>", "p=0/4"),
    ] {
        assert_eq!(summary(labelled(labels, "", "")), format!("{place} | t: 1p ->"));
    }
    let overfull = "<initialMarking>2</initialMarking><capacity>1</capacity>";
    assert_refused(labelled(overfull, "", ""), 2, "above its capacity of 1");
    assert_refused(labelled("<capacity>Red,1,Blue,1</capacity>", "", ""), 2, "coloured");
}

#[test]
fn special_arcs_count_in_whether_a_priority_binds() {
    let text = |arc: &str| {
        doubling(2, "", "<priority>2</priority>").replace("</net>", &format!("{arc}</net>"))
    };
    assert_refused(text(""), 4, "binding priority");
    let exclusive = text("<arc source='q' target='t' type='inhibitor'/>");
    assert_eq!(summary(exclusive), "q=0 p=2 | t: 1p inhibitor 1q -> 2q | u: 2q -> 1p");
    assert!(summary(text("<arc source='p' target='t' type='reset'/>")).contains("reset p"));
}
