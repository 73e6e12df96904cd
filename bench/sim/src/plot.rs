//! Line charts as SVG.

use std::fmt::{self, Write};

const WIDTH: f64 = 720.0;
const HEIGHT: f64 = 400.0;
/// The plot's left, top, right and bottom edges.
const FRAME: [f64; 4] = [64.0, 76.0, WIDTH - 28.0, HEIGHT - 52.0];
const COLOURS: [&str; 2] = ["#0072b2", "#d55e00"];

/// One line. `side` picks its colour: 0 for ours, 1 for the eager mesh.
pub struct Line {
    pub name: String,
    pub side: usize,
    pub dashed: bool,
    pub points: Vec<(f64, f64)>,
}

/// A chart whose axes start at zero, or whose x axis is logarithmic.
pub struct Chart<'a> {
    pub title: &'a str,
    pub x: &'a str,
    pub y: &'a str,
    pub log_x: bool,
    pub lines: Vec<Line>,
}

/// Round numbers from zero to the first that is at least `most`.
fn ticks(most: f64) -> Vec<f64> {
    let unit = 10_f64.powf((most / 7.0).log10().floor());
    let step = [1.0, 2.0, 5.0].into_iter().map(|n| n * unit).find(|step| most / step <= 7.0).unwrap_or(10.0 * unit);
    (0..=(most / step).ceil() as u32).map(|n| f64::from(n) * step).collect()
}

impl Chart<'_> {
    fn x_ticks(&self) -> Vec<f64> {
        let xs = || self.lines.iter().flat_map(|line| &line.points).map(|point| point.0);
        let (least, most) = (xs().fold(f64::MAX, f64::min), xs().fold(0.0, f64::max));
        match self.log_x {
            true => (least.log10().floor() as i32..=most.log10().ceil() as i32).map(|n| 10_f64.powi(n)).collect(),
            false => ticks(most),
        }
    }
}

fn text(out: &mut impl Write, (x, y): (f64, f64), more: &str, text: impl fmt::Display) -> fmt::Result {
    writeln!(out, r#"<text x="{x:.1}" y="{y:.1}" {more}>{text}</text>"#)
}

impl fmt::Display for Chart<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [left, top, right, bottom] = FRAME;
        let most = self.lines.iter().flat_map(|line| &line.points).fold(0.0, |most, point| point.1.max(most));
        let (xs, ys) = (self.x_ticks(), ticks(most));
        let scale = |value: f64| if self.log_x { value.log10() } else { value };
        let (first, last) = (scale(xs[0]), scale(xs[xs.len() - 1]));
        let x = |value| left + (scale(value) - first) / (last - first) * (right - left);
        let y = |value: f64| bottom - value / ys[ys.len() - 1] * (bottom - top);
        let label = |tick: f64| (tick * 100.0).round() / 100.0;

        write!(f, r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" "#)?;
        writeln!(f, r##"font-family="sans-serif" font-size="12" fill="#222"><title>{}</title>"##, self.title)?;
        writeln!(f, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
        text(f, (left, 26.0), r#"font-size="15" font-weight="bold""#, self.title)?;
        for &tick in &ys {
            writeln!(f, r##"<path d="M{left} {:.1}H{right}" stroke="#ddd"/>"##, y(tick))?;
            text(f, (left - 8.0, y(tick) + 4.0), r#"text-anchor="end""#, label(tick))?;
        }
        for &tick in &xs {
            text(f, (x(tick), bottom + 18.0), r#"text-anchor="middle""#, label(tick))?;
        }
        text(f, ((left + right) / 2.0, HEIGHT - 12.0), r#"text-anchor="middle""#, self.x)?;
        text(f, (-(top + bottom) / 2.0, 18.0), r#"text-anchor="middle" transform="rotate(-90)""#, self.y)?;
        for (place, line) in self.lines.iter().enumerate() {
            let dashes = if line.dashed { "6 4" } else { "none" };
            let stroke =
                format!(r#"fill="none" stroke="{}" stroke-width="2" stroke-dasharray="{dashes}""#, COLOURS[line.side]);
            let points: Vec<_> = line.points.iter().map(|&(a, b)| format!("{:.1},{:.1}", x(a), y(b))).collect();
            writeln!(f, r#"<polyline points="{}" {stroke}/>"#, points.join(" "))?;
            let key = (left + (place / 2) as f64 * 240.0, 44.0 + (place % 2) as f64 * 16.0);
            writeln!(f, r#"<path d="M{} {}h26" {stroke}/>"#, key.0, key.1)?;
            text(f, (key.0 + 32.0, key.1 + 4.0), "", &line.name)?;
        }
        writeln!(f, "</svg>")
    }
}
