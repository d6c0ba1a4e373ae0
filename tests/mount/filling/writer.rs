//! One process of the workload, which keeps a model of what `write` has acknowledged.

use std::fs::{self, File};
use std::io::{self, IoSlice, Read, Seek, SeekFrom, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{PosixFadviseAdvice, copy_file_range, posix_fadvise};
use zonal::units::Block;

pub const SOURCE: &str = "source";
pub const SHARED_LOG: &str = "log";
const SOURCE_BYTES: usize = 2 << 20;
const OVERWRITTEN_BYTES: usize = 1 << 20;
/// A round ends for a writer after this many refusals.
const REFUSALS: u64 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    Append,
    Synced,
    Direct,
    Vectored,
    Sendfile,
    CopyRange,
    /// Into the holes of a sparse file.
    Scattered,
    /// To the log, which other processes append to as well.
    Shared,
    /// The same with `writev`, from two threads that share the descriptor.
    SharedByThreads,
    /// A new file for each write.
    NewFiles,
}

pub const STYLES: [Style; 11] = {
    use Style::*;
    [
        Append,
        Synced,
        Direct,
        Vectored,
        Sendfile,
        CopyRange,
        Scattered,
        Shared,
        SharedByThreads,
        SharedByThreads,
        NewFiles,
    ]
};

/// What all writes take their bytes from. None is zero.
pub fn source() -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(0);
    (0..SOURCE_BYTES).map(|_| rng.u8(1..)).collect()
}

/// A file's bytes as the file system has them, and not as the page cache does.
pub fn stored(path: &Path) -> Vec<u8> {
    let (mut file, mut bytes) = (File::open(path).unwrap(), Vec::new());
    file.sync_all().unwrap();
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
    file.read_to_end(&mut bytes).unwrap();
    bytes
}

/// What a write acknowledged, or `None` if it was refused.
#[track_caller]
fn accepted(result: io::Result<usize>) -> Option<usize> {
    result.inspect_err(|error| assert_eq!(error.raw_os_error(), Some(libc::ENOSPC))).ok()
}

/// Mostly small, and now and then more than one request to the daemon holds.
fn length(rng: &mut fastrand::Rng) -> usize {
    let most = [300, 9000, 9000, 200_000, 200_000, 200_000, 200_000, 1_500_000][rng.usize(..8)];
    rng.usize(1..most)
}

pub struct Writer {
    style: Style,
    index: usize,
    directory: PathBuf,
    rng: fastrand::Rng,
    /// The source, aligned for O_DIRECT.
    blocks: Vec<Block>,
    source: File,
    file: File,
    model: Vec<u8>,
    log: File,
    logged: u64,
    /// The range of the source that each new file holds.
    new_files: Vec<std::ops::Range<usize>>,
}

impl Writer {
    pub fn new(directory: &Path, seed: u64, index: usize) -> Writer {
        let style = STYLES[index];
        let flags = match style {
            Style::Append => libc::O_APPEND,
            Style::Synced => libc::O_SYNC,
            Style::Direct => libc::O_DIRECT,
            _ => 0,
        };
        let mut options = File::options();
        options.read(true).write(true).create_new(true).custom_flags(flags);
        let mut blocks = Block::zeroed_vec(SOURCE_BYTES / 4096);
        Block::bytes_mut(&mut blocks).copy_from_slice(&source());
        Writer {
            style,
            index,
            directory: directory.into(),
            rng: fastrand::Rng::with_seed(seed << 8 | index as u64),
            blocks,
            source: File::open(directory.join(SOURCE)).unwrap(),
            file: options.open(directory.join(format!("{index}-{style:?}"))).unwrap(),
            model: Vec::new(),
            log: File::options().append(true).open(directory.join(SHARED_LOG)).unwrap(),
            logged: 0,
            new_files: Vec::new(),
        }
    }

    fn name(&self) -> String {
        format!("{}-{:?}", self.index, self.style)
    }

    /// Follows the orders on standard input, and leaves its model in `records`.
    pub fn serve(mut self, records: &Path) {
        for order in io::stdin().lines() {
            let answer = match &*order.unwrap() {
                "empty" => self.empty(),
                "fill" => self.fill(),
                _ => self.check(),
            };
            println!("{answer}");
        }
        fs::write(records.join(self.name()), &self.model).unwrap();
        for (number, range) in self.new_files.iter().enumerate() {
            let bytes = &Block::bytes(&self.blocks)[range.clone()];
            fs::write(records.join(format!("new-{number}")), bytes).unwrap();
        }
    }

    fn empty(&mut self) -> u64 {
        for number in 0..std::mem::take(&mut self.new_files).len() {
            fs::remove_file(self.directory.join(format!("new-{number}"))).unwrap();
        }
        self.logged = 0;
        self.model = vec![0; if self.style == Style::Scattered { 48 << 20 } else { 0 }];
        self.file.set_len(0).unwrap();
        self.file.set_len(self.model.len() as u64).unwrap();
        self.file.rewind().unwrap();
        0
    }

