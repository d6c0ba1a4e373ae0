//! `zonal ls`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;
use zonal::cli::output::{self, printable};
use zonal::format::op::Timestamp;
use zonal::{Attr, FileKind, Volume};

#[derive(clap::Args)]
pub struct Args {
    /// A device that is not mounted
    device: PathBuf,
    /// A directory or file in the volume
    #[arg(default_value = "/")]
    path: PathBuf,
    /// List subdirectories too
    #[arg(short = 'R', long)]
    recursive: bool,
    /// The volume's hard disk, if it is not where it was last seen
    #[arg(long, value_name = "DEVICE")]
    hdd: Option<PathBuf>,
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
    super::refuse_mounted(&args.device, |mount| format!("run `ls -l {mount}`"))?;
    let (volume, damaged) = super::open_to_read(&args.device, args.hdd.as_deref())?;
    let top = super::resolve(&volume, &args.path)?;
    let (mut rows, mut to_list) = (Vec::new(), Vec::new());
    let children = |path: &Path, attr: Attr| -> Result<Vec<_>> {
        let entries = super::entries(&volume, attr.ino)?.into_iter().rev();
        Ok(entries.map(|entry| (path.join(OsStr::from_bytes(&entry.name)), entry.attr)).collect())
    };
    match top.kind {
        FileKind::Directory => to_list.extend(children(Path::new(""), top)?),
        _ => to_list.push((args.path.clone(), top)),
    }
    while let Some((path, attr)) = to_list.pop() {
        rows.push(row(&volume, &path, &attr)?);
        if args.recursive && attr.kind == FileKind::Directory {
            to_list.extend(children(&path, attr)?);
        }
    }
    if args.json { output::json(&rows) } else { print(&rows) }?;
    Ok(ExitCode::from(if damaged { super::DAMAGED } else { 0 }))
}

fn row(volume: &Volume, path: &Path, attr: &Attr) -> Result<Row> {
    let (kind, letter) = match attr.kind {
        FileKind::File => ("file", '-'),
        FileKind::Directory => ("directory", 'd'),
        FileKind::Symlink => ("symlink", 'l'),
        FileKind::Fifo => ("fifo", 'p'),
        FileKind::Socket => ("socket", 's'),
        FileKind::CharDevice => ("char-device", 'c'),
        FileKind::BlockDevice => ("block-device", 'b'),
    };
    let target = (attr.kind == FileKind::Symlink).then(|| volume.read_link(attr.ino));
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

fn print(rows: &[Row]) -> Result<()> {
    let width =
        |number: fn(&Row) -> u64| rows.iter().map(number).max().unwrap_or(0).to_string().len();
    let (links, size) = (width(|row| row.links.into()), width(|row| row.size));
    let (uid, gid) = (width(|row| row.uid.into()), width(|row| row.gid.into()));
    rows.iter().try_for_each(|row| {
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
    })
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

fn local_time(seconds: i64) -> String {
    let mut time = std::mem::MaybeUninit::uninit();
    // SAFETY: localtime_r fills in the structure and returns a pointer to it, or returns null.
    match unsafe { libc::localtime_r(&(seconds as _), time.as_mut_ptr()).as_ref() } {
        Some(&libc::tm { tm_year, tm_mon, tm_mday, tm_hour, tm_min, .. }) => {
            let (year, month) = (i64::from(tm_year) + 1900, tm_mon + 1);
            format!("{year:04}-{month:02}-{tm_mday:02} {tm_hour:02}:{tm_min:02}")
        }
        None => format!("@{seconds}"),
    }
}
