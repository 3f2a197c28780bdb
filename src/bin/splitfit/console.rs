//! The terminal: results to stdout, everything else to stderr, and files written whole or not at all.

use std::io::{self, BufWriter, Write};
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use splitfit::Callback;

use crate::failure::{Failure, Result};

/// Work that ends sooner than this shows no progress bar.
const QUIET: Duration = Duration::from_millis(400);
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

/// `kind` is "note", "warning" or "error".
pub fn tell(kind: &str, message: impl ToString) {
    writeln!(io::stderr(), "{kind}: {}", printable(&message.to_string())).ok();
}

/// A file that appears under its name only once it is complete.
pub struct Output<'p> {
    path: &'p Path,
}

impl<'p> Output<'p> {
    /// Checks that the file can be written, so that a long fit does not end in a typing mistake.
    pub fn check(path: &'p Path) -> Result<Self> {
        let output = Output { path };
        let usable = if path.is_dir() {
            Err(io::ErrorKind::IsADirectory.into())
        } else {
            output.temporary().map(drop)
        };
        usable.map_err(|error| output.failure(error)).map(|()| output)
    }

    fn failure(&self, error: io::Error) -> Failure {
        Failure::Input(format!("cannot write {}: {}", self.path.display(), error.kind()))
    }

    /// A file beside the target, and the target with any link resolved; or `None` for a device or a pipe.
    fn temporary(&self) -> io::Result<Option<(tempfile::NamedTempFile, std::path::PathBuf)>> {
        let existing = self.path.metadata().ok();
        if existing.as_ref().is_some_and(|metadata| !metadata.is_file()) {
            return Ok(None);
        }
        let target = self.path.canonicalize().unwrap_or_else(|_| self.path.into());
        let folder =
            target.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let file = tempfile::Builder::new().make_in(folder, |path| std::fs::File::create_new(path))?;
        existing.map_or(Ok(()), |metadata| file.as_file().set_permissions(metadata.permissions()))?;
        Ok(Some((file, target)))
    }

    pub fn write(&self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        let attempt = || {
            let Some((file, target)) = self.temporary()? else {
                return write(&mut std::fs::File::create(self.path)?);
            };
            let mut out = BufWriter::new(file.as_file());
            write(&mut out)?;
            out.into_inner()?.sync_all()?;
            file.persist(target).map(drop).map_err(|error| error.error)
        };
        attempt().map_err(|error| self.failure(error))
    }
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
        let bar = self.0.clone();
        Callback::new(move |progress| {
            if progress.elapsed > QUIET && !bar.is_hidden() {
                let gap =
                    if progress.gap < 1.0 { format!(", gap {:.1e}", progress.gap) } else { String::new() };
                bar.set_message(format!("iteration {}{gap}", progress.iterations));
                bar.set_position((100.0 * progress.gap.ln() / tolerance.ln()).clamp(0.0, 100.0) as u64);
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
