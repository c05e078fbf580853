//! The text form of histories, the builder, and the timeline.

use fastrand::Rng;
use stm_check::history::{Event, History, IllFormed};
use stm_check::opacity::{Checker, Criterion};

const MAX_NAME_BYTES: usize = 1024;

fn parse(text: &str) -> History {
    text.parse().unwrap()
}

#[test]
fn layout_does_not_matter() {
    let messy = "\u{feff}# a comment\r\n\r\n\tw1( x , -5 )\tm2(1)# another\r\nr2(x,-5)\rc1";
    assert_eq!(parse(messy).to_string(), "w1(x,-5) m2(1) r2(x,-5) c1");
    assert!(parse("# nothing\n").events().is_empty());
}

#[test]
fn errors_give_the_line_and_the_cause() {
    let long_name = format!("r1({},0)", "x".repeat(MAX_NAME_BYTES + 1));
    for (text, line, cause) in [
        ("c1\n\nx1", 3, "expected an event"),
        ("c1\r\nr(x,0)", 2, "expected a transaction number"),
        ("c-1", 1, "expected a transaction number"),
        ("r1 x", 1, "expected `(`"),
        ("r1(,0)", 1, "expected a variable's name"),
        ("r1(x)", 1, "expected `,`"),
        ("r1(x,y)", 1, "expected a value"),
        ("r1(x,0", 1, "expected `)`"),
        ("c1c2", 1, "expected white space"),
        ("w1(x,9223372036854775808)", 1, "does not fit in 64 bits"),
        ("w1(x,1)\nw2(x,1)", 2, "written twice"),
        ("w1(x,0)", 1, "every variable starts with it"),
        ("c1\nr1(x,0)", 2, "transaction 1 has already committed"),
        ("m2(1) a1\nc2", 2, "transaction 2 has already aborted"),
        ("c1\nm2(1)", 2, "transaction 1 has already committed"),
        ("m2(1) begin1", 1, "transaction 1 has already begun"),
        ("m1(1)", 1, "into itself"),
        (&long_name, 1, "longer than the limit"),
    ] {
        let error = text.parse::<History>().unwrap_err();
        assert!(error.line == line && error.cause.contains(cause), "{text}: {error}");
    }
    let error = History::from_bytes(b"c1\nc2 \xff").unwrap_err();
    assert_eq!(error.to_string(), "line 2: the text is not UTF-8");
}

#[test]
fn a_refused_event_leaves_no_trace() {
    let mut history = parse("c1");
    assert_eq!(history.push(Event::merge(2, 1)), Err(IllFormed::AfterCommit(1)));
    assert_eq!(history.push(Event::write(1, 0, 5)), Err(IllFormed::AfterCommit(1)));
    history.push(Event::begin(2)).unwrap();
    history.push(Event::write(2, 0, 5)).unwrap();
    assert_eq!(history.to_string(), "c1 begin2 w2(v0,5)");
}

#[test]
fn any_names_print_as_distinct_readable_ones() {
    let mut history = History::new();
    let long = "é".repeat(MAX_NAME_BYTES);
    for (var, name) in (0..).zip(["fork", "fork", "fork_1", "a b)#", "", "v6", &long, &long]) {
        history.name_variable(var, name);
    }
    for var in 0..9 {
        history.push(Event::write(1, var, 1).by(4).in_step(var)).unwrap();
    }
    assert_eq!(parse(&format!("{history:#}")).events(), history.events());
    assert!(history.to_string().starts_with("w1(fork,1) w1(fork_1,1) w1(fork_1_2,1) w1(a_b__,1)"));
}

#[test]
fn mutated_text_is_refused_or_handled_without_a_panic() {
    let seed =
        "\u{feff}w1(x,1)@1:2 m2(1) # é\r\nr2(x,1) r3(y,0) w2(y,-2) c1 r3(x,1) a3 r4(y,-2) c4";
    let mut rng = Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..20_000 {
        let mut bytes = seed.as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len());
            match rng.u8(..4) {
                0 => _ = bytes.remove(at),
                1 => bytes[at] = rng.u8(..),
                2 => bytes[at] = bytes[rng.usize(..bytes.len())],
                _ => bytes.insert(at, rng.digit(10) as u8),
            }
        }
        let Ok(history) = History::from_bytes(&bytes) else { continue };
        accepted += 1;
        assert_eq!(parse(&format!("{history:#}")).events(), history.events());
        assert!(Checker::new(Criterion::Opacity).dot(&history).ends_with("}\n"));
        roxmltree::Document::parse(&history.timeline(rng.usize(..12)..rng.usize(..12))).unwrap();
    }
    assert!(accepted > 500, "only {accepted} mutants were histories");
}

#[test]
fn the_timeline_has_lanes_and_steps_and_keeps_names_as_text() {
    let mut history = parse("r1(x,0)@1:1 w1(x,1)@1:1 m2(1)@2:1 r2(x,1)@2:1 w1(y,1)@1:2 c1 a3");
    history.name_participant(1, "</text><script>&\u{1}\"");
    let picture = history.timeline(..);
    let picture = roxmltree::Document::parse(&picture).unwrap();
    let with = |key, value| picture.descendants().filter(move |n| n.attribute(key) == Some(value));
    let lanes: Vec<_> = with("font-weight", "bold").map(|n| n.text().unwrap().trim()).collect();
    assert_eq!(lanes, ["</text><script>& \"", "participant 2", "T3"]);
    assert_eq!(with("class", "step").count(), 3);
    assert_eq!(with("text-anchor", "middle").count(), 7);

    let window = history.timeline(2..=3);
    assert!(window.contains("events 3 to 4 of 7") && !window.contains("w1(x,1)"));
}
