//! The volumes of a trace, numbered in the order in which they appear.

use rustc_hash::FxHashMap;

use super::fields;

/// The name of the volume that a user gave to `--volume`, which may be blkparse's `8,16`.
pub fn given_name(given: &str) -> String {
    let device = given.split_once(',').filter(|_| !given.contains('/'));
    let (host, volume) = device.unwrap_or(("", given));
    volume_name(host, volume)
}

/// MSR's volumes are known as HOST_DISK, and blkparse's as MAJOR_MINOR. Letter case counts only
/// in a path, and `07` is `7`.
fn volume_name(host: &str, volume: &str) -> String {
    let volume = match fields::as_whole(volume) {
        Some(number) => number.to_string(),
        _ if volume.contains('/') => volume.to_owned(),
        _ => volume.to_lowercase(),
    };
    if host.is_empty() { volume } else { format!("{}_{volume}", host.to_lowercase()) }
}

#[derive(Default)]
pub struct Volumes {
    pub names: Vec<String>,
    by_name: FxHashMap<String, u32>,
    /// By host and volume as lines spell them, so that a line costs no allocation.
    by_spelling: FxHashMap<String, u32>,
    spelling: String,
}

impl Volumes {
    pub fn index(&mut self, host: &str, volume: &str) -> u32 {
        self.spelling.clear();
        self.spelling.extend([host, "\n", volume]);
        if let Some(&index) = self.by_spelling.get(&self.spelling) {
            return index;
        }
        let index = *self.by_name.entry(volume_name(host, volume)).or_insert_with_key(|name| {
            self.names.push(name.clone());
            self.names.len() as u32 - 1
        });
        self.by_spelling.insert(self.spelling.clone(), index);
        index
    }
}
