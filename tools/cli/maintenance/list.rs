//! `zonal ls`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use serde::Serialize;
use zonal::cli::output::{self, printable};
use zonal::control::Browser;
use zonal::format::op::Timestamp;
use zonal::{Attr, DirEntry, FileKind};

use super::reading::{self, Reading};
use crate::local_time::local_time;

#[derive(clap::Args)]
pub struct Args {
    /// A device that is not in use. For a snapshot, any device or mount point
    target: PathBuf,
    /// A directory or file in the volume
    #[arg(default_value = "/")]
    path: PathBuf,
    /// List subdirectories too
    #[arg(short = 'R', long)]
    recursive: bool,
    #[command(flatten)]
    tree: reading::Args,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Bytes of a name that are not UTF-8 are written as `\xNN`.
#[derive(Serialize)]
struct Row {
    name: String,
    #[serde(rename = "type")]
    kind: &'static str,
    mode: String,
    inode: u64,
    links: u32,
    uid: u32,
    gid: u32,
    size: u64,
    allocated_bytes: u64,
    /// Seconds since 1970.
    mtime: i64,
    target: Option<String>,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let reading = Reading::open(&args.target, &args.tree)?;
    let refuse =
        || bail!("it is in use; list a snapshot with --snapshot, or run `ls -l` on a mount");
    let top = reading.find(&args.path, &args.tree, refuse);
    let top = top.with_context(|| args.target.display().to_string())?;
    reading.browse(|files| list(files, args, top))?;
    Ok(ExitCode::from(if reading.is_damaged { super::DAMAGED } else { 0 }))
}

fn list(files: Browser<'_>, args: &Args, top: Attr) -> Result<()> {
    let walk = |visit: Visit<'_>| walk(files, args, top, visit);
    if args.json {
        let mut array = output::JsonArray::default();
        walk(&mut |path, attr| array.push(&row(files, path, attr)?))?;
        array.end()?;
    } else {
        // A first walk finds the columns' widths, so that no row has to be kept.
        let mut largest = [0; 4];
        walk(&mut |_, attr| {
            let numbers = [attr.nlink.into(), attr.uid.into(), attr.gid.into(), attr.size];
            largest = std::array::from_fn(|column| numbers[column].max(largest[column]));
            Ok(())
        })?;
        let widths = largest.map(|number| number.to_string().len());
        walk(&mut |path, attr| print(&row(files, path, attr)?, widths))?;
    }
    Ok(())
}

type Visit<'a> = &'a mut dyn FnMut(&Path, &Attr) -> Result<()>;

/// Visits what is to be listed, in order. It keeps one path, and the entries still to come in each
/// directory along it.
fn walk(files: Browser<'_>, args: &Args, top: Attr, visit: Visit<'_>) -> Result<()> {
    if top.kind != FileKind::Directory {
        return visit(&args.path, &top);
    }
    let (mut path, mut levels) = (PathBuf::new(), vec![files.entries(top.ino)?.into_iter()]);
    while let Some(level) = levels.last_mut() {
        if let Some(DirEntry { name, attr, .. }) = level.next() {
            path.push(OsStr::from_bytes(&name));
            visit(&path, &attr)?;
            if args.recursive && attr.kind == FileKind::Directory {
                levels.push(files.entries(attr.ino)?.into_iter());
                continue;
            }
        } else {
            levels.pop();
        }
        path.pop();
    }
    Ok(())
}

fn row(files: Browser<'_>, path: &Path, attr: &Attr) -> Result<Row> {
    let (kind, letter) = match attr.kind {
        FileKind::File => ("file", '-'),
        FileKind::Directory => ("directory", 'd'),
        FileKind::Symlink => ("symlink", 'l'),
        FileKind::Fifo => ("fifo", 'p'),
        FileKind::Socket => ("socket", 's'),
        FileKind::CharDevice => ("char-device", 'c'),
        FileKind::BlockDevice => ("block-device", 'b'),
    };
    let target = (attr.kind == FileKind::Symlink).then(|| files.read_link(attr.ino));
    Ok(Row {
        name: text(path.as_os_str().as_bytes()),
        kind,
        mode: format!("{letter}{}", permissions(attr.permissions)),
        inode: attr.ino.0,
        links: attr.nlink,
        uid: attr.uid,
        gid: attr.gid,
        size: attr.size,
        allocated_bytes: attr.allocated,
        mtime: Timestamp::from(attr.mtime).seconds,
        target: target.transpose()?.map(|target| text(&target)),
    })
}

fn print(row: &Row, [links, uid, gid, size]: [usize; 4]) -> Result<()> {
    let target = row.target.as_ref().map_or(String::new(), |target| format!(" -> {target}"));
    output::line(printable(&format!(
        "{} {:links$} {:uid$} {:gid$} {:size$} {} {}{target}",
        row.mode,
        row.links,
        row.uid,
        row.gid,
        row.size,
        local_time(row.mtime),
        row.name
    )))
}

fn text(bytes: &[u8]) -> String {
    let chunks = bytes.utf8_chunks();
    chunks.map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii())).collect()
}

/// Nine letters, as `ls -l` shows them.
fn permissions(mode: u32) -> String {
    let triple = |(shift, special, letters): (u32, u32, [char; 4])| {
        let has = |bit: u32| mode >> shift & bit != 0;
        let last = letters[usize::from(has(1)) + 2 * usize::from(mode & special != 0)];
        [if has(4) { 'r' } else { '-' }, if has(2) { 'w' } else { '-' }, last]
    };
    let (set_id, sticky) = (['-', 'x', 'S', 's'], ['-', 'x', 'T', 't']);
    [(6, 0o4000, set_id), (3, 0o2000, set_id), (0, 0o1000, sticky)]
        .into_iter()
        .flat_map(triple)
        .collect()
}
