//! What finishing zones costs under a load like RocksDB's: a log, and tables in four levels with
//! RocksDB's hints, of which the deeper are replaced less often.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use zonal::Ino;

use crate::rig::{DATA, MIB, Rig, create, fill};

const TABLE_MIB: u64 = 2;
const RECORD_BYTES: u64 = 8 << 10;
/// Each level's hint and number of tables. A flush replaces one table in each.
const LEVELS: [(u8, u64); 4] = [(3, 4), (3, 16), (4, 64), (5, 200)];

pub fn finishes() -> Result<()> {
    for synced in [false, true] {
        let rig = Rig::new(14)?;
        let (volume, mut rng) = (rig.volume(), fastrand::Rng::with_seed(1));
        let replace = |name: &str, hint| -> Result<Ino> {
            if volume.lookup(Ino::ROOT, name.as_bytes()).is_ok() {
                volume.unlink(Ino::ROOT, name.as_bytes())?;
            }
            let file = create(volume, name)?;
            volume.set_hint(file, hint)?;
            Ok(file)
        };
        for _ in 0..if synced { 60 } else { 300 } {
            let log = replace("000001.log", 2)?;
            for offset in (0..TABLE_MIB * MIB).step_by(RECORD_BYTES as usize) {
                volume.write(log, offset, &DATA[..RECORD_BYTES as usize])?;
                if synced {
                    volume.sync()?;
                }
            }
            for (level, (hint, tables)) in LEVELS.into_iter().enumerate() {
                let name = format!("{level}{:05}.sst", rng.u64(..tables));
                fill(volume, replace(&name, hint)?, TABLE_MIB)?;
                volume.sync()?;
            }
        }
        volume.close()?;
        let finished = rig.drive.finish_bytes.load(Relaxed) as f64;
        let written = rig.drive.written_bytes.load(Relaxed) as f64;
        println!(
            "finishes: log {}: {:.2}% of the {:.0} MiB written",
            if synced { "synced" } else { "not synced" },
            100.0 * finished / written,
            written / MIB as f64
        );
    }
    Ok(())
}
