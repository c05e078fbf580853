mod colours;
mod components;
mod constants;
mod special;
mod stochastic;
mod syntax;

use super::*;
use crate::net::Flow;

/// `body` starts on line 2.
fn document(body: &str) -> String {
    format!("<pnml><net id='n'>\n{body}\n</net></pnml>")
}

/// A place `p`, a transition `t` and an arc `a` between them, with these labels, on lines 2 to 4.
fn labelled(place: &str, transition: &str, arc: &str) -> String {
    document(&format!(
        "<place id='p'>{place}</place>\n<transition id='t'>{transition}</transition>\n\
         <arc id='a' source='p' target='t'>{arc}</arc>"
    ))
}

fn marked(tokens: &str) -> String {
    labelled(&format!("<initialMarking><text>{tokens}</text></initialMarking>"), "", "")
}

/// The net in one line, as in `p=1 q=0/5 | t: 2p read 1q inhibitor 3q reset p -> 1q`.
#[track_caller]
fn summary_with(text: impl AsRef<[u8]>, options: &Options) -> String {
    let net = read(text.as_ref(), options).unwrap();
    let id = |place: usize| &net.places[place].id;
    let flows = |kind: &str, flows: &[Flow]| -> String {
        flows.iter().map(|flow| format!("{kind} {}{}", flow.weight, id(flow.place))).collect()
    };
    let places = net.places.iter().map(|place| match place.capacity {
        Some(capacity) => format!("{}={}/{capacity}", place.id, place.initial),
        None => format!("{}={}", place.id, place.initial),
    });
    let mut line = places.collect::<Vec<_>>().join(" ");
    for t in &net.transitions {
        line += &format!(" | {}:{}", t.id, flows("", &t.inputs));
        line.extend([flows(" read", &t.reads), flows(" inhibitor", &t.inhibitors)]);
        line.extend(t.resets.iter().map(|&place| format!(" reset {}", id(place))));
        line += &format!(" ->{}", flows("", &t.outputs));
    }
    line
}

#[track_caller]
fn summary(text: impl AsRef<[u8]>) -> String {
    summary_with(text, &Options::default())
}

#[track_caller]
fn assert_refused(text: impl AsRef<[u8]>, line: usize, cause: &str) {
    let refusal = read(text.as_ref(), &Options::default()).unwrap_err();
    assert!(refusal.line == line && refusal.cause.contains(cause), "{refusal}");
}

#[test]
fn pages_and_references_make_one_net_and_parallel_arcs_add_up() {
    let text = document(
        "<page id='outer'>
           <arc id='a' source='far' target='rt'><inscription><text> 2 </text></inscription></arc>
           <referencePlace id='far' ref='near'/><referenceTransition id='rt' ref='t'/>
           <page id='inner'><referencePlace id='near' ref='p'/><transition id='t'/></page>
           <place id='p'><initialMarking><text>1<!-- -->2</text></initialMarking></place>
           <arc id='b' source='p' target='t'/><arc id='b' source='t' target='near'/>
           <toolspecific tool='x'><place id='hidden'/></toolspecific>
         </page>
         <finalmarkings><marking><place idref='p'><text>9</text></place></marking></finalmarkings>",
    );
    assert_eq!(summary(text), "p=12 | t: 3p -> 1p");
}

#[test]
fn names_fall_back_to_ids() {
    let text = labelled("<name><value>idle</value></name>", "<name><text/></name>", "");
    let net = read(text.as_bytes(), &Options::default()).unwrap();
    assert_eq!([&net.name, &net.places[0].name, &net.transitions[0].name], ["n", "idle", "t"]);
}

