//! Output files: written whole or not at all, and never over an input, a read-only file or each other.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use same_file::Handle;
use tempfile::NamedTempFile;

use crate::console::tell;
use crate::failure::{Failure, Result, refuse};

/// Links that are followed, one after another.
const LINKS: usize = 40;

/// Where a file is or would be, however its path is spelled.
fn resolved(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..LINKS {
        let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else { break };
        let folder = folder.canonicalize()?;
        match folder.join(name).read_link() {
            Ok(target) => path = folder.join(target),
            Err(_) => return Ok(folder.join(name)),
        }
    }
    Err(io::ErrorKind::InvalidFilename.into())
}

/// Only a regular file is opened: opening a pipe could wait for ever.
fn handle(path: &Path) -> Option<Handle> {
    path.is_file().then(|| Handle::from_path(path).ok())?
}

/// A file that appears under its name only once it is complete.
pub struct Output {
    path: PathBuf,
}

impl Output {
    /// Checks that each file can be written and loses nothing, so that a long fit does not end in a typing mistake.
    pub fn check<const N: usize>(paths: [Option<&Path>; N], inputs: &[&Path]) -> Result<[Option<Self>; N]> {
        let input = |&path: &&Path| if path == Path::new("-") { Handle::stdin().ok() } else { handle(path) };
        let (mut taken, mut places): (Vec<Handle>, _) =
            (inputs.iter().filter_map(input).collect(), Vec::new());
        let outputs = paths.map(|path| path.map(|path| Output { path: path.into() }));
        for output in outputs.iter().flatten() {
            let Some((_, place)) = output.temporary().map_err(|error| output.failure(error))? else {
                continue;
            };
            // These systems ignore letter case in names.
            let ignores_case = cfg!(any(windows, target_os = "macos"));
            let place = if ignores_case { place.to_string_lossy().to_lowercase().into() } else { place };
            let existing = handle(&output.path);
            if places.contains(&place) || existing.as_ref().is_some_and(|file| taken.contains(file)) {
                refuse!("{} would be overwritten; give each output a file of its own", output.path.display());
            }
            places.push(place);
            taken.extend(existing);
        }
        Ok(outputs)
    }

    /// For a result that was cut short: the same file if it is new, and otherwise a new one beside it.
    pub fn sparing(self) -> Self {
        if !self.path.is_file() || self.is_stream() {
            return self;
        }
        let extension =
            self.path.extension().map_or(String::new(), |end| format!(".{}", end.to_string_lossy()));
        let beside = |k: usize| self.path.with_extension(format!("unfinished-{k}{extension}"));
        let path = beside((1..).find(|&k| beside(k).symlink_metadata().is_err()).unwrap_or_default());
        tell(
            "warning",
            format!(
                "{} is left as it was, and the unfinished result is in {}",
                self.path.display(),
                path.display()
            ),
        );
        Output { path }
    }

    /// Whether it names an open stream, such as /dev/stdout, which may lead to a file that has other contents.
    fn is_stream(&self) -> bool {
        ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"].iter().any(|start| self.path.starts_with(start))
    }

    fn failure(&self, error: io::Error) -> Failure {
        Failure::Input(format!("cannot write {}: {error}", self.path.display()))
    }

    /// A file beside the target, and the target with any link resolved; or `None` for a device or a pipe.
    fn temporary(&self) -> io::Result<Option<(NamedTempFile, PathBuf)>> {
        let existing = self.path.metadata().ok();
        match &existing {
            Some(metadata) if metadata.is_dir() => return Err(io::ErrorKind::IsADirectory.into()),
            Some(metadata) if !metadata.is_file() || self.is_stream() => return Ok(None),
            Some(metadata) if metadata.permissions().readonly() => {
                return Err(io::Error::other("it is read-only"));
            }
            // Renaming over a file needs no right to write to it, so that is asked for here.
            Some(_) => drop(File::options().write(true).open(&self.path)?),
            None => {}
        }
        let target = resolved(&self.path)?;
        let folder = target.parent().unwrap_or(&target);
        let file = tempfile::Builder::new()
            .make_in(folder, |path| File::create_new(path))
            .map_err(|error| error.kind())?;
        existing.map_or(Ok(()), |metadata| file.as_file().set_permissions(metadata.permissions()))?;
        Ok(Some((file, target)))
    }

    pub fn write(&self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        let attempt = || {
            let Some((file, target)) = self.temporary()? else {
                let mut out = BufWriter::new(File::options().append(true).open(&self.path)?);
                return write(&mut out).and_then(|()| out.flush());
            };
            let mut out = BufWriter::new(file.as_file());
            write(&mut out)?;
            out.into_inner()?.sync_all()?;
            file.persist(target).map(drop).map_err(|error| error.error)
        };
        attempt().map_err(|error| self.failure(error))
    }
}
