//! Write streams: the open zone that each class appends to.

use crate::policy::Class;
use crate::units::ZoneId;

/// With fewer streams, live data needs them all.
const FEWEST_TO_KEEP_APART: usize = 4;

/// There are never more open data zones than streams, which keeps the device's active limit.
pub struct Streams {
    open: Vec<Option<ZoneId>>,
    classes: u8,
    /// Whether one stream is for [`Streams::kept_class`] alone.
    keeps_apart: bool,
}

impl Streams {
    pub fn new(streams: u8, classes: u8) -> Streams {
        Streams { open: vec![None; streams.into()], classes, keeps_apart: false }
    }

    /// The class of data that only snapshots hold. It follows the policy's classes.
    pub fn kept_class(&self) -> Class {
        Class(self.classes)
    }

    /// Gives that class a stream of its own if there are enough, or takes it back. The zone that the
    /// stream has open stays with it.
    pub fn keep_apart(&mut self, apart: bool) {
        self.keeps_apart = apart && self.open.len() >= FEWEST_TO_KEEP_APART;
    }

    fn stream(&self, class: Class) -> usize {
        let (streams, is_kept) = (self.open.len() as u8, class >= self.kept_class());
        let stream = match (self.keeps_apart, streams > self.classes) {
            (true, true) if is_kept => self.classes,
            // No stream is spare, so the first two classes share one. Most others keep theirs.
            (true, false) if is_kept => 0,
            (true, false) => 1 + class.stream(self.classes, streams - 1),
            _ => class.stream(self.classes, streams),
        };
        stream.into()
    }

    pub fn zone(&self, class: Class) -> Option<ZoneId> {
        self.open[self.stream(class)]
    }

    pub fn zones(&self) -> impl Iterator<Item = ZoneId> {
        self.open.iter().flatten().copied()
    }

    /// The open zone whose class is most like `class`.
    pub fn nearest(&self, class: Class) -> Option<ZoneId> {
        let wanted = self.stream(class);
        let open =
            self.open.iter().enumerate().filter_map(|(stream, zone)| Some((stream, (*zone)?)));
        open.min_by_key(|(stream, _)| stream.abs_diff(wanted)).map(|(_, zone)| zone)
    }

    /// The class that a zone of this class's stream is known by: the lowest that shares it.
    pub fn label(&self, class: Class) -> Class {
        (0..class.0).map(Class).find(|&c| self.stream(c) == self.stream(class)).unwrap_or(class)
    }

    /// Gives an open zone to its class's stream or, since another policy may have opened it, to
    /// any that has none. Returns false if every stream has a zone.
    #[must_use]
    pub fn attach(&mut self, class: Class, zone: ZoneId) -> bool {
        let mut candidates = std::iter::once(self.stream(class)).chain(0..self.open.len());
        let vacant = candidates.find(|&stream| self.open[stream].is_none());
        vacant.inspect(|&stream| self.open[stream] = Some(zone)).is_some()
    }

    /// Gives a class whose stream has no zone the zone of another, unless classes share streams.
    pub fn hand_over(&mut self, from: Class, to: Class) -> Option<ZoneId> {
        let is_live = to < self.kept_class();
        let (from, to) = (self.stream(from), self.stream(to));
        if is_live && self.open.len() >= self.classes.into() {
            self.open.swap(from, to);
        }
        self.open[to]
    }

    pub fn detach(&mut self, zone: ZoneId) {
        self.open.iter_mut().filter(|open| **open == Some(zone)).for_each(|open| *open = None);
    }
}
