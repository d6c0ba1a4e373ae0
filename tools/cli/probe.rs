//! `zonal probe`: a volume's identity for udev, since blkid does not know the format.

use std::path::PathBuf;

use anyhow::{Context, Result};
use zonal::cli::output;
use zonal::device::Medium;
use zonal::meta::identify::identify;

#[derive(clap::Args)]
pub struct Args {
    /// A block device, mounted or not, or an image file
    device: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    let read = || identify(&Medium::open_to_identify(&args.device)?);
    let superblock = read().with_context(|| args.device.display().to_string())?.superblock;
    // A hard disk goes by its own UUID and no label, so that the volume's lead to the fast device.
    let (uuid, is_disk) = (uuid::Uuid::from_bytes(superblock.own().uuid), superblock.member != 0);
    let usage = if is_disk { "other" } else { "filesystem" };
    output::line(format!("ID_FS_TYPE=zonal\nID_FS_USAGE={usage}"))?;
    output::line(format!("ID_FS_UUID={uuid}\nID_FS_UUID_ENC={uuid}"))?;
    let label = &superblock.label[..];
    // A link could not have these names.
    if !is_disk && !matches!(label, b"" | b"." | b"..") {
        output::line(format!("ID_FS_LABEL={}", encode(label, |_| "_".into())))?;
        output::line(format!(
            "ID_FS_LABEL_ENC={}",
            encode(label, |byte| format!("\\x{byte:02x}"))
        ))?;
    }
    Ok(())
}

/// Keeps what blkid keeps, so that mount(8) arrives at the same name under `/dev/disk/by-label`.
/// Characters that would drive a terminal are the exception.
fn encode(label: &[u8], replace: impl Fn(u8) -> String) -> String {
    let mut text = String::new();
    for chunk in label.utf8_chunks() {
        for c in chunk.valid().chars() {
            let alone = c.to_string();
            let printable = !c.is_ascii() && output::printable(&alone) == alone;
            if printable || c.is_ascii_alphanumeric() || "#+-.:=@_".contains(c) {
                text.push(c);
            } else {
                text.extend(alone.bytes().map(&replace));
            }
        }
        text.extend(chunk.invalid().iter().map(|&byte| replace(byte)));
    }
    text
}
