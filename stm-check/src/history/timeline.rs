//! A history as an SVG picture: time runs to the right, and each participant has a lane.

use std::ops::{Bound, RangeBounds};

use indexmap::IndexMap;
use rustc_hash::FxHashMap;
use svg::Document;
use svg::node::Node;
use svg::node::element::{Group, Line, Polygon, Rectangle, Text};

use super::{Event, Groups, History, Labels, Op, ParticipantId, TxId};

/// The advance of one character of a 12-pixel monospaced font, rounded up.
const CHAR: usize = 8;
const LANE: usize = 56;
const TOP: usize = 30;
const GAP: usize = 14;
const INK: &str = "#222222";
const MERGE: &str = "#7b3fb5";
const COMMIT: &str = "#1a7f37";
const ABORT: &str = "#c62828";

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Lane {
    Participant(ParticipantId),
    /// For a transaction none of whose events names a participant.
    Transaction(TxId),
}

/// Where an event is drawn.
struct Cell {
    text: String,
    lane: usize,
    left: usize,
    right: usize,
}

impl Cell {
    fn x(&self) -> usize {
        self.left.midpoint(self.right)
    }
}

fn y_of(lane: usize) -> usize {
    TOP + lane * LANE + LANE / 2
}

impl History {
    /// Draws the events at the positions in `range` (`..` for all) as an SVG document.
    ///
    /// Each participant has a lane, and a box surrounds each step. A merge is an arrow to the lane
    /// of the transaction merged into. A commit or an abort marks every lane of its group. Where
    /// no participants were recorded, each transaction has a lane.
    pub fn timeline(&self, range: impl RangeBounds<usize>) -> String {
        let end = match range.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => usize::MAX,
        };
        let end = end.min(self.events.len());
        let start = (0..end).find(|at| range.contains(at)).unwrap_or(end);
        let caption = match end - start {
            0 => format!("no events of {}", self.events.len()),
            _ => format!("events {} to {end} of {}", start + 1, self.events.len()),
        };
        Picture::new(self, start, end).draw(&caption).to_string()
    }
}

struct Picture<'a> {
    events: &'a [Event],
    cells: Vec<Cell>,
    /// Each lane and its title, from the top.
    lanes: IndexMap<Lane, String>,
    /// The lane in which each transaction first appears.
    homes: FxHashMap<TxId, Lane>,
    groups: Groups,
    margin: usize,
}

impl<'a> Picture<'a> {
    fn new(history: &'a History, start: usize, end: usize) -> Self {
        let mut homes = FxHashMap::default();
        for event in &history.events {
            if let Some(participant) = event.participant {
                homes.entry(event.tx).or_insert(Lane::Participant(participant));
            }
        }
        // A group takes no merge after its end, so the final groups are those of every end.
        let groups = history.groups.clone();
        let events = &history.events[start..end];
        let mut picture =
            Self { events, cells: Vec::new(), lanes: IndexMap::new(), homes, groups, margin: 0 };
        for event in events {
            picture.add_lane(history, picture.lane_of(event));
            if let Op::Merge { into } = event.op {
                picture.add_lane(history, picture.home(into));
            }
        }
        let widest = picture.lanes.values().map(|title| title.chars().count()).max();
        picture.margin = widest.unwrap_or(0) * CHAR + 2 * GAP;
        let labels = Labels::new(history);
        let mut left = picture.margin + GAP;
        for event in events {
            let text = labels.event(event);
            let right = left + text.chars().count() * CHAR + 8;
            let lane = picture.row(picture.lane_of(event));
            picture.cells.push(Cell { text, lane, left, right });
            left = right + GAP;
        }
        picture
    }

    fn home(&self, tx: TxId) -> Lane {
        self.homes.get(&tx).copied().unwrap_or(Lane::Transaction(tx))
    }

    fn lane_of(&self, event: &Event) -> Lane {
        event.participant.map_or_else(|| self.home(event.tx), Lane::Participant)
    }

    fn row(&self, lane: Lane) -> usize {
        self.lanes.get_index_of(&lane).expect("every lane in use was added")
    }

    fn add_lane(&mut self, history: &History, lane: Lane) {
        self.lanes.entry(lane).or_insert_with(|| match lane {
            Lane::Transaction(tx) => format!("T{tx}"),
            Lane::Participant(id) => match history.participant_names.get(&id) {
                // XML cannot hold most control characters, even escaped.
                Some(name) => name.replace(|c: char| c.is_control() || is_non_character(c), " "),
                None => format!("participant {id}"),
            },
        });
    }

