//! Progress bars, which share standard error with the log without either tearing the other.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use indicatif::{HumanBytes, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

use super::line_queue::BARS;
use super::logs;
use super::output::{self, span};

/// How often progress is a line in a log, when there is no terminal to draw a bar on.
const LINE_EVERY: Duration = Duration::from_secs(5);
/// A rate is the average over one to two times this.
const RATE_WINDOW: Duration = Duration::from_secs(3);

/// Lines that are redrawn in place below the log, if standard error is a terminal.
pub fn live_text() -> Option<ProgressBar> {
    live("{msg}")
}

/// Leaves what is drawn as it is. The terminal has echoed the user's Ctrl-C, so we no longer know where the cursor is.
pub fn stop_drawing() {
    if !BARS.is_hidden() && !logs::is_json() {
        BARS.set_draw_target(ProgressDrawTarget::hidden());
        output::note("");
    }
}

fn live(template: &str) -> Option<ProgressBar> {
    let style = ProgressStyle::with_template(template).expect("our own template").progress_chars("=> ");
    (io::stderr().is_terminal() && !logs::is_json() && !BARS.is_hidden())
        .then(|| BARS.add(ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear)))
}

/// How far a long job has come: a bar in a terminal, and otherwise a plain line now and then.
pub struct Progress {
    job: &'static str,
    /// `None` for bytes.
    unit: Option<&'static str>,
    bar: Option<ProgressBar>,
    /// How far it was at two earlier moments. The rate is measured from the older, so it follows a change of pace.
    marks: Option<[(Instant, u64); 2]>,
    next_line: Instant,
}

impl Progress {
    pub fn new(job: &'static str, unit: &'static str) -> Self {
        let mut progress = Self::of_bytes(job);
        progress.unit = Some(unit);
        progress
    }

    pub fn of_bytes(job: &'static str) -> Self {
        let bar = live("{prefix:.bold} [{wide_bar:.cyan}] {msg}").map(|bar| bar.with_prefix(job));
        Self { job, unit: None, bar, marks: None, next_line: Instant::now() + Duration::from_secs(1) }
    }

    pub fn set(&mut self, done: u64, total: u64) {
        let now = Instant::now();
        let marks = self.marks.get_or_insert([(now, done); 2]);
        if now - marks[1].0 > RATE_WINDOW {
            *marks = [marks[1], (now, done)];
        }
        let (started, first) = marks[0];
        if self.bar.is_none() && now < self.next_line {
            return;
        }
        let amount = |count: u64| if self.unit.is_some() { count.to_string() } else { HumanBytes(count).to_string() };
        let mut words = format!("{} of {}", amount(done), amount(total))
            + &self.unit.map(|unit| format!(" {unit}")).unwrap_or_default();
        let rate = done.saturating_sub(first) as f64 / (now - started).as_secs_f64();
        if let Ok(left) = Duration::try_from_secs_f64(total.saturating_sub(done) as f64 / rate) {
            words +=
                &format!(", {} a second, {} left", amount(rate.round() as u64), span(left.max(Duration::from_secs(1))));
        }
        if let Some(bar) = &self.bar {
            bar.update(|state| {
                state.set_len(total);
                state.set_pos(done);
            });
            bar.set_message(words);
        } else {
            self.next_line = now + LINE_EVERY;
            output::note(format_args!("{}: {words}", self.job));
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
            BARS.remove(bar);
        }
    }
}
