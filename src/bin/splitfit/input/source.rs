//! Opens a file or standard input so that it can be read more than once.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::path::Path;

use flate2::read::MultiGzDecoder;

use crate::failure::Result;

pub struct Source {
    file: File,
    gzipped: bool,
}

fn spool(mut reader: impl Read) -> io::Result<File> {
    let mut file = tempfile::tempfile()?;
    io::copy(&mut reader, &mut file)?;
    Ok(file)
}

impl Source {
    pub fn open(path: &Path) -> Result<Self> {
        let file = if path == Path::new("-") { spool(io::stdin().lock())? } else { File::open(path)? };
        let file = if file.metadata()?.is_file() { file } else { spool(file)? };
        let mut source = Source { file, gzipped: false };
        source.gzipped = source.head(2)? == [0x1f, 0x8b];
        Ok(source)
    }

    /// The contents from the start, decompressed. Only one reader may be in use at a time.
    pub fn reader(&self) -> io::Result<Box<dyn Read + '_>> {
        (&self.file).rewind()?;
        let plain = BufReader::with_capacity(1 << 16, &self.file);
        Ok(if self.gzipped { Box::new(MultiGzDecoder::new(plain)) } else { Box::new(plain) })
    }

    pub fn head(&self, bytes: u64) -> io::Result<Vec<u8>> {
        let mut head = Vec::new();
        self.reader()?.take(bytes).read_to_end(&mut head)?;
        Ok(head)
    }

    /// The decompressed contents as a file, for formats that seek or are mapped.
    pub fn file(&self) -> io::Result<File> {
        let mut file = if self.gzipped { spool(self.reader()?)? } else { self.file.try_clone()? };
        file.rewind()?;
        Ok(file)
    }
}
