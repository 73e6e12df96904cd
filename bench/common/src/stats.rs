//! Medians, and how far runs stray from them.

use std::fmt;

/// The value below which a share `q` of `sorted` lies, by nearest rank. It is NaN if there are none.
pub fn quantile(sorted: &[f64], q: f64) -> f64 {
    let rank = (q * sorted.len() as f64).ceil() as usize;
    sorted.get(rank.saturating_sub(1)).copied().unwrap_or(f64::NAN)
}

/// A number to about three digits, with commas between thousands.
pub fn figure(value: f64) -> String {
    match value.abs() {
        size if !size.is_finite() => "–".to_owned(),
        ..9.995 => format!("{value:.2}"),
        ..99.95 => format!("{value:.1}"),
        size => {
            let mut text = format!("{size:.0}");
            for at in (1..text.len()).rev().skip(2).step_by(3) {
                text.insert(at, ',');
            }
            if value < 0.0 { format!("-{text}") } else { text }
        }
    }
}

/// Several runs' values of one figure. It is shown as `median (least–most)`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spread {
    /// The middle value, or the mean of the middle two.
    pub median: f64,
    /// The least.
    pub min: f64,
    /// The most.
    pub max: f64,
}

impl Spread {
    /// Sums up `values`. All three figures are NaN if there are none.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut sorted: Vec<f64> = values.into_iter().collect();
        sorted.sort_by(f64::total_cmp);
        let upper_middle = sorted.get(sorted.len() / 2).copied().unwrap_or(f64::NAN);
        let median = (quantile(&sorted, 0.5) + upper_middle) / 2.0;
        Self { median, min: quantile(&sorted, 0.0), max: quantile(&sorted, 1.0) }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, min, max] = [self.median, self.min, self.max].map(figure);
        if min == max { f.pad(&median) } else { f.pad(&format!("{median} ({min}–{max})")) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shows_the_median_and_the_extremes() {
        assert_eq!(Spread::of([3.0, 1.0, 20.0]).to_string(), "3.00 (1.00–20.0)");
        assert_eq!(Spread::of([1000.0, 1_234_567.0]).to_string(), "617,784 (1,000–1,234,567)");
        assert_eq!(Spread::of([-123.4]).to_string(), "-123");
        assert_eq!(Spread::of([]).to_string(), "–");
    }
}
