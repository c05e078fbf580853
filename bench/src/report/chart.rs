//! The results as a picture, on a logarithmic axis whose shaded side is where we lose.

use super::contenders;
use crate::contenders::OURS;
use crate::results::Row;
use crate::targets::Verdict;

const WIDTH: f64 = 900.0;
const LEFT: f64 = 180.0;
const RIGHT: f64 = 730.0;
const LINE: f64 = 22.0;
/// The axis runs from a hundredth to a thousand. Anything beyond is drawn at its end.
const DECADES: (i32, i32) = (-2, 3);
const RED: &str = "#c0392b";

/// A colour and an outline around the origin, so that marks differ without colour too.
fn style(contender: &str) -> (&'static str, &'static str) {
    const ROUND: &str = "M-4 0a4 4 0 1 0 8 0a4 4 0 1 0 -8 0";
    const SQUARE: &str = "M-3.5 -3.5h7v7h-7z";
    const DIAMOND: &str = "M0 -5l5 5l-5 5l-5 -5z";
    const UP: &str = "M0 -5l5 9h-10z";
    const DOWN: &str = "M0 5l5 -9h-10z";
    match contender {
        "stm" => ("#0072b2", ROUND),
        "fast-stm" => ("#56b4e9", SQUARE),
        "async-stm" => ("#009e73", DIAMOND),
        "kovan-stm" => ("#e69f00", UP),
        "xstm" => ("#d55e00", DOWN),
        "ghc" => ("#b455a0", ROUND),
        "parking_lot" => ("#222222", SQUARE),
        "std" => ("#888888", DIAMOND),
        "crossbeam" => ("#222222", UP),
        _ => ("#222222", DOWN),
    }
}

fn x_of(ratio: f64) -> f64 {
    let (low, high) = (f64::from(DECADES.0), f64::from(DECADES.1));
    LEFT + (RIGHT - LEFT) * (ratio.log10().clamp(low, high) - low) / (high - low)
}

/// Drawn from the top down. `y` is the middle of the current line.
struct Canvas {
    body: String,
    y: f64,
}

impl Canvas {
    fn text(&mut self, x: f64, attributes: &str, text: &str) {
        let (y, text) = (self.y + 4.0, text.replace('&', "&amp;").replace('<', "&lt;"));
        self.body += &format!("<text x='{x:.1}' y='{y}' {attributes}>{text}</text>\n");
    }

    fn rectangle(&mut self, (left, right): (f64, f64), top: f64, height: f64, fill: &str) {
        let (x, width) = (left.min(right), (right - left).abs());
        self.body += &format!(
            "<rect x='{x:.1}' y='{top}' width='{width:.1}' height='{height}' fill='{fill}'/>\n"
        );
    }

    fn mark(&mut self, x: f64, lift: f64, contender: &str) {
        let (y, (fill, outline)) = (self.y + lift, style(contender));
        self.body +=
            &format!("<path transform='translate({x:.1} {y:.1})' d='{outline}' fill='{fill}'/>\n");
    }

    fn heading(&mut self, text: &str) {
        self.y += LINE;
        self.text(12.0, "font-size='14' font-weight='bold'", text);
        self.y += LINE;
    }

    fn axis(&mut self, lines: usize, [losing, winning]: [&str; 2]) {
        self.text(x_of(1.0) - 8.0, &format!("text-anchor='end' fill='{RED}'"), losing);
        self.text(x_of(1.0) + 8.0, "", winning);
        self.y += LINE;
        let (top, height) = (self.y + LINE / 2.0, lines as f64 * LINE);
        self.rectangle((LEFT, x_of(1.0)), top, height, "#fcefed");
        for decade in DECADES.0..=DECADES.1 {
            let ratio = 10_f64.powi(decade);
            let (x, fill) = (x_of(ratio), if decade == 0 { "#222222" } else { "#d5d5d5" });
            self.text(x, "text-anchor='middle'", &format!("{ratio}×"));
            self.rectangle((x - 0.5, x + 0.5), top, height, fill);
        }
        self.y += LINE;
    }

    fn end_line(&mut self, label: &str, note: &str) {
        self.text(LEFT - 10.0, "text-anchor='end'", label);
        self.text(RIGHT + 10.0, "font-size='11'", note);
        self.rectangle((LEFT, RIGHT), self.y + LINE / 2.0, 0.5, "#d5d5d5");
        self.y += LINE;
    }

    fn peers(&mut self, rows: &[Row]) {
        let compared: Vec<_> =
            rows.iter().filter(|row| row.cell(OURS).is_some() && row.cells.len() > 1).collect();
        if compared.is_empty() {
            return;
        }
        self.heading(&format!("Each contender's cost over that of {OURS}"));
        let mut x = 18.0;
        for name in contenders(rows).into_iter().filter(|&name| name != OURS) {
            self.mark(x, 0.0, name);
            self.text(x + 9.0, "", name);
            x += 32.0 + 6.5 * name.len() as f64;
        }
        self.y += LINE;
        self.axis(compared.len(), [&format!("{OURS} loses"), &format!("{OURS} wins")]);
        for row in compared {
            for (at, cell) in row.cells.iter().enumerate() {
                if let Some(ratio) = row.ratio(cell) {
                    // Staggered, so that equal figures do not hide each other.
                    self.mark(x_of(ratio), (at % 3) as f64 * 5.0 - 5.0, cell.contender);
                }
            }
            let failed = row.cells.iter().filter(|cell| cell.failure.is_some());
            let failed = failed.map(|cell| cell.contender).collect::<Vec<_>>().join(", ");
            let note = if failed.is_empty() { failed } else { format!("failed: {failed}") };
            self.end_line(&row.workload, &note);
        }
    }

    fn own_targets(&mut self, verdicts: &[Verdict]) {
        let own: Vec<_> = verdicts.iter().filter(|verdict| !verdict.is_against_peers).collect();
        if own.is_empty() {
            return;
        }
        self.heading("Targets that name no peer: the cost allowed over the cost measured");
        self.axis(own.len(), ["missed", "met"]);
        for verdict in own {
            if let Some(margin) = verdict.margin {
                let fill = if margin >= 1.0 { "#0072b2" } else { RED };
                self.rectangle((x_of(1.0), x_of(margin)), self.y - 6.0, 12.0, fill);
            }
            self.end_line(&verdict.workload, &format!("{}: {}", verdict.word(), verdict.figure));
        }
    }
}

pub fn svg(rows: &[Row], verdicts: &[Verdict]) -> String {
    let mut canvas = Canvas { body: String::new(), y: 0.0 };
    canvas.peers(rows);
    canvas.own_targets(verdicts);
    let Canvas { body, y: height } = canvas;
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
         viewBox='0 0 {WIDTH} {height}' font-family='sans-serif' font-size='12' fill='#222222'>\n\
         <title>Benchmark results</title>\n<rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n"
    )
}
