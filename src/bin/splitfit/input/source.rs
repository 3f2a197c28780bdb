//! Opens a file or standard input so that it can be read more than once, and undoes any compression.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::path::Path;

use crate::console::tell;
use crate::failure::{Failure, Result, refuse};

/// Anything may expand to this many bytes. Up to there it is decompressed once, into a temporary file.
const MODEST: u64 = 256 << 20;
/// Beyond that, it may expand by this factor. Tables of nearly all zeros reach about half of it.
const EXPANSION: u64 = 1000;
/// Compression within compression.
const LAYERS: usize = 3;
/// The largest dictionary of xz's presets has 64 MiB.
const XZ_KILOBYTES: u32 = 1 << 20;

#[derive(Clone, Copy)]
enum Codec {
    Gzip,
    Bzip2,
    Xz,
    Zstd,
}

impl Codec {
    fn of(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f, 0x8b, ..] => Some(Codec::Gzip),
            [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', b'Y', ..] => Some(Codec::Bzip2),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Codec::Xz),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Codec::Zstd),
            _ => None,
        }
    }

    fn decoder<'r>(self, packed: impl Read + 'r) -> io::Result<Box<dyn Read + 'r>> {
        Ok(match self {
            Codec::Gzip => Box::new(flate2::read::MultiGzDecoder::new(packed)),
            Codec::Bzip2 => Box::new(bzip2::read::MultiBzDecoder::new(packed)),
            Codec::Xz => Box::new(lzma_rust2::XzReader::new_mem_limit(packed, true, XZ_KILOBYTES)),
            Codec::Zstd => Box::new(zstd::Decoder::new(packed)?),
        })
    }
}

/// Fails once it has given more than the bytes `consumed` so far may expand to.
struct Bounded<R, F> {
    inner: R,
    produced: u64,
    consumed: F,
}

impl<R: Read, F: Fn() -> io::Result<u64>> Read for Bounded<R, F> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let read = self.inner.read(out)?;
        self.produced += read as u64;
        if self.produced > MODEST && self.produced / EXPANSION > (self.consumed)()? {
            return Err(io::Error::other(format!(
                "it expands more than {EXPANSION} times, and to over {} MiB; if that is right, decompress it first",
                MODEST >> 20
            )));
        }
        Ok(read)
    }
}

pub struct Source {
    file: File,
    /// What is still to be undone, at each reading.
    codec: Option<Codec>,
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
        let mut source = Source { file, codec: None };
        for _ in 0..=LAYERS {
            source.codec = Codec::of(&source.head(8)?);
            let inner =
                if source.codec.is_some() { source.modest_contents()? } else { source.lone_member()? };
            let Some(file) = inner else { return Ok(source) };
            source = Source { file, codec: None };
        }
        refuse!("it is compressed more than {LAYERS} times over; decompress it first")
    }

    /// `None` if they are large, or there is nowhere to put them.
    fn modest_contents(&self) -> Result<Option<File>> {
        let Ok(mut file) = tempfile::tempfile() else { return Ok(None) };
        match io::copy(&mut self.reader()?.take(MODEST + 1), &mut file) {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => Ok(None),
            copied => Ok((copied? <= MODEST).then_some(file)),
        }
    }

    /// With the names of its files, if this is a zip archive.
    pub fn archive(&self) -> Result<Option<(zip::ZipArchive<File>, Vec<String>)>> {
        if !matches!(self.head(3)?[..], [b'P', b'K', 0..8]) {
            return Ok(None);
        }
        let Ok(archive) = zip::ZipArchive::new(self.file()?) else {
            refuse!("the archive is truncated or damaged")
        };
        let name = |k: usize| archive.name_for_index(k).and_then(|name| name.ok()).unwrap_or_default().into();
        let names = (0..archive.len()).map(name).collect();
        Ok(Some((archive, names)))
    }

    /// The one table or matrix in an archive, unless the archive as a whole is a workbook or NumPy's.
    fn lone_member(&self) -> Result<Option<File>> {
        let Some((mut archive, names)) = self.archive()? else { return Ok(None) };
        let is_part =
            |name: &String| name.ends_with(".npy") || name.starts_with("xl/") || name == "content.xml";
        if names.iter().any(is_part) {
            return Ok(None);
        }
        let base = |k: usize| names[k].rsplit(['/', '\\']).next().unwrap_or_default().to_lowercase();
        let mut members: Vec<usize> =
            (0..names.len()).filter(|&k| !(base(k).is_empty() || base(k).starts_with('.'))).collect();
        let all = members.len();
        if all > 1 {
            members.retain(|&k| !is_document(&base(k)));
        }
        let [member] = members[..] else {
            let listed: Vec<&str> = members.iter().take(10).map(|&k| names[k].as_str()).collect();
            refuse!(
                "the archive holds {} data files, so unpack it and name one: {}",
                members.len(),
                listed.join(", ")
            )
        };
        if all > 1 {
            tell("note", format!("reading {} from the archive", names[member]));
        }
        let size = self.file.metadata()?.len();
        let inner = archive.by_index(member).map_err(unreadable)?;
        Ok(Some(spool(Bounded { inner, produced: 0, consumed: || Ok(size) })?))
    }

    /// Fails if this is an archive that expands beyond the limits, whatever sizes it claims.
    pub fn require_bounded(&self) -> Result<()> {
        let Some((mut archive, _)) = self.archive()? else { return Ok(()) };
        let (mut produced, consumed) = (0, Cell::new(0));
        for k in 0..archive.len() {
            let inner = archive.by_index(k).map_err(unreadable)?;
            consumed
                .set(inner.compressed_size().saturating_add(consumed.get()).min(self.file.metadata()?.len()));
            produced +=
                io::copy(&mut Bounded { inner, produced, consumed: || Ok(consumed.get()) }, &mut io::sink())?;
        }
        Ok(())
    }

    /// The contents from the start, decompressed. Only one reader may be in use at a time.
    pub fn reader(&self) -> io::Result<Box<dyn Read + '_>> {
        (&self.file).rewind()?;
        let plain = BufReader::with_capacity(1 << 16, &self.file);
        let Some(codec) = self.codec else { return Ok(Box::new(plain)) };
        let consumed = || (&self.file).stream_position();
        Ok(Box::new(Bounded { inner: codec.decoder(plain)?, produced: 0, consumed }))
    }

    pub fn head(&self, bytes: u64) -> io::Result<Vec<u8>> {
        let mut head = Vec::new();
        self.reader()?.take(bytes).read_to_end(&mut head)?;
        Ok(head)
    }

    /// The decompressed contents as a file, for formats that seek or are mapped.
    pub fn file(&self) -> io::Result<File> {
        let mut file = if self.codec.is_some() { spool(self.reader()?)? } else { self.file.try_clone()? };
        file.rewind()?;
        Ok(file)
    }
}

fn is_document(name: &str) -> bool {
    ["readme", "licen", "codebook", "metadata", "thumbs.db"].iter().any(|start| name.starts_with(start))
        || [".md", ".pdf", ".html", ".doc", ".docx", ".names", ".json"].iter().any(|end| name.ends_with(end))
}

fn unreadable(error: zip::result::ZipError) -> Failure {
    Failure::Input(format!("the archive cannot be read ({error}); unpack it first"))
}
