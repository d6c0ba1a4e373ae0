//! Records events as they happen. Callers may hold any lock, so a thread does the writing.

use std::fs::{File, TryLockError};
use std::io::{self, BufWriter, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use nix::sys::signal::{SigSet, Signal};
use parking_lot::{Condvar, Mutex};
use rustc_hash::{FxHashMap, FxHashSet};

use super::event::{Event, FileId, Record, Span};
use super::writer::{MAGIC, Writer};

/// How long an event waits to be written.
const WRITE_INTERVAL: Duration = Duration::from_millis(100);
/// If this many events wait, the recording is given up, so that it never holds up the volume.
const MOST_WAITING: usize = 1 << 20;
/// How long a volume that is closing waits for the last events to be written.
const FINISH_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Backlog {
    records: Vec<Record>,
    end: Option<End>,
}

#[derive(Clone, Copy)]
enum End {
    Complete,
    GivenUp,
}

pub struct Tracer {
    backlog: Arc<(Mutex<Backlog>, Condvar)>,
    began: Instant,
    /// Is disconnected when the thread has ended.
    running: Mutex<Option<Receiver<()>>>,
}

/// A recording that is being written.
pub struct Output {
    writer: Writer<BufWriter<File>>,
    files: FxHashSet<FileId>,
    thread_names: FxHashMap<u32, Vec<u8>>,
}

impl Output {
    /// Replaces a recording that is not being made, and nothing else.
    pub fn create(path: &Path) -> io::Result<Output> {
        if let Ok(old) = path.metadata()
            && (old.file_type().is_block_device() || old.is_file() && old.len() > 0)
        {
            let mut start = Vec::new();
            File::open(path)?.take(MAGIC.len() as u64).read_to_end(&mut start)?;
            if start != MAGIC.as_bytes() {
                return Err(io::Error::other("it holds something that is not a recording"));
            }
        }
        let file = File::options().append(true).create(true).open(path)?;
        if file.metadata()?.is_file() {
            if let Err(TryLockError::WouldBlock) = file.try_lock() {
                return Err(io::Error::other("another volume is being recorded there"));
            }
            file.set_len(0)?;
        }
        let mut writer = Writer::new(BufWriter::new(file))?;
        writer.flush()?;
        let files = [FileId::ROOT].into_iter().collect();
        Ok(Output { writer, files, thread_names: FxHashMap::default() })
    }

    /// Leaves out names that threads have already, and inodes that are the volume's own.
    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        let is_news = match &record.event {
            Event::Thread(name) => {
                if self.thread_names.len() >= MOST_WAITING {
                    self.thread_names.clear();
                }
                self.thread_names.insert(record.thread, name.clone()).as_ref() != Some(name)
            }
            Event::Found(file, ..)
            | Event::Create(file, _)
            | Event::Mkdir(file, _)
            | Event::Mknod(file, _) => self.files.insert(*file),
            Event::Delete(file) => self.files.remove(file),
            Event::Open(file) | Event::Close(file) | Event::Read(Span { file, .. }) => {
                self.files.contains(file)
            }
            _ => true,
        };
        if is_news { self.writer.write(record) } else { Ok(()) }
    }

    fn write_until_end(mut self, (backlog, ended): &(Mutex<Backlog>, Condvar)) -> io::Result<()> {
        loop {
            let mut waiting = backlog.lock();
            ended.wait_while_for(&mut waiting, |waiting| waiting.end.is_none(), WRITE_INTERVAL);
            let (records, end) = (std::mem::take(&mut waiting.records), waiting.end);
            drop(waiting);
            records.iter().try_for_each(|record| self.write(record))?;
            self.writer.flush()?;
            match end {
                Some(End::Complete) => return self.writer.finish().map(drop),
                Some(End::GivenUp) => return Err(io::Error::other("its file is too slow")),
                None => {}
            }
        }
    }
}

impl Tracer {
    pub fn start(output: Output) -> io::Result<Tracer> {
        let backlog = Arc::<(Mutex<Backlog>, Condvar)>::default();
        let (shared, (alive, running)) = (backlog.clone(), mpsc::channel());
        std::thread::Builder::new().name("zonal-trace".into()).spawn(move || {
            let _alive = alive;
            // A pipe whose reader has gone must not end the program that embeds the volume.
            let _ = SigSet::from(Signal::SIGPIPE).thread_block();
            if let Err(error) = output.write_until_end(&shared) {
                *shared.0.lock() = Backlog { records: Vec::new(), end: Some(End::GivenUp) };
                log::error!("the recording stops here, unfinished: {error}");
            }
        })?;
        Ok(Tracer { backlog, began: Instant::now(), running: Mutex::new(Some(running)) })
    }

    #[cold]
    pub fn add(&self, thread: u32, event: Event) {
        let mut backlog = self.backlog.0.lock();
        if backlog.records.len() >= MOST_WAITING {
            backlog.end.get_or_insert(End::GivenUp);
        }
        if backlog.end.is_none() {
            let micros = self.began.elapsed().as_micros() as u64;
            backlog.records.push(Record { micros, thread, event });
        }
    }

    /// Completes the recording. Later events are left out.
    pub fn finish(&self) {
        let end = *self.backlog.0.lock().end.get_or_insert(End::Complete);
        self.backlog.1.notify_one();
        // The thread may be waiting for a pipe that nobody reads.
        if let (End::Complete, Some(running)) = (end, self.running.lock().take())
            && running.recv_timeout(FINISH_PATIENCE) == Err(RecvTimeoutError::Timeout)
        {
            log::error!("the recording stays unfinished: its file is too slow");
        }
    }
}
