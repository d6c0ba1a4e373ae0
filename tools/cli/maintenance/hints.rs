//! The write-life hints that ZenFS's backup leaves beside the files: on each line a path, a tab and
//! a number from 0 (not set) to 5 (longest), which are also Linux's `RWH_WRITE_LIFE_*`.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use zonal::FileKind;

use super::host::Directory;
use super::source::Node;

const FILE_NAME: &str = "write_lifetime_hints.dat";
const LONGEST: u8 = 5;
/// A larger file is something else by the same name.
const MAX_BYTES: u64 = 256 << 20;

/// Paths and their hints, by file name.
#[derive(Default)]
pub struct Hints(HashMap<OsString, Vec<(PathBuf, u8)>>);

impl Hints {
    /// Reads the hints at the top of a tree. Their file is taken out of the tree, unless it holds
    /// anything else as well.
    pub fn take(top: &Directory, tree: &mut Node, shown: &Path) -> Result<Hints> {
        let is_hints = |node: &Node| {
            node.name == FILE_NAME && node.kind == FileKind::File && node.size <= MAX_BYTES
        };
        let Some(index) = tree.children.iter().position(is_hints) else {
            return Ok(Hints::default());
        };
        let mut text = Vec::new();
        top.read(OsStr::new(FILE_NAME))?.take(MAX_BYTES).read_to_end(&mut text)?;
        let (hints, strange) = Hints::parse(&text);
        let note = if strange == 0 {
            tree.children.remove(index);
            "taken as hints and not copied; --no-hints copies it".into()
        } else {
            format!("copied as a file, since {strange} of its lines are not hints")
        };
        super::warn(&shown.join(FILE_NAME), note);
        Ok(hints)
    }

    /// Also returns how many lines are not hints.
    fn parse(text: &[u8]) -> (Hints, usize) {
        let (mut hints, mut strange) = (Hints::default(), 0);
        for line in text.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
            let parsed = line.iter().rposition(|&byte| byte == b'\t').and_then(|tab| {
                let path = Path::new(OsStr::from_bytes(&line[..tab]));
                let hint = str::from_utf8(&line[tab..]).ok()?.trim().parse().ok();
                Some((path.file_name()?, path, hint.filter(|&hint| hint <= LONGEST)?))
            });
            match parsed {
                Some((name, path, hint)) => {
                    hints.0.entry(name.into()).or_default().push((path.into(), hint))
                }
                None => strange += 1,
            }
        }
        (hints, strange)
    }

    /// The hint for a path within the tree. ZenFS names files from its own root even when it backs
    /// up only one directory, so the shortest of its paths that ends like this one counts.
    pub fn of(&self, path: &Path) -> Option<u8> {
        let alike = self.0.get(path.file_name()?)?.iter().filter(|(full, _)| full.ends_with(path));
        alike
            .min_by_key(|(full, _)| full.iter().count())
            .map(|&(_, hint)| hint)
            .filter(|&hint| hint > 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hint_is_found_wherever_in_zenfs_the_backup_began() {
        let text = b"/db/1.sst\t3\nold/db/1.sst\t5\ndb/a\tb.log\t2\r\nCURRENT\t0\nx\t6\nno tab\n";
        let (hints, strange) = Hints::parse(text);
        let paths = ["1.sst", "db/1.sst", "old/db/1.sst", "a\tb.log", "b/1.sst", "CURRENT", "x"];
        let expected = [Some(3), Some(3), Some(5), Some(2), None, None, None];
        assert_eq!((paths.map(|path| hints.of(Path::new(path))), strange), (expected, 2));
    }
}
