//! Answers the requests of one command.

use std::sync::Arc;

use super::browse;
use super::host::Host;
use super::message::encode;
use super::replication::Transfer;
use super::request::Request;
use super::snapshots::{self, Moment};
use crate::error::Result;
use crate::units::Ino;
use crate::volume::{Reshape, Reshaped, Status};

const EXTENTS_PER_ANSWER: usize = 4096;

/// It is dropped when the command ends, in whatever way.
pub struct Session {
    host: Arc<dyn Host>,
    moment: Option<Moment>,
    transfer: Transfer,
}

impl Session {
    pub fn new(host: Arc<dyn Host>) -> Session {
        Session { moment: None, transfer: Transfer::new(host.clone()), host }
    }

    /// Whether dropping it has something to undo, which may take long.
    pub fn has_work_left(&self) -> bool {
        self.moment.is_some() || self.transfer.is_under_way()
    }

    /// Answers a request that came with `data`, and was made on the file `ino`.
    pub fn answer(&mut self, request: Request, data: &[u8], ino: Ino) -> Result<Vec<u8>> {
        let (host, volume) = (&*self.host, self.host.volume());
        match request {
            Request::Status => encode(&Status { pid: host.pid(), ..volume.durable_status() }),
            Request::Scrub(cursor) => encode(&volume.scrub_step(cursor)),
            Request::Zones => encode(&volume.zones()),
            Request::Compact(goal) => encode(&volume.compact(goal)?),
            Request::Holders(zone) => encode(&volume.holders(zone)),
            Request::Cohorts => encode(&volume.cohorts()),
            Request::Activity => encode(&host.activity()),
            Request::Extents => encode(&volume.extents(ino)?),
            Request::ExtentsFrom(offset) => {
                encode(&volume.extents_from(ino, offset, EXTENTS_PER_ANSWER)?)
            }
            Request::Options => encode(&host.mount_options()?),
            Request::SetSync(sync) => encode(&host.set_sync(sync)?),
            Request::Snapshots => encode(&snapshots::list(volume)?),
            Request::CreateSnapshot(name) => {
                encode(&snapshots::create(host, Some(&name))?.set_feature)
            }
            Request::DeleteSnapshot(name) => {
                encode(&snapshots::delete(host, snapshots::root(volume, &name)?)?)
            }
            Request::SnapshotRoot(name) => encode(&snapshots::root(volume, &name)?),
            Request::KeepMoment => {
                encode(&self.moment.insert(Moment::take(self.host.clone())?).root)
            }
            Request::ReleaseMoment => encode(&drop(self.moment.take())),
            Request::Browse => browse::answer(volume, data),
            Request::Replicate(step) => self.transfer.answer(&step, data),
            Request::Grow(growth) => {
                encode(&volume.grow_in_use(growth).inspect(|_| host.space_changed())?)
            }
            Request::Tune { has_label, reserve_percent } => {
                let label = has_label.then(|| data.to_vec());
                encode(&tune(host, &Reshape { label, reserve_percent, ..Reshape::default() })?)
            }
        }
    }
}

/// A higher reserve takes free space, which cached writes may have counted on.
fn tune(host: &dyn Host, change: &Reshape) -> Result<Reshaped> {
    let tune = || host.volume().reshape_in_use(change);
    if change.reserve_percent.is_none() {
        return tune();
    }
    let mut tuned = None;
    host.drained(&mut || tune().map(|done| tuned = Some(done)))?;
    Ok(tuned.expect("the work has succeeded"))
}
