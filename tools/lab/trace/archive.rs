//! The files of a tar archive, which is how most public traces are published.

use std::io::{self, Read};

use anyhow::{Context, Result, bail, ensure};

use super::fields::{is_any, quote};
use super::reader::Reader;
use super::request::NotATrace;
use super::source::{self, Lines};

const DAMAGED: &str = "cannot read the archive; it may be damaged or cut short";
const DOCUMENT_NAMES: &[&str] = &["readme", "license", "licence", "copying", "disclaimer"];
const DOCUMENT_ENDINGS: &[&str] = &["md", "pdf", "html", "json"];

/// Whether a file that starts with these bytes is a tar archive.
pub fn is_archive(start: &[u8]) -> bool {
    matches!(start.get(257..263), Some(b"ustar\0" | b"ustar "))
}

/// Reads the traces of an archive in the order in which they are stored, or only `member`.
pub fn read(input: impl Read, member: Option<&str>, reader: &mut Reader<'_>) -> Result<()> {
    let mut archive = tar::Archive::new(input);
    // This reads to the end, where a compressed file's checksum is, and through joined archives.
    archive.set_ignore_zeros(true);
    let (mut names, mut traces) = (Vec::new(), 0);
    for entry in archive.entries().context(DAMAGED)? {
        let entry = entry.context(DAMAGED)?;
        let kind = entry.header().entry_type();
        if kind.is_dir() || kind.is_pax_global_extensions() {
            continue;
        }
        let path = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        let name = format!("{path:?}");
        let outcome = match member {
            Some(member) if !is_named(&path, member) => {
                Err(NotATrace(format!("--member is {}", quote(member))).into())
            }
            None if is_document(&path) => Err(NotATrace("it is a document".into()).into()),
            _ if kind.is_symlink() || kind.is_hard_link() => {
                Err(NotATrace("it is a link".into()).into())
            }
            _ => read_member(entry, &name, reader),
        };
        match outcome {
            Ok(()) => traces += 1,
            Err(why) if why.is::<NotATrace>() && !member.is_some_and(|m| is_named(&path, m)) => {
                reader.note(format!("left out {name}: {why}"));
            }
            Err(error) => return Err(error.context(name)),
        }
        names.push(name);
    }
    names.truncate(8);
    let some = if names.is_empty() { "none".into() } else { names.join(", ") };
    if let (Some(member), 0) = (member, traces) {
        bail!("it has no file {member:?}; give --member one of its files, such as {some}");
    }
    ensure!(
        traces > 0,
        "none of its files ({some}) is a trace in a known format; name one with --member to see why"
    );
    Ok(())
}

fn read_member(entry: impl Read, name: &str, reader: &mut Reader<'_>) -> Result<()> {
    let open =
        || -> io::Result<_> { source::peek(source::decode(source::decompress(Box::new(entry))?)?) };
    let (start, text) = open().context("cannot read it")?;
    ensure!(!start.contains(&0), NotATrace("it is binary data".into()));
    reader.read(Lines::new(Box::new(text)), Some(name))
}

/// A file is named by its path in the archive, or by the end of that path.
fn is_named(path: &str, member: &str) -> bool {
    std::path::Path::new(path).ends_with(member)
}

/// A document may quote rows of the trace, so its content cannot tell.
fn is_document(path: &str) -> bool {
    let mut parts = path.rsplit('/').next().unwrap_or(path).split('.');
    parts.next().is_some_and(|stem| is_any(stem, DOCUMENT_NAMES))
        || parts.next_back().is_some_and(|ending| is_any(ending, DOCUMENT_ENDINGS))
}
