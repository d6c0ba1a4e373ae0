//! The lines of a trace, whatever its compression, encoding and line ends.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, Result, bail};
use indicatif::ProgressBar;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use crate::progress;

const MAX_LINE_BYTES: usize = 16 << 10;
const BUFFER_BYTES: usize = 256 << 10;
/// Enough to tell a file's kind. It is the size of a tar header.
const PEEKED_BYTES: u64 = 512;

type Input<'a> = Box<dyn Read + 'a>;

/// Opens a file, or standard input for `-`. The bar shows how much of it has been read.
pub fn open(path: &Path) -> Result<(Input<'static>, ProgressBar)> {
    let (raw, size): (Input<'_>, _) = if path == Path::new("-") {
        if io::stdin().is_terminal() {
            bail!("standard input is a terminal; pipe a trace in, or name a file");
        }
        (Box::new(io::stdin()), None)
    } else {
        let file = File::open(path).context("cannot open it; check the path")?;
        let size = file.metadata().ok().filter(|m| m.is_file()).map(|m| m.len());
        (Box::new(file), size)
    };
    let bar = progress::bar("reading", size);
    Ok((Box::new(bar.wrap_read(raw)), bar))
}

pub struct Lines<'a> {
    input: BufReader<Input<'a>>,
    line: Vec<u8>,
    number: u64,
    after_carriage_return: bool,
    has_line_end: bool,
    max_bytes: usize,
}

impl<'a> Lines<'a> {
    pub fn new(text: Input<'a>) -> Lines<'a> {
        let input = BufReader::with_capacity(BUFFER_BYTES, text);
        Lines {
            input,
            line: Vec::new(),
            number: 0,
            after_carriage_return: false,
            has_line_end: true,
            max_bytes: MAX_LINE_BYTES,
        }
    }

    /// Raises the limit on the length of a line.
    pub fn allow(&mut self, max_bytes: usize) {
        self.max_bytes = max_bytes;
    }

    /// Whether the line that was read last had one. Only a file's last line may not.
    pub fn has_line_end(&self) -> bool {
        self.has_line_end
    }

    /// The next line and its number, from 1.
    pub fn next(&mut self) -> Result<Option<(u64, &[u8])>> {
        self.line.clear();
        self.number += 1;
        let number = self.number;
        loop {
            let buffer = self.input.fill_buf().with_context(|| {
                format!("line {number}: cannot read on; the file may be damaged or cut short")
            })?;
            if buffer.is_empty() {
                if self.line.is_empty() {
                    return Ok(None);
                }
                self.has_line_end = false;
                break;
            }
            if std::mem::take(&mut self.after_carriage_return) && buffer[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r' | 0));
            let (length, ending) = (end.unwrap_or(buffer.len()), end.map(|end| buffer[end]));
            self.line.extend_from_slice(&buffer[..length]);
            self.input.consume(length + usize::from(end.is_some()));
            if self.line.len() > self.max_bytes {
                bail!(
                    "line {number} is over {} bytes long; give one request a line",
                    self.max_bytes
                );
            }
            match ending {
                Some(0) => bail!(
                    "line {number} is binary data; give a text trace, plain or in gzip, zstd, xz or tar"
                ),
                Some(ending) => {
                    self.after_carriage_return = ending == b'\r';
                    break;
                }
                None => {}
            }
        }
        // Files that were joined have a byte-order mark at each seam.
        let line = self.line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.line);
        Ok(Some((number, line)))
    }
}

/// The first bytes of `input`, and a reader that still starts with them.
pub fn peek(mut input: Input<'_>) -> io::Result<(Vec<u8>, BufReader<impl Read>)> {
    let mut start = Vec::new();
    input.by_ref().take(PEEKED_BYTES).read_to_end(&mut start)?;
    Ok((start.clone(), BufReader::with_capacity(BUFFER_BYTES, Cursor::new(start).chain(input))))
}

pub fn decompress(input: Input<'_>) -> io::Result<Input<'_>> {
    let (start, input) = peek(input)?;
    Ok(match start[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Box::new(lzma_rust2::XzReader::new(input, true)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(Zstd { input, frame: FrameDecoder::new(), in_frame: false })
        }
        [b'B', b'Z', b'h', b'1'..=b'9', ..] | [b'P', b'K', 3, 4, ..] => {
            return Err(io::Error::other(
                "it is in bzip2 or zip; unpack it into a pipe, and give -",
            ));
        }
        _ => Box::new(input),
    })
}

pub fn decode(input: Input<'_>) -> io::Result<Input<'_>> {
    let (start, input) = peek(input)?;
    let unit: fn([u8; 2]) -> u16 = match start[..] {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return Ok(Box::new(input)),
    };
    Ok(Box::new(Utf16 { input, unit, text: Cursor::default() }))
}

/// Reads every frame of a zstd stream, and checks each one's checksum.
struct Zstd<R> {
    input: R,
    frame: FrameDecoder,
    in_frame: bool,
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            if !self.in_frame {
                if self.input.fill_buf()?.is_empty() {
                    return Ok(0);
                }
                match self.frame.reset(&mut self.input) {
                    Ok(()) => self.in_frame = true,
                    Err(FrameDecoderError::ReadFrameHeaderError(
                        ReadFrameHeaderError::SkipFrame { length, .. },
                    )) => {
                        io::copy(&mut self.input.by_ref().take(length.into()), &mut io::sink())?;
                    }
                    Err(error) => return Err(io::Error::other(error.to_string())),
                }
            } else if self.frame.can_collect() > 0 {
                return self.frame.read(out);
            } else if self.frame.is_finished() {
                let stored = self.frame.get_checksum_from_data();
                if stored.is_some() && stored != self.frame.get_calculated_checksum() {
                    return Err(io::Error::other("the zstd checksum is wrong"));
                }
                self.in_frame = false;
            } else {
                self.frame
                    .decode_blocks(&mut self.input, BlockDecodingStrategy::UptoBlocks(1))
                    .map_err(|error| io::Error::other(error.to_string()))?;
            }
        }
    }
}

/// Turns UTF-16, as PowerShell and spreadsheets write it, into UTF-8.
struct Utf16<R> {
    input: R,
    unit: fn([u8; 2]) -> u16,
    text: Cursor<String>,
}

impl<R: Read> Read for Utf16<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.text.fill_buf()?.is_empty() {
            let mut bytes = Vec::new();
            self.input.by_ref().take(BUFFER_BYTES as u64).read_to_end(&mut bytes)?;
            let (pairs, []) = bytes.as_chunks() else {
                return Err(io::Error::other("the UTF-16 text ends within a character"));
            };
            let units: Vec<u16> = pairs.iter().map(|pair| (self.unit)(*pair)).collect();
            self.text = Cursor::new(String::from_utf16_lossy(&units));
        }
        self.text.read(out)
    }
}
