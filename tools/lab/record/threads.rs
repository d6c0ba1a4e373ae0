//! Follows strace's lines thread by thread, and writes the events that they amount to.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use zonal::recording::{Event, Record, Writer};

use super::calls::Calls;
use super::descriptors::{Target, Thread};
use super::host;
use super::line::{Body, Call, Line, field};
use super::names::{BlindSpots, Files};
use super::tree::Tree;

/// File times come from a clock that may be this far behind.
const CLOCK_TICK: Duration = Duration::from_millis(10);

pub struct Recorder<W> {
    writer: Writer<W>,
    files: Files,
    threads: HashMap<u32, Thread>,
    /// The command's first thread, until its id is known.
    first: Option<Thread>,
    /// The name that the recording last gave each thread.
    announced: HashMap<u32, Vec<u8>>,
    /// The first parts of the calls that are under way.
    unfinished: HashMap<u32, String>,
    /// The children of the clones that are under way, by their parents.
    unborn: HashMap<u32, Thread>,
    /// The lines of threads that ran before their clone had returned.
    early_lines: Vec<String>,
    /// The time of the first line, and of the latest.
    times: Option<(u64, u64)>,
}

impl<W: Write> Recorder<W> {
    /// Records the files `under` a directory, or else all that the command changes.
    pub fn new(output: W, output_path: &Path, under: Option<PathBuf>) -> Result<Recorder<W>> {
        let is_surveyed = under.is_some();
        let mut tree = Tree::new(under.unwrap_or_else(|| "/".into()));
        if is_surveyed {
            tree.survey(output_path)?;
        }
        let began = (!is_surveyed).then(SystemTime::now);
        std::thread::sleep(CLOCK_TICK);
        let (mut files, mut first) = (Files::new(tree, began), Thread::default());
        *first.directory.borrow_mut() = std::env::current_dir()?;
        if is_surveyed {
            inherit_descriptors(Calls { files: &mut files, thread: &mut first, thread_id: 0 });
        }
        let mut recorder = Recorder {
            writer: Writer::new(output)?,
            files,
            threads: HashMap::new(),
            first: Some(first),
            announced: HashMap::new(),
            unfinished: HashMap::new(),
            unborn: HashMap::new(),
            early_lines: Vec::new(),
            times: None,
        };
        recorder.write_events(0)?;
        Ok(recorder)
    }

    /// Returns the line's thread.
    pub fn follow(&mut self, text: &str) -> io::Result<Option<u32>> {
        let Some(Line { thread: id, micros, body }) = Line::parse(text) else {
            self.files.blind_spots.unread_lines += 1;
            return Ok(None);
        };
        if !self.threads.contains_key(&id) {
            if !self.unborn.is_empty() {
                self.early_lines.push(text.into());
                return Ok(Some(id));
            }
            self.threads.insert(id, self.first.take().unwrap_or_default());
        }
        let (first, latest) = self.times.unwrap_or((micros, micros));
        self.times = Some((first, latest.max(micros)));
        let has_unborn_child = self.unborn.contains_key(&id);
        match body {
            Body::Call(text) => {
                self.enter(id, text);
                self.leave(id, text);
            }
            Body::Unfinished(text) => {
                self.enter(id, text);
                self.unfinished.insert(id, text.into());
            }
            Body::Resumed(rest) => {
                let text = self.unfinished.remove(&id).unwrap_or_default() + rest;
                self.leave(id, &text);
            }
            Body::Exited => self.exit(id),
            Body::Superseded(caller) => {
                self.unfinished.remove(&caller).map(|text| self.unfinished.insert(id, text));
                self.exit(caller);
            }
            Body::Signal => {}
        }
        self.write_events(id)?;
        if has_unborn_child && !self.unborn.contains_key(&id) {
            for text in std::mem::take(&mut self.early_lines) {
                self.follow(&text)?;
            }
        }
        Ok(Some(id))
    }

