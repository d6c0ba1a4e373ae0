//! Write latency and the SSD's traffic under each mode, as two SVG line charts.

use super::sim::Outcome;
use crate::output;
use crate::plot::{COLOURS, END, MIDDLE, WIDTH, document, rect, text};

const TOP: f64 = 90.0;
const BOTTOM: f64 = 310.0;
const PANEL_WIDTH: f64 = 270.0;
const GRID: &str = "#dddddd";
/// The latency chart reaches the percentile with this many nines.
const NINES: f64 = 4.0;

/// A chart in which both coordinates run from 0 to 1.
struct Panel {
    left: f64,
    svg: Vec<String>,
}

impl Panel {
    fn new(left: f64, title: &str, x_title: &str) -> Panel {
        let middle = left + PANEL_WIDTH / 2.0;
        let titles =
            [text(middle, TOP - 12.0, MIDDLE, title), text(middle, BOTTOM + 36.0, MIDDLE, x_title)];
        Panel { left, svg: titles.into() }
    }

    fn place(&self, (x, y): (f64, f64)) -> (f64, f64) {
        (self.left + PANEL_WIDTH * x, BOTTOM - (BOTTOM - TOP) * y.clamp(0.0, 1.0))
    }

    fn x_tick(&mut self, x: f64, label: &str) {
        let (x, _) = self.place((x, 0.0));
        self.svg
            .extend([rect(x, TOP, 1.0, BOTTOM - TOP, GRID), text(x, BOTTOM + 16.0, MIDDLE, label)]);
    }

    fn y_tick(&mut self, y: f64, label: &str) {
        let (x, y) = self.place((0.0, y));
        self.svg.extend([rect(x, y, PANEL_WIDTH, 1.0, GRID), text(x - 6.0, y + 4.0, END, label)]);
    }

    fn line(&mut self, colour: &str, points: impl Iterator<Item = (f64, f64)>) {
        let points: Vec<_> =
            points.map(|point| self.place(point)).map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        let points = points.join(" ");
        self.svg.push(format!(
            r#"<polyline fill="none" stroke="{colour}" stroke-width="2" points="{points}"/>"#
        ));
    }
}

pub fn lines(title: &str, outcomes: &[Outcome]) -> String {
    let mut svg = [latency(outcomes).svg, traffic(outcomes).svg].concat();
    for ((outcome, colour), column) in outcomes.iter().zip(COLOURS).zip(0..) {
        let x = WIDTH / 2.0 - 140.0 + 100.0 * f64::from(column);
        svg.push(rect(x, BOTTOM + 52.0, 12.0, 12.0, colour));
        svg.push(text(x + 16.0, BOTTOM + 62.0, "", &format!("mios={}", outcome.mios)));
    }
    document(
        title,
        "From a model of an SSD and a hard disk, and not from hardware",
        BOTTOM + 80.0,
        svg,
    )
}

fn latency(outcomes: &[Outcome]) -> Panel {
    let mut panel = Panel::new(70.0, "Write latency", "Percentile");
    let decade = |outcome: &Outcome, nines: f64| {
        outcome.writes.quantile(1.0 - 10f64.powf(-nines)).max(10.0).log10()
    };
    let top = outcomes.iter().map(|outcome| decade(outcome, NINES)).fold(2.0, f64::max).ceil();
    let y = |decade: f64| (decade - 1.0) / (top - 1.0);
    for (nines, label) in (0..).zip(["0", "90", "99", "99.9", "99.99"]) {
        panel.x_tick(f64::from(nines) / NINES, label);
    }
    for power in 1..=top as i32 {
        let time = std::time::Duration::from_secs_f64(10f64.powi(power - 6));
        panel.y_tick(y(power.into()), &format!("{time:.0?}"));
    }
    for (outcome, colour) in outcomes.iter().zip(COLOURS) {
        let xs = (0..=80).map(|step| f64::from(step) / 80.0);
        panel.line(colour, xs.map(|x| (x, y(decade(outcome, x * NINES)))));
    }
    panel
}

fn traffic(outcomes: &[Outcome]) -> Panel {
    let mut panel = Panel::new(WIDTH - PANEL_WIDTH - 30.0, "Written to the SSD", "Seconds");
    let points = outcomes.iter().flat_map(|outcome| &outcome.traffic);
    let seconds = points.clone().map(|point| point.0).fold(1e-6, f64::max);
    let bytes = points.map(|point| point.1).max().unwrap_or(0).max(1) as f64;
    for share in [0.0, 0.25, 0.5, 0.75, 1.0] {
        panel.x_tick(share, &format!("{:.1}", share * seconds));
        panel.y_tick(share, &output::size((share * bytes) as u64));
    }
    for (outcome, colour) in outcomes.iter().zip(COLOURS) {
        panel.line(
            colour,
            outcome.traffic.iter().map(|&(at, sum)| (at / seconds, sum as f64 / bytes)),
        );
    }
    panel
}
