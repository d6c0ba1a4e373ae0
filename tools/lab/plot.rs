//! A comparison of policies as an SVG bar chart, and the parts that any chart is made of.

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
