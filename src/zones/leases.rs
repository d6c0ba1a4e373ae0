//! The part of the zone table that reads use without the store's lock.
//!
//! A read takes a [`Lease`] on a zone while a file still maps blocks in it. The zone is then not
//! freed until the lease is dropped, even if all its blocks die.

use std::sync::Arc;

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::format::op::Owner;
use crate::format::summary::ZoneLayout;
use crate::units::ZoneId;

/// Where the owners and checksums of a zone's blocks are.
#[derive(Default)]
pub(super) enum OwnerSource {
    #[default]
    None,
    Memory(Arc<Vec<Owner>>),
    /// In the summary that has this salt.
    Summary(u64),
}

/// Keeps a zone from being reset while a read is in flight.
pub struct Lease(Arc<RwLock<OwnerSource>>);

impl Lease {
    pub(super) fn source(&self) -> RwLockReadGuard<'_, OwnerSource> {
        self.0.read()
    }
}

/// Clones share their zones.
#[derive(Clone)]
pub struct Leases {
    pub(super) layout: ZoneLayout,
    zones: Arc<boxcar::Vec<Arc<RwLock<OwnerSource>>>>,
}

impl Leases {
    pub(super) fn new(layout: ZoneLayout) -> Leases {
        Leases { layout, zones: Arc::default() }
    }

    pub(super) fn add_zone(&self) {
        self.zones.push(Arc::default());
    }

    pub(super) fn take(&self, zone: ZoneId) -> Lease {
        Lease(self.zones[zone.index()].clone())
    }

    pub(super) fn is_leased(&self, zone: ZoneId) -> bool {
        Arc::strong_count(&self.zones[zone.index()]) > 1
    }

    pub(super) fn source_mut(&self, zone: ZoneId) -> RwLockWriteGuard<'_, OwnerSource> {
        self.zones[zone.index()].write()
    }
}
