//! Comparisons of policies as SVG charts, and the parts that any chart is made of.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::sim::Outcome;

/// Okabe and Ito's colours, which stay distinct under colour blindness.
pub const COLOURS: [&str; 8] =
    ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#555555"];
pub const WIDTH: f64 = 760.0;
const LEFT: f64 = 110.0;
const BARS_WIDTH: f64 = 470.0;
const TOP: f64 = 64.0;
const BAR: f64 = 14.0;
const GAP: f64 = 8.0;

/// One group of bars for each placement, best first, with a bar for each of `victims`.
pub fn bars(title: &str, subtitle: &str, outcomes: &[Outcome], victims: usize) -> String {
    let best =
        |group: &[Outcome]| group.iter().map(|o| o.write_amplification).fold(f64::MAX, f64::min);
    let mut groups: Vec<&[Outcome]> = outcomes.chunks(victims).collect();
    groups.sort_by(|a, b| best(a).total_cmp(&best(b)));
    let highest = outcomes.iter().map(|outcome| outcome.write_amplification).fold(1.0, f64::max);
    let x = |value: f64| LEFT + BARS_WIDTH * value / highest;
    let pitch = BAR * victims as f64 + GAP;
    let bottom = TOP + pitch * groups.len() as f64;
    let height = bottom + 48.0;

    let mut svg = vec![text(
        x(highest / 2.0),
        bottom + 36.0,
        MIDDLE,
        "Write amplification (1 means no copying)",
    )];
    let step = (highest / 10.0).ceil();
    for tick in (0..).map(|n| f64::from(n) * step).take_while(|&tick| tick <= highest) {
        svg.push(rect(x(tick), TOP - GAP, 1.0, bottom - TOP + GAP, "#dddddd"));
        svg.push(text(x(tick), bottom + 16.0, MIDDLE, &tick.to_string()));
    }
    for (row, group) in groups.iter().enumerate() {
        let top = TOP + pitch * row as f64;
        let middle = top + BAR * victims as f64 / 2.0 + 4.0;
        svg.push(text(LEFT - 8.0, middle, END, &group[0].placement));
        for ((index, outcome), colour) in group.iter().enumerate().zip(COLOURS.iter().cycle()) {
            let (y, value) = (top + BAR * index as f64, outcome.write_amplification);
            svg.push(rect(LEFT, y, x(value) - LEFT, BAR - 1.0, colour));
            svg.push(text(x(value) + 4.0, y + 11.0, r#"font-size="11""#, &format!("{value:.2}")));
            if row == 0 {
                svg.push(rect(WIDTH - 136.0, y, BAR - 2.0, BAR - 2.0, colour));
                svg.push(text(WIDTH - 120.0, y + 11.0, "", &outcome.victim));
            }
        }
    }
    document(title, subtitle, height, svg)
}

/// Write amplification against fill. A point has none if the files did not fit.
pub struct Curve {
    pub label: String,
    pub points: Vec<(f64, Option<f64>)>,
}

pub fn curves(title: &str, subtitle: &str, curves: &[Curve]) -> String {
    const HEIGHT: f64 = 280.0;
    let points = || curves.iter().flat_map(|curve| &curve.points);
    let (fills, values) =
        (|| points().map(|point| point.0), || points().filter_map(|point| point.1));
    let across = ticks(fills().fold(f64::MAX, f64::min) - 0.01, fills().fold(0.0, f64::max) + 0.01);
    let up = ticks(1.0, values().fold(1.05, f64::max));
    let share = |ticks: &[f64], value| (value - ticks[0]) / (ticks[ticks.len() - 1] - ticks[0]);
    let (left, bottom) = (72.0, TOP + 16.0 + HEIGHT);
    let x = |fill| left + BARS_WIDTH * share(&across, fill);
    let y = |value| bottom - HEIGHT * share(&up, value);

    let mut svg = vec![
        text(
            left + BARS_WIDTH / 2.0,
            bottom + 36.0,
            MIDDLE,
            "Fill: the files at their peak, over the device's size",
        ),
        text(16.0, TOP + 2.0, "", "Write amplification"),
    ];
    for &tick in &across {
        svg.push(rect(x(tick), bottom - HEIGHT, 1.0, HEIGHT, "#dddddd"));
        svg.push(text(x(tick), bottom + 16.0, MIDDLE, &format!("{:.0}%", 100.0 * tick)));
    }
    for &tick in &up {
        svg.push(rect(left, y(tick), BARS_WIDTH, 1.0, "#dddddd"));
        svg.push(text(left - 8.0, y(tick) + 4.0, END, &format!("{tick:.2}")));
    }
    let (legend, mut row) = (left + BARS_WIDTH + 24.0, bottom - HEIGHT);
    for (curve, colour) in curves.iter().zip(COLOURS.iter().cycle()) {
        let mut points = curve.points.clone();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut line = String::new();
        for (fill, value) in points {
            let (x, y) = (x(fill), value.map_or(bottom - HEIGHT, y));
            if value.is_some() {
                line += &format!("{x:.1},{y:.1} ");
                svg.push(format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3.5" fill="{colour}"/>"#));
            } else {
                svg.push(text(x, y + 4.0, &format!(r#"{MIDDLE} font-size="16""#), "×"));
            }
        }
        svg.push(format!(
            r#"<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/>"#
        ));
        svg.push(rect(legend, row, BAR - 2.0, BAR - 2.0, colour));
        svg.push(text(legend + 18.0, row + 11.0, "", &curve.label));
        row += BAR + 4.0;
    }
    if points().any(|point| point.1.is_none()) {
        svg.push(text(legend, row + 11.0, "", "×  does not fit"));
    }
    document(title, subtitle, (bottom + 48.0).max(row + 24.0), svg)
}

/// A few round numbers, no closer than 0.01, that reach from `low` to `high`.
fn ticks(low: f64, high: f64) -> Vec<f64> {
    let steps = (-2..).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10f64.powi(power)));
    let step = steps.take(99).find(|step| (high - low) / step <= 8.0).unwrap_or(high);
    ((low / step).floor() as i64..=(high / step).ceil() as i64).map(|n| n as f64 * step).collect()
}

pub fn check_name(path: &Path) -> Result<()> {
    let is_svg = path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("svg"));
    ensure!(is_svg, "the plot is an SVG image; give --plot a name that ends in .svg");
    Ok(())
}

pub fn save(path: &Path, svg: &str) -> Result<()> {
    std::fs::write(path, svg)
        .with_context(|| format!("cannot write {path:?}; give --plot another path"))
}

pub fn document(title: &str, subtitle: &str, height: f64, body: Vec<String>) -> String {
    let head = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="12">"#
        ),
        format!("<title>{}</title>", escape(title)),
        rect(0.0, 0.0, WIDTH, height, "white"),
        text(16.0, 24.0, r#"font-size="15" font-weight="bold""#, title),
        text(16.0, 42.0, "", subtitle),
    ];
    [head, body].concat().join("\n") + "\n</svg>\n"
}

pub const END: &str = r#"text-anchor="end""#;
pub const MIDDLE: &str = r#"text-anchor="middle""#;

pub fn rect(x: f64, y: f64, width: f64, height: f64, fill: &str) -> String {
    format!(
        r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{fill}"/>"#
    )
}

pub fn text(x: f64, y: f64, attributes: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" {attributes}>{}</text>"#, escape(words))
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace(char::is_control, "?")
}
