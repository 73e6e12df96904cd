//! Results on standard output, diagnostics on standard error.
//!
//! A closed pipe is never an error, and text that came from a peer or a file cannot steer the terminal.

use std::fmt::{self, Display};
use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use animesh_guard::printable;
use console::{Alignment, measure_text_width, pad_str, style};
use serde::Serialize;

use super::failure::{Doing, Failure, Result};
use super::{hints, line_queue, logs};

static IS_CLOSED: AtomicBool = AtomicBool::new(false);

/// Where results go, and in which of their two forms.
#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints `value` as a line of JSON, or else `text` for people.
    pub fn result(self, value: &impl Serialize, text: impl Display) -> Result {
        if self.json { line(serde_json::to_string(value)?) } else { line(text) }
    }

    /// Prints a line of JSON for each of `values`, or else `table`, or the words `if_empty`.
    pub fn list(self, values: &[impl Serialize], table: Table, if_empty: impl Display) -> Result {
        match values {
            _ if self.json => values.iter().try_for_each(|value| line(serde_json::to_string(value)?)),
            [] => line(if_empty),
            _ => line(table),
        }
    }
}

/// Writes a line to standard output.
pub fn line(text: impl Display) -> Result {
    bytes(format!("{text}\n").as_bytes())
}

/// Writes to standard output.
pub fn bytes(bytes: &[u8]) -> Result {
    if line_queue::STDOUT.push(bytes) {
        return Ok(());
    }
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => {
            IS_CLOSED.store(true, Ordering::Relaxed);
            Ok(())
        }
        written => written.doing("cannot write to standard output"),
    }
}

/// Whether a write has found that nobody reads standard output any more. A command that only prints can then end.
pub fn is_closed() -> bool {
    IS_CLOSED.load(Ordering::Relaxed)
}

/// Writes a line to standard error.
pub fn note(text: impl Display) {
    if logs::is_json() {
        return logs::write_unfiltered(tracing::Level::INFO, &text.to_string());
    }
    let line = format!("{text}\n");
    if !line_queue::STDERR.push(line.as_bytes()) {
        let _ = io::stderr().write_all(line.as_bytes());
    }
}

/// Writes a warning to standard error.
pub fn warn(text: impl Display) {
    note(format_args!("warning: {}", printable(&text.to_string())));
}

/// Prints a failure, and gives its exit status.
pub fn report(failure: Failure) -> ExitCode {
    let (message, status) = match failure {
        Failure::Failed(message) => (message, 1),
        Failure::WrongCall(message) => (message, 2),
        Failure::Usage(error) => {
            let _ = error.print();
            return ExitCode::from(if error.use_stderr() { 2 } else { 0 });
        }
    };
    let message = hints::with_hint(&message);
    line_queue::STDERR.admit_last_lines();
    if logs::is_json() {
        logs::write_unfiltered(tracing::Level::ERROR, &message);
    } else {
        note(format_args!("{} {}", style("error:").for_stderr().red().bold(), printable(&message)));
    }
    ExitCode::from(status)
}

/// Prints all but the last of `failures`, and fails with that.
pub fn fail_if_any(mut failures: Vec<Failure>) -> Result {
    let last = failures.pop();
    failures.into_iter().for_each(|failure| _ = report(failure));
    last.map_or(Ok(()), Err)
}

/// Columns of text, as wide as they need to be.
pub struct Table {
    headings: &'static [&'static str],
    rows: Vec<Vec<String>>,
}

impl Table {
    /// A table with these headings. One that starts with `>` is aligned to the right.
    pub fn new(headings: &'static [&'static str]) -> Self {
        Self { headings, rows: Vec::new() }
    }

    /// A list of labels, each with a value.
    pub fn labelled() -> Self {
        Self::new(&[])
    }

    pub fn row(&mut self, cells: &[&dyn Display]) -> &mut Self {
        self.rows.push(cells.iter().map(|cell| printable(&cell.to_string())).collect());
        self
    }

    pub fn field(&mut self, label: &str, value: impl Display) -> &mut Self {
        self.row(&[&label, &value])
    }

    /// One label for several values, each on a line of its own.
    pub fn fields(&mut self, mut label: &str, values: impl IntoIterator<Item: Display>) -> &mut Self {
        values.into_iter().fold(self, |table, value| table.field(std::mem::take(&mut label), value))
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let headings: Vec<_> =
            self.headings.iter().map(|heading| style(heading.trim_start_matches('>')).dim().to_string()).collect();
        let rows = || std::iter::once(&headings).filter(|row| !row.is_empty()).chain(&self.rows);
        let width =
            |column| rows().filter_map(move |row| row.get(column)).map(|cell: &String| measure_text_width(cell));
        let widths: Vec<usize> = (0..).map_while(|column| width(column).max()).collect();
        let render = |row: &Vec<String>| {
            let cells =
                row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| match self.headings.get(column) {
                    Some(heading) if heading.starts_with('>') => pad_str(cell, width, Alignment::Right, None).into(),
                    None if column == 0 => style(pad_str(cell, width, Alignment::Left, None)).dim().to_string(),
                    _ => pad_str(cell, width, Alignment::Left, None).into(),
                });
            cells.collect::<Vec<String>>().join("  ").trim_end().to_owned()
        };
        f.write_str(&rows().map(render).collect::<Vec<_>>().join("\n"))
    }
}

/// "1 block", "2 blocks".
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    match number.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        number => format!("{number} {noun}s"),
    }
}

/// A length of time, no more exactly than a person wants it.
pub fn span(time: Duration) -> String {
    match time.as_secs() {
        0 if time < Duration::from_millis(10) => format!("{:.1} ms", time.as_secs_f64() * 1e3),
        0 => format!("{} ms", time.as_millis()),
        1..10 => format!("{:.1} s", time.as_secs_f64()),
        seconds @ 10..120 => format!("{seconds} s"),
        seconds @ 120..7_200 => format!("{} min", seconds / 60),
        seconds @ 7_200..172_800 => format!("{} h", seconds / 3_600),
        seconds => format!("{} days", seconds / 86_400),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_s_text_cannot_steer_the_terminal() {
        assert_eq!(printable("é\x1b[2J\nok\u{9b}\u{202e}"), r"é\u{1b}[2J\nok\u{9b}\u{202e}");
    }

    #[test]
    fn columns_line_up() {
        console::set_colors_enabled(false);
        let mut table = Table::new(&["NAME", ">ANM", "NOTE"]);
        table.row(&[&"a", &12345, &"x\ty"]).row(&[&"longer", &1, &""]);
        assert_eq!(table.to_string(), "NAME      ANM  NOTE\na       12345  x\\ty\nlonger      1");
    }
}
