//! Why a command gave no result, and the exit code that says so.

use std::cell::Cell;
use std::fmt;
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::Once;

#[derive(Debug)]
pub enum Failure {
    /// Bad input or usage.
    Input(String),
    Device(String),
}

pub type Result<T> = std::result::Result<T, Failure>;

/// Returns a [`Failure::Input`] with a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::failure::Failure::Input(format!($($message)*)))
    };
}

pub(crate) use refuse;

impl Failure {
    pub fn exit_code(&self) -> u8 {
        match self {
            Failure::Input(_) => 2,
            Failure::Device(_) => 3,
        }
    }

    /// Names the file that the failure is about.
    pub fn about(self, path: &Path) -> Failure {
        let name = if path == Path::new("-") { "standard input".into() } else { path.display().to_string() };
        match self {
            Failure::Input(message) => Failure::Input(format!("{name}: {message}")),
            device => device,
        }
    }
}

thread_local! {
    static IS_GUARDED: Cell<bool> = const { Cell::new(false) };
}

/// Runs another crate's reader, which may panic at a damaged file.
pub fn guarded<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_GUARDED.get() {
                usual(info);
            }
        }));
    });
    IS_GUARDED.set(true);
    let result = panic::catch_unwind(AssertUnwindSafe(read));
    IS_GUARDED.set(false);
    result.unwrap_or_else(|_| refuse!("the file is truncated or damaged"))
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (Failure::Input(message) | Failure::Device(message)) = self;
        out.write_str(message)
    }
}

impl From<splitfit::Error> for Failure {
    fn from(error: splitfit::Error) -> Self {
        match error {
            splitfit::Error::Device(_) => Failure::Device(error.to_string()),
            _ => Failure::Input(error.to_string()),
        }
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        let truncated = error.kind() == std::io::ErrorKind::UnexpectedEof;
        Failure::Input(if truncated { format!("the file is truncated ({error})") } else { error.to_string() })
    }
}

impl From<csv::Error> for Failure {
    fn from(error: csv::Error) -> Self {
        let message = error.to_string();
        match error.into_kind() {
            csv::ErrorKind::Io(error) => error.into(),
            _ => Failure::Input(message),
        }
    }
}