#[test]
fn each_spelling_of_a_count_is_read() {
    for value in [
        "<text>3</text>",
        "<value>3</value><graphics><offset x='1'/></graphics>",
        "<value>Default,3</value>",
        "<value>Red,0,Black,3</value>",
        "<text><![CDATA[+3]]></text><toolspecific><tokengraphics/></toolspecific>",
        "3",
    ] {
        let marking = format!("<initialMarking>{value}</initialMarking>");
        let text = labelled(&marking, "", &format!("<inscription>{value}</inscription>"));
        assert_eq!(summary(text), "p=3 | t: 3p ->", "{value}");
    }
    let empty = labelled("<initialMarking><value/></initialMarking>", "", "<inscription/>");
    assert_eq!(summary(empty), "p=0 | t: 1p ->");
}

#[test]
fn tapaal_attributes_are_labels() {
    let text = document(
        "<place id='p' initialMarking='4' invariant='&lt; inf' positionX='1'/>
         <transition id='t' priority='0' urgent='false' angle='0'/>
         <arc id='a' source='p' target='t' type='timed' inscription='[0,inf)' weight='3'/>
         <arc id='b' source='t' target='p' type='normal' inscription='1' weight='2'/>",
    );
    assert_eq!(summary(&text), "p=4 | t: 3p -> 2p");
    assert_refused(text.replace("[0,inf)", "[2,inf)"), 4, "constraint on time");
    assert_refused(text.replace("&lt; inf", "&lt;= 5"), 2, "constraint on time");
    let transport = text.replace("'timed'", "'transport'").replace("inf)", "inf):1");
    assert_eq!(summary(transport), "p=4 | t: 3p -> 2p");
    assert_refused(text.replace("inscription='1'", "inscription='7'"), 5, "but the inscription");
}

#[test]
fn a_woped_subprocess_replaces_its_transition() {
    let text = |body: &str| {
        document(&format!(
            "<page id='sub'><net><place id='i'/><place id='o'/>{body}</net></page>
             <place id='i' initialMarking='1'/><place id='o'/><transition id='sub'/>
             <arc id='a' source='i' target='sub'/><arc id='b' source='sub' target='o'/>"
        ))
    };
    let body = "<transition id='t'/><arc id='a' source='i' target='t'/>\
                <arc id='b' source='t' target='o'/>";
    assert_eq!(summary(text(body)), "i=1 o=0 | t: 1i -> 1o");
    assert_eq!(summary(text("")), "i=1 o=0 | sub: 1i -> 1o");
    assert_refused(text(body).replace("page id='sub'", "page id='x'"), 2, "no transition's");
}

#[test]
fn bad_numbers_are_refused() {
    assert_refused(marked("-1"), 2, "negative");
    assert_refused(marked("9223372036854775808"), 2, "above the limit");
    assert_refused(marked(&"9".repeat(50)), 2, "above the limit");
    for text in ["1,000", "1.5", "1.000", "1e3", "two", "1 2", "1`red", "Default,", "#(P0)"] {
        assert_refused(marked(text), 2, "not a whole number");
    }
    let weighted = |weight| labelled("", "", &format!("<inscription>{weight}</inscription>"));
    assert_refused(weighted(0_u64), 4, "at least 1");
    assert_refused(weighted(1 << 32), 4, "above the limit");
    let parallel = "</arc>\n<arc source='p' target='t'/>";
    assert_refused(weighted(u32::MAX.into()).replace("</arc>", parallel), 5, "parallel arcs");
    assert_refused(marked("1</text><text>2"), 2, "but also");
}

#[test]
fn unknown_labels_are_refused() {
    assert_refused(labelled("<tokens>3</tokens>", "", ""), 2, "\"tokens\", whose effect");
    assert_refused(labelled("3", "", ""), 2, "outside any label");
    assert_refused(document("<place id='p' marking='3'/>"), 2, "\"marking\", whose effect");
    assert_refused(document("<group><place id='p'/></group>"), 2, "\"group\", whose effect");
}

