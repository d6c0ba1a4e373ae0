//! The time of each command that protects or changes a volume. `zonal` must be on the path.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::sizes::populate;
use crate::{GIB, format, open, timed};

/// Runs `zonal` in a folder, and returns the seconds that it took.
fn zonal(folder: &Path, arguments: &str) -> Result<f64> {
    let mut command = Command::new("timeout");
    command.current_dir(folder).args(["600", "zonal"]).args(arguments.split(' '));
    let (output, seconds) = timed(|| Ok(command.output()?))?;
    ensure!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(seconds)
}

pub fn with_files(folder: &Path, count: u64) -> Result<()> {
    let (image, mount) = (folder.join("image"), folder.join("mount"));
    format(&image, 8 * GIB)?;
    populate(&open(&image)?, count)?;
    fs::create_dir_all(&mount)?;
    let time = |arguments: &str| {
        println!("{count} files: {arguments}: {:.0} ms", zonal(folder, arguments)? * 1e3);
        anyhow::Ok(())
    };
    let rewrite_a_thousand_files = || {
        let last = fs::read_dir(mount.join(format!("directory-{}", count - 1000)))?;
        last.into_iter().try_for_each(|entry| fs::write(entry?.path(), [2; 100]))
    };
    let while_mounted = |steps: &dyn Fn() -> Result<()>| {
        time("mount image mount")?;
        steps().and(zonal(folder, "umount mount").map(drop))
    };
    while_mounted(&|| {
        for name in ["first", "second"] {
            time(&format!("snapshot create mount {name}"))?;
            rewrite_a_thousand_files()?;
        }
        time("snapshot list mount")?;
        time(&format!("backup mount copy-{count} --from directory-{}", count - 1000))?;
        time("snapshot delete mount first")?;
        time("grow mount --size 16G")?;
        time("tune mount --reserve 10")
    })?;
    time("snapshot rollback image second")?;
    while_mounted(&|| time("snapshot delete mount second"))
}
