//! What a repair did, for its report.

use crate::check::DamagedFile;

#[derive(Default)]
pub struct Outcome {
    pub notes: Vec<String>,
    pub damaged_files: Vec<DamagedFile>,
    /// Whether anything was given up, or may have been.
    pub lossy: bool,
}

impl Outcome {
    /// Notes that something was given up.
    pub fn loss(&mut self, note: String) {
        self.lossy = true;
        self.notes.push(note);
    }
}