    fn calls(&mut self, id: u32) -> Calls<'_> {
        Calls { files: &mut self.files, thread: self.threads.entry(id).or_default(), thread_id: id }
    }

    /// Follows the calls whose effect other threads may see before they return.
    fn enter(&mut self, id: u32, text: &str) -> Option<()> {
        let call = Call::parse(text)?;
        match call.name {
            "close" => {
                let number = call.int(0)?;
                let target = self.threads[&id].open_file(number)?.borrow().target.clone();
                self.calls(id).set(number, None);
                if let Target::NameOf(named) = target {
                    self.threads.get_mut(&named)?.name = host::thread_name(named)?;
                }
            }
            "clone" | "clone3" | "fork" | "vfork" => {
                let mut child = self.threads[&id].clone();
                child.unshare(!(field(call.arguments, "flags").unwrap_or(0) as i32));
                self.unborn.insert(id, child);
            }
            _ => {}
        }
        Some(())
    }

    fn leave(&mut self, id: u32, text: &str) {
        let Some(call) = Call::parse(text) else {
            self.files.blind_spots.unread_lines += 1;
            return;
        };
        match (self.unborn.remove(&id), call.result()) {
            (Some(child), Some(child_id)) => drop(self.threads.insert(child_id as u32, child)),
            (Some(child), None) => child.exit(&mut self.files.tree),
            (None, Some(result)) => drop(self.calls(id).follow(&call, result)),
            (None, None) => {}
        }
    }

    fn exit(&mut self, id: u32) {
        self.unfinished.remove(&id);
        for thread in [self.unborn.remove(&id), self.threads.remove(&id)].into_iter().flatten() {
            thread.exit(&mut self.files.tree);
        }
        self.announced.remove(&id);
    }

    fn write_events(&mut self, thread: u32) -> io::Result<()> {
        let events = &mut self.files.tree.events;
        if let Some(Thread { name, .. }) = self.threads.get(&thread).filter(|_| !events.is_empty())
            && self.announced.get(&thread) != Some(name)
        {
            self.announced.insert(thread, name.clone());
            events.insert(0, Event::Thread(name.clone()));
        }
        let micros = self.times.map_or(0, |(first, latest)| latest - first);
        events.drain(..).try_for_each(|event| self.writer.write(&Record { micros, thread, event }))
    }

    /// Whether the command was ever started.
    pub fn has_run(&self) -> bool {
        self.first.is_none()
    }

    /// Returns the output, and what the user should know about the recording.
    pub fn finish(self) -> io::Result<(W, Vec<String>)> {
        let mut notes = vec![format!("{} events", self.writer.events())];
        notes.extend(describe(&self.files.blind_spots));
        Ok((self.writer.finish()?, notes))
    }
}

/// Takes in the files that the command will inherit, such as one that its output is sent to.
fn inherit_descriptors(mut calls: Calls<'_>) {
    for entry in std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten() {
        let Some(number) = entry.file_name().to_str().and_then(|name| name.parse().ok()) else {
            continue;
        };
        let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{number}"));
        let value = |name| {
            let text = info.as_ref().ok()?.lines().find_map(|line| line.strip_prefix(name))?;
            super::line::number(text.trim())
        };
        let flags = value("flags:").map_or(libc::O_CLOEXEC, |flags| flags as i32);
        if flags & libc::O_CLOEXEC == 0 {
            calls.open(number, entry.path().read_link().ok(), flags);
        }
        if let Some(open) = calls.thread.open_file(number as i32) {
            open.borrow_mut().position = value("pos:").unwrap_or(0);
        }
    }
}

fn describe(spots: &BlindSpots) -> Vec<String> {
    let mut notes = Vec::new();
    if let Some(first) = spots.mapped.first() {
        notes.push(format!(
            "stores through shared mappings are not seen, and {} of the files had one, such as {first:?}",
            spots.mapped.len()
        ));
    }
    if spots.uses_io_uring {
        notes.push("the command set up io_uring, and what it did through that is not seen".into());
    }
    let counted = [
        (spots.missed_hints, "hints whose files were gone before the hint could be read"),
        (spots.unknown_sizes, "the sizes of older files that were gone too soon; give --under"),
        (spots.shifted_ranges, "ranges that fallocate inserted or collapsed"),
        (spots.unread_lines, "lines of strace that were not understood"),
    ];
    let counted = counted.into_iter().filter(|&(count, _)| count > 0);
    notes.extend(counted.map(|(count, what)| format!("left out ({count}): {what}")));
    notes
}