#[test]
fn labels_that_leave_the_firing_rule_alone_are_ignored() {
    assert_eq!(summary(include_str!("../../nets/silent-label.pnml")), "a=1 b=0 | t: 1a -> 1b");
    let text = labelled("<documentation>x</documentation>", "<owner>Ann</owner>", "")
        .replace("</net>", "<owner/></net>");
    assert_refused(&text, 3, "--ignore-label \"owner\"");
    let ignore_label = vec!["owner".into(), "condition".into()];
    let options = Options { ignore_label, ..Options::default() };
    assert_eq!(summary_with(&text, &options), "p=0 | t: 1p ->");
    assert!(read(labelled("", "<condition/>", "").as_bytes(), &options).is_err());
}

#[test]
fn broken_structure_is_refused() {
    for (part, cause) in [
        ("<arc source='p' target='gone'/>", "dangling: its target \"gone\""),
        ("<arc target='t'/>", "has no source"),
        ("<arc source='p' target='p'/>", "two places"),
        ("<arc source='t' target='t'/>", "two transitions"),
        ("<arc id='a' source='p' target='t'/>", "duplicate id"),
        ("<page><place id='p'/></page>", "duplicate id"),
        ("<transition id='p'/>", "duplicate id"),
        ("<referencePlace id='r' ref='gone'/>", "dangling"),
        ("<referencePlace id='r' ref='t'/>", "other kind"),
        ("<referencePlace id='r' ref='s'/><referencePlace id='s' ref='r'/>", "cycle"),
        ("<referencePlace id='r' ref='p' initialMarking='1'/>", "initialMarking"),
    ] {
        assert_refused(marked("1").replace("</net>", &format!("{part}</net>")), 5, cause);
    }
}

#[test]
fn a_file_must_hold_one_whole_net() {
    assert_refused("", 1, "malformed XML");
    assert_refused("<svg/>", 1, "not PNML");
    assert_refused("<pnml/>", 1, "no net");
    assert_refused(document(""), 1, "no places");
    assert_refused(document("<place id='p'>"), 3, "malformed XML");
    assert_refused(marked("1").replace("</net></pnml>", ""), 4, "cut short");
    let two = marked("1").replace("</net>", "</net><net id='m'><place id='q'/></net>");
    assert_refused(&two, 5, "--net");
    assert_eq!(summary_with(two, &Options { net: Some("m".into()), ..Options::default() }), "q=0");
}

/// `t` turns each token of `p` into two of `q`, and `u` turns them back.
fn doubling(tokens: u64, t: &str, u: &str) -> String {
    document(&format!(
        "<place id='q'/><place id='p' initialMarking='{tokens}'/>
         <transition id='t'>{t}</transition>
         <transition id='u'>{u}</transition>
         <arc source='p' target='t'/><arc source='t' target='q' weight='2'/>
         <arc source='q' target='u' weight='2'/><arc source='u' target='p'/>"
    ))
}

#[test]
fn time_and_priority_are_refused_only_if_they_may_bind() {
    let (timed, urgent) = ("<timed><value>true</value></timed>", "<priority>2</priority>");
    let delay = |low: u8, high: &str| {
        format!("<delay><interval closure='closed-open'><cn>{low}</cn>{high}</interval></delay>")
    };
    let plain = |tokens| summary(doubling(tokens, "", ""));
    assert_eq!(summary(doubling(2, timed, timed)), plain(2));
    assert_eq!(summary(doubling(2, &delay(0, "<ci>infty</ci>"), "")), plain(2));
    // With one token, the two are never enabled together.
    assert_eq!(summary(doubling(1, timed, urgent)), plain(1));
    for (t, u, cause) in [
        (timed, "", "priority over the timed transition \"t\""),
        ("<priority>1</priority>", urgent, "priority over transition \"t\""),
        ("", &delay(1, "<ci>infty</ci>"), "delay \"[1,infty)\""),
        ("", &delay(0, "<cn>4</cn>"), "delay \"[0,4)\""),
        ("", "<rate>0.0</rate>", "rate"),
    ] {
        let text = doubling(2, t, u);
        assert_refused(&text, 4, cause);
        assert_eq!(summary_with(text, &Options { untimed: true, ..Options::default() }), plain(2));
    }
}