    /// Writes until it has been refused often enough, and returns how often that was.
    fn fill(&mut self) -> u64 {
        let mut refusals = 0;
        while refusals < REFUSALS {
            let was_accepted = match self.style {
                Style::Shared => self.append_to_log(1),
                Style::SharedByThreads => self.append_to_log(2),
                Style::NewFiles => self.write_new_file(),
                _ => self.write_own_file(),
            };
            refusals += u64::from(!was_accepted);
        }
        refusals
    }

    fn write_own_file(&mut self) -> bool {
        let (mut length, size) = (length(&mut self.rng), self.model.len());
        let mut from = self.rng.usize(..SOURCE_BYTES - length - 4096);
        if self.style == Style::Direct {
            (from, length) = (from / 4096 * 4096, length.next_multiple_of(4096));
        }
        let bytes = &Block::bytes(&self.blocks)[from..from + length];
        let (mut at, mut source_offset) = (size, from as i64);
        let written = accepted(match self.style {
            Style::Vectored => {
                let (first, second) = bytes.split_at(length / 2);
                self.file.write_vectored(&[IoSlice::new(first), IoSlice::new(second)])
            }
            Style::Sendfile => {
                let (to, from) = (self.file.as_raw_fd(), self.source.as_raw_fd());
                // SAFETY: the call reads and writes the one offset that it is given.
                let sent = unsafe { libc::sendfile(to, from, &raw mut source_offset, length) };
                usize::try_from(sent).map_err(|_| io::Error::last_os_error())
            }
            Style::CopyRange => {
                copy_file_range(&self.source, Some(&mut source_offset), &self.file, None, length)
                    .map_err(Into::into)
            }
            Style::Scattered => {
                at = self.rng.usize(..size + 4096);
                self.file.write_at(bytes, at as u64)
            }
            _ => self.file.write(bytes),
        });
        let end = at + written.unwrap_or(0);
        if written.is_some() {
            self.model.resize(size.max(end), 0);
            self.model[at..end].copy_from_slice(&bytes[..end - at]);
        } else if at < size {
            // A refused write may have replaced some bytes that were there already.
            let old = &mut self.model[at..size.min(at + length)];
            let mut found = vec![0; old.len()];
            self.file.read_exact_at(&mut found, at as u64).unwrap();
            assert!((0..old.len()).all(|i| found[i] == old[i] || found[i] == bytes[i]));
            old.copy_from_slice(&found);
        }
        if written != Some(length) {
            let sizes =
                [self.file.seek(SeekFrom::End(0)).unwrap(), self.file.metadata().unwrap().len()];
            assert_eq!(
                sizes,
                [self.model.len() as u64; 2],
                "{}: {written:?} of {length}",
                self.name()
            );
        }
        written.is_some()
    }

    fn append_to_log(&mut self, threads: usize) -> bool {
        let (mut log, value) = (&self.log, self.index as u8 + 1);
        let results: Vec<_> = std::thread::scope(|scope| {
            let append = |_| {
                let bytes = vec![value; length(&mut self.rng)];
                scope.spawn(move || match threads {
                    1 => accepted(log.write(&bytes)),
                    _ => accepted(log.write_vectored(&[IoSlice::new(&bytes)])),
                })
            };
            let threads: Vec<_> = (0..threads).map(append).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        self.logged += results.iter().flatten().sum::<usize>() as u64;
        results.iter().all(Option::is_some)
    }

    fn write_new_file(&mut self) -> bool {
        let path = self.directory.join(format!("new-{}", self.new_files.len()));
        let mut file = match File::create_new(path) {
            Ok(file) => file,
            Err(error) => return accepted(Err(error)).is_some(),
        };
        let (from, length) = (self.rng.usize(..4096), length(&mut self.rng));
        let written = accepted(file.write(&Block::bytes(&self.blocks)[from..from + length]));
        self.new_files.push(from..from + written.unwrap_or(0));
        written.is_some()
    }

    #[track_caller]
    fn compare(&self, place: &str, found: &[u8]) {
        assert_eq!(found.len(), self.model.len(), "{}: the size in {place}", self.name());
        let wrong = || (0..found.len()).filter(|&index| found[index] != self.model[index]);
        if found != self.model {
            let (first, last) = (wrong().next().unwrap(), wrong().next_back().unwrap());
            let (name, found, expected) = (self.name(), found[first], self.model[first]);
            panic!("{name}: {place} is wrong from {first} ({found}, not {expected}) to {last}");
        }
    }

    /// Checks the full volume, and returns the bytes that the log must have from this writer.
    fn check(&mut self) -> u64 {
        let path = self.directory.join(self.name());
        self.compare("the cache", &fs::read(&path).unwrap());
        if matches!(self.style, Style::Vectored | Style::Synced | Style::Direct) {
            let length = self.model.len().min(OVERWRITTEN_BYTES);
            let bytes = &Block::bytes(&self.blocks)[..length];
            self.file.write_all_at(bytes, 0).expect("overwriting works on a full volume");
            self.model[..length].copy_from_slice(bytes);
        }
        self.file.sync_all().unwrap();
        self.compare("the volume", &stored(&path));
        for (number, range) in self.new_files.iter().enumerate() {
            let found = stored(&self.directory.join(format!("new-{number}")));
            assert!(found == Block::bytes(&self.blocks)[range.clone()], "new-{number} is wrong");
        }
        self.logged
    }
}
