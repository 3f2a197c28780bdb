//! The terminal: results to stdout, and everything else to stderr.

use std::cell::RefCell;
use std::collections::HashSet;
use std::fmt::Display;
use std::io::{self, BufWriter, Write};
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use splitfit::{Callback, Progress};

use crate::failure::{Failure, Result};

/// Work that ends sooner than this shows no progress bar.
const QUIET: Duration = Duration::from_millis(400);
/// In characters.
const LONGEST_MESSAGE: usize = 3000;
static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Writes a result. A reader that has gone away is not an error.
pub fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::Input(format!("cannot write the result: {error}")))
        }
        _ => Ok(()),
    }
}

pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(|out| write_json(out, value))
}

pub fn write_json(out: &mut dyn Write, value: &impl serde::Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    writeln!(out)
}

/// Text from a file, made safe for a terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { ' ' } else { c }).collect()
}

/// The first `most` of some items, for a message.
pub fn listing(items: impl IntoIterator<Item = impl Display>, most: usize) -> String {
    let mut items = items.into_iter();
    let shown: Vec<String> = items.by_ref().take(most).map(|item| item.to_string()).collect();
    match items.count() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// The notes and warnings so far.
#[derive(Default)]
struct Told {
    messages: Vec<String>,
    seen: HashSet<String>,
    /// The file that the next are about, unless that is the data.
    subject: String,
}

thread_local! {
    static TOLD: RefCell<Told> = RefCell::default();
}

/// `kind` is "note", "warning" or "error". Nothing is said twice.
pub fn tell(kind: &str, message: impl ToString) {
    TOLD.with_borrow_mut(|told| {
        let mut message = printable(&format!("{}{}", told.subject, message.to_string()));
        // It may quote a field of any length.
        if let Some((end, _)) = message.char_indices().nth(LONGEST_MESSAGE) {
            message.replace_range(end.., "…");
        }
        if told.seen.insert(message.clone()) {
            if !cfg!(test) {
                writeln!(io::stderr(), "{kind}: {message}").ok();
            }
            told.messages.push(message);
        }
    });
}

/// Takes what has been told, for the JSON and the report.
pub fn told() -> Vec<String> {
    TOLD.take().messages
}

/// Names a file in whatever is told during `read`.
pub fn about<T>(path: &Path, read: impl FnOnce() -> T) -> T {
    TOLD.with_borrow_mut(|told| told.subject = format!("{}: ", path.display()));
    let result = read();
    TOLD.with_borrow_mut(|told| told.subject.clear());
    result
}

/// While this lives, long work shows a bar on a terminal, and Ctrl-C ends it with the best fit so far.
pub struct Watch(ProgressBar);

impl Watch {
    pub fn start() -> Self {
        // A second Ctrl-C does not wait.
        let handler = || {
            if INTERRUPTED.swap(true, Ordering::Relaxed) {
                std::process::exit(130);
            }
        };
        ctrlc::set_handler(handler).ok();
        let style = ProgressStyle::with_template("{spinner} [{bar:30}] {elapsed} {msg}");
        Watch(
            ProgressBar::new(100)
                .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ")),
        )
    }

    /// The bar shows the share of the tolerance's digits that the gap has reached.
    pub fn callback(&self, tolerance: f64) -> Callback {
        self.showing(move |progress| {
            let gap = if progress.gap < 1.0 { format!(", gap {:.1e}", progress.gap) } else { String::new() };
            (progress.gap.ln() / tolerance.ln(), format!("iteration {}{gap}", progress.iterations))
        })
    }

    /// The bar shows the share of so many targets that are done.
    pub fn counting(&self, targets: usize) -> Callback {
        self.showing(move |progress| {
            (
                progress.iterations as f64 / targets as f64,
                format!("{} of {targets} targets", progress.iterations),
            )
        })
    }

    /// `shown` gives the share that is done, and the words for it.
    fn showing(&self, shown: impl Fn(&Progress) -> (f64, String) + Send + Sync + 'static) -> Callback {
        let bar = self.0.clone();
        Callback::new(move |progress| {
            if progress.elapsed > QUIET && !bar.is_hidden() {
                let (share, message) = shown(progress);
                bar.set_message(message);
                bar.set_position((100.0 * share).clamp(0.0, 100.0) as u64);
            }
            if INTERRUPTED.load(Ordering::Relaxed) {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        })
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

/// A number to six significant digits.
pub fn number(value: f64) -> String {
    match value.abs() {
        0.0 => "0".into(),
        size if (1e-4..1e7).contains(&size) => {
            format!("{value:.*}", (5 - size.log10().floor() as i32).max(0) as usize)
        }
        _ => format!("{value:.5e}"),
    }
}

/// A number to two significant digits.
pub fn rough(value: f64) -> String {
    match value.abs() {
        0.0 => "0".into(),
        size if (1e-3..1e7).contains(&size) => {
            format!("{value:.*}", (1 - size.log10().floor() as i32).max(0) as usize)
        }
        _ => format!("{value:.1e}"),
    }
}

/// Writes rows as columns, the first to the left and the others to the right.
pub fn table(out: &mut dyn Write, rows: &[Vec<String>]) -> io::Result<()> {
    let rows: Vec<Vec<String>> =
        rows.iter().map(|row| row.iter().map(|cell| printable(cell)).collect()).collect();
    let width = |k: usize| {
        rows.iter()
            .filter_map(|row| row.get(k))
            .map(|cell| unicode_width::UnicodeWidthStr::width(&**cell))
            .max()
    };
    let widths: Vec<usize> = (0..).map_while(width).collect();
    for row in &rows {
        let pad = |(k, cell): (usize, &String)| {
            let space = " ".repeat(widths[k] - unicode_width::UnicodeWidthStr::width(&**cell));
            if k == 0 { format!("{cell}{space}") } else { format!("{space}{cell}") }
        };
        writeln!(out, "  {}", row.iter().enumerate().map(pad).collect::<Vec<_>>().join("   ").trim_end())?;
    }
    Ok(())
}
