//! A file in which each block's bytes follow from its number and version, so that any read of it
//! can be judged.

use zonal::units::{BlockAddr, ZoneId};
use zonal::{Error, Ino, Volume};

use crate::common::{noise, sim};

#[derive(Clone)]
pub struct Ledger {
    pub ino: Ino,
    versions: Vec<u64>,
}

impl Ledger {
    pub fn new(volume: &Volume, name: &str, blocks: u64) -> Ledger {
        let mut ledger = Ledger { ino: sim::new_file(volume, name), versions: Vec::new() };
        (0..blocks).for_each(|block| ledger.write(volume, block).unwrap());
        ledger
    }

    /// A file that takes all the space there is.
    pub fn filling(volume: &Volume, name: &str) -> Ledger {
        let mut ledger = Ledger::new(volume, name, volume.space().available_bytes / 4096);
        while ledger.write(volume, ledger.blocks()).is_ok() {}
        assert_eq!(volume.space().available_bytes, 0);
        ledger
    }

    pub fn blocks(&self) -> u64 {
        self.versions.len() as u64
    }

    fn bytes(&self, block: u64, version: u64) -> Vec<u8> {
        noise(self.ino.0 << 48 | block << 24 | version, 4096)
    }

    /// Overwrites a block, or appends the next.
    pub fn write(&mut self, volume: &Volume, block: u64) -> zonal::Result<()> {
        let version = self.versions.get(block as usize).map_or(0, |version| version + 1);
        volume.write(self.ino, block * 4096, &self.bytes(block, version))?;
        self.versions.resize(self.versions.len().max(block as usize + 1), 0);
        self.versions[block as usize] = version;
        Ok(())
    }

    /// Overwrites blocks at random, none of them among those `spared`, and syncs now and then.
    pub fn churn(
        &mut self,
        volume: &Volume,
        (seed, writes): (u64, u64),
        spared: &[u64],
    ) -> zonal::Result<()> {
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..writes {
            let block = rng.u64(..self.blocks());
            if !spared.contains(&block) {
                self.write(volume, block)?;
            }
            if rng.u8(..32) == 0 {
                volume.sync()?;
            }
        }
        Ok(())
    }

    /// The blocks that read as damaged. All others must be up to date.
    #[track_caller]
    pub fn lost(&self, volume: &Volume) -> Vec<u64> {
        self.clone().roll_back(volume, self)
    }

    /// Adopts the version that the volume has of each block, which must be no older than in
    /// `oldest`, and returns the blocks that read as damaged.
    #[track_caller]
    pub fn roll_back(&mut self, volume: &Volume, oldest: &Ledger) -> Vec<u64> {
        let (mut found, mut lost) = ([0; 4096], Vec::new());
        for block in 0..self.blocks() {
            let index = block as usize;
            match volume.read(self.ino, block * 4096, &mut found) {
                Ok(4096) => {
                    let mut allowed = (oldest.versions[index]..=self.versions[index]).rev();
                    let version = allowed.find(|&version| self.bytes(block, version) == found);
                    assert!(version.is_some(), "block {block} has wrong bytes");
                    self.versions[index] = version.unwrap();
                }
                Err(Error::Damaged(_)) => lost.push(block),
                other => panic!("reading block {block} gave {other:?}"),
            }
        }
        lost
    }

    /// Where each block lies.
    pub fn addresses(&self, volume: &Volume) -> Vec<BlockAddr> {
        let blocks = |extent: zonal::volume::ExtentInfo| {
            let first =
                ZoneId(extent.zone.unwrap()).at((extent.zone_offset.unwrap() / 4096) as u32);
            (0..extent.length / 4096).map(move |index| first.plus(index as u32))
        };
        volume.extents(self.ino).unwrap().into_iter().flat_map(blocks).collect()
    }

    /// The blocks at the addresses that are `chosen`.
    pub fn blocks_at(&self, volume: &Volume, chosen: impl Fn(BlockAddr) -> bool) -> Vec<u64> {
        let numbered = (0..).zip(self.addresses(volume));
        numbered.filter(|&(_, at)| chosen(at)).map(|(block, _)| block).collect()
    }
}