    fn draw(mut self, caption: &str) -> Document {
        let right = self.cells.last().map_or(0, |cell| cell.right);
        let width = right.max(caption.len() * CHAR + GAP) + GAP;
        let height = TOP + self.lanes.len() * LANE + 4;
        let mut page = Document::new()
            .set("viewBox", (0, 0, width, height))
            .set("width", width)
            .set("height", height)
            .set("font-family", "monospace")
            .set("font-size", 12)
            .add(rectangle(0, 0, width, height, "white"))
            .add(text(caption, GAP, 14, "#666666"));
        for (row, title) in self.lanes.values().enumerate() {
            let shade = if row % 2 == 0 { "#f4f5f7" } else { "white" };
            page.append(rectangle(0, TOP + row * LANE, width, LANE, shade));
            page.append(text(title, GAP, y_of(row), INK).set("font-weight", "bold"));
        }
        page.add(self.lifetimes()).add(self.steps()).add(self.merges()).add(self.labels())
    }

    /// A bar in each lane for as long as it takes part in a group, and the group's end across them.
    fn lifetimes(&mut self) -> Group {
        let mut layer = Group::new();
        let mut running: IndexMap<usize, IndexMap<usize, usize>> = IndexMap::new();
        for (event, cell) in self.events.iter().zip(&self.cells) {
            let group = self.groups.of(event.tx);
            let members = running.entry(group).or_default();
            members.entry(cell.lane).or_insert(cell.left);
            let colour = match event.op {
                Op::Commit => COMMIT,
                Op::Abort => ABORT,
                Op::Merge { into } => {
                    members.entry(self.row(self.home(into))).or_insert(cell.x());
                    continue;
                }
                _ => continue,
            };
            let x = cell.x();
            for (lane, from) in running.swap_remove(&group).unwrap_or_default() {
                let y = y_of(lane);
                layer.append(line((from, y), (x, y), colour).set("stroke-width", 3));
                if lane != cell.lane {
                    layer.append(line((x, y_of(cell.lane)), (x, y), colour));
                    layer.append(rectangle(x - 5, y - 5, 10, 10, colour));
                }
            }
        }
        let now = self.cells.last().map_or(0, |cell| cell.right + GAP);
        for (&lane, &from) in running.values().flatten() {
            let y = y_of(lane);
            layer.append(line((from, y), (now, y), "#888888").set("stroke-dasharray", "4 3"));
        }
        layer
    }

    fn steps(&self) -> Group {
        let mut spans = IndexMap::new();
        for (event, cell) in self.events.iter().zip(&self.cells) {
            if let Some(step) = event.step {
                spans.entry((cell.lane, event.tx, step)).or_insert((cell.left, 0)).1 = cell.right;
            }
        }
        spans.into_iter().fold(Group::new(), |layer, ((lane, ..), (left, right))| {
            let frame = rectangle(left - 4, y_of(lane) - 17, right - left + 8, 34, "#dbe9fb");
            layer.add(frame.set("rx", 6).set("stroke", "#5b8fd1").set("class", "step"))
        })
    }

    fn merges(&self) -> Group {
        let mut layer = Group::new();
        for (event, cell) in self.events.iter().zip(&self.cells) {
            let Op::Merge { into } = event.op else { continue };
            let (x, from, to) = (cell.x(), y_of(cell.lane), y_of(self.row(self.home(into))));
            let base = if to > from { to - 10 } else { to + 10 };
            let head = format!("{x},{to} {},{base} {},{base}", x - 5, x + 5);
            layer.append(line((x, from), (x, base), MERGE));
            layer.append(Polygon::new().set("points", head).set("fill", MERGE));
        }
        layer
    }

    fn labels(&self) -> Group {
        let mut layer = Group::new();
        for (event, cell) in self.events.iter().zip(&self.cells) {
            let (fill, ink) = match event.op {
                Op::Begin => ("#e4e6ea", INK),
                Op::Read { .. } => ("white", INK),
                Op::Write { .. } => ("#fff1c2", INK),
                Op::Merge { .. } => (MERGE, "white"),
                Op::Commit => (COMMIT, "white"),
                Op::Abort => (ABORT, "white"),
            };
            let y = y_of(cell.lane);
            let plate = rectangle(cell.left, y - 11, cell.right - cell.left, 22, fill);
            layer.append(plate.set("rx", 4).set("stroke", "#888888"));
            layer.append(text(&cell.text, cell.x(), y, ink).set("text-anchor", "middle"));
        }
        layer
    }
}

fn is_non_character(c: char) -> bool {
    matches!(c, '\u{fffe}' | '\u{ffff}')
}

fn rectangle(x: usize, y: usize, width: usize, height: usize, fill: &str) -> Rectangle {
    let placed = Rectangle::new().set("x", x).set("y", y);
    placed.set("width", width).set("height", height).set("fill", fill)
}

fn line(from: (usize, usize), to: (usize, usize), colour: &str) -> Line {
    let placed = Line::new().set("x1", from.0).set("y1", from.1).set("x2", to.0).set("y2", to.1);
    placed.set("stroke", colour).set("stroke-width", 2)
}

/// Text whose middle is at height `y`.
fn text(content: &str, x: usize, y: usize, colour: &str) -> Text {
    Text::new(content).set("x", x).set("y", y + 4).set("fill", colour)
}
