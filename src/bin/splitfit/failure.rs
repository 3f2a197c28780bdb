//! Why a command gave no result, and the exit code that says so.

use std::fmt;
use std::path::Path;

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
