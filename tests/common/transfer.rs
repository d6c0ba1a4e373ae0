//! The changes between two snapshots, held in memory, to be received by a volume and the model.

use std::sync::Arc;

use zonal::Volume;
use zonal::volume::{Change, Pause, SnapshotIdentity};

use super::model::Nodes;

pub struct Transfer {
    pub snapshot: SnapshotIdentity,
    pub parent: Option<[u8; 16]>,
    /// Each with its bytes, if it is data.
    pub changes: Vec<(Change, Vec<u8>)>,
    /// What the model has in the snapshot.
    pub files: Arc<Nodes>,
}

impl std::fmt::Debug for Transfer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.changes.iter().map(|(change, _)| change)).finish()
    }
}

impl Transfer {
    pub fn of(volume: &Volume, since: Option<&str>, name: &str, files: Arc<Nodes>) -> Transfer {
        let root = volume.snapshot_root(name).unwrap();
        let since = since.map(|name| volume.snapshot_root(name).unwrap());
        let (mut changes, mut file) = (Vec::new(), root);
        let visited = volume.for_each_change(since, root, |change| {
            let mut bytes = Vec::new();
            match &change {
                Change::Inode(record) => file = record.ino.in_snapshot(root.snapshot().unwrap()),
                Change::Data(blocks) => {
                    bytes.resize((blocks.end - blocks.start) as usize * 4096, 0);
                    let length = volume.read(file, blocks.start * 4096, &mut bytes)?;
                    bytes.truncate(length);
                }
                _ => {}
            }
            changes.push((change, bytes));
            Ok(())
        });
        visited.unwrap();
        let identity = |root| volume.snapshot_identity(root).unwrap();
        let parent = since.map(|root| identity(root).uuid);
        Transfer { snapshot: identity(root), parent, changes, files }
    }

    pub fn receive(&self, volume: &Volume) -> zonal::Result<()> {
        self.receive_pausing(volume, &|adopt| adopt())
    }

    /// The same, with the files replaced within `pause`.
    pub fn receive_pausing(&self, volume: &Volume, pause: Pause<'_>) -> zonal::Result<()> {
        let mut incoming = volume.begin_receive(&self.snapshot, self.parent)?;
        let staged = self.changes.iter().try_for_each(|(change, bytes)| match change {
            Change::Data(blocks) => volume.receive_data(&mut incoming, blocks.start, bytes),
            _ => volume.receive_change(&mut incoming, change.clone()),
        });
        match staged {
            Ok(()) => volume.adopt_received(incoming, pause).map(drop),
            Err(error) => volume.abandon_receive(incoming).and(Err(error)),
        }
    }
}
