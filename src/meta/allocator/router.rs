//! Chooses the route of each write. The default methods describe a volume with one device.

use std::ops::Range;

use super::room::Room;
use super::route::Route;
use crate::device::Tier;
use crate::policy::Stamp;
use crate::policy::placement::{Placed, Run, Stored};
use crate::units::ZoneId;
use crate::zones::budget::Budget;
use crate::zones::table::ZoneTable;

/// Work that keeps free zones on each device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Upkeep {
    /// Free the zones that are dead.
    Release,
    /// Empty one of this device's zones.
    Empty(Tier),
}

pub trait Router: Send {
    /// How many streams each route has, in order.
    fn streams(&self, budget: &Budget) -> Vec<u8> {
        vec![budget.streams]
    }

    /// The routes whose streams may append to a zone.
    fn routes_to(&self, _zones: &ZoneTable, _zone: ZoneId) -> Range<Route> {
        Route::MAIN..Route(1)
    }

    /// The route for a user's write, as it arrives.
    fn user_route(&mut self, _run: &Run, _replaced: Option<Stored>, _placed: &Placed) -> Route {
        Route::MAIN
    }

    /// The route for data that GC moves out of zone `from`.
    fn gc_route(&self, _room: &Room<'_>, _from: ZoneId, _stamp: Stamp, _placed: &Placed) -> Route {
        Route::MAIN
    }

    /// Confirms or changes a route at the moment when `blocks` blocks are appended.
    fn confirm_route(&self, _room: &Room<'_>, route: Route, _blocks: u64) -> Route {
        route
    }

    /// The route to take instead, if this one needs a new zone and its device is full.
    fn overflow_route(&self, _room: &Room<'_>, route: Route) -> Route {
        route
    }

    /// The route that takes padding, if there is one and it has room.
    fn padding_route(&self, _room: &Room<'_>) -> Option<Route> {
        None
    }

    /// The free zone that a route should open next.
    fn free_zone(&self, zones: &ZoneTable, _route: Route) -> Option<ZoneId> {
        zones.next_free()
    }

    /// How many zones of the next checkpoint may be taken from the journal's device.
    fn checkpoint_zones_by_journal(&self, _room: &Room<'_>) -> u64 {
        u64::MAX
    }

    /// The free zone that a checkpoint takes once it has that many.
    fn overflow_zone_for_checkpoint(&self, zones: &ZoneTable) -> Option<ZoneId> {
        zones.next_free_for_metadata()
    }

    /// Whether a new checkpoint would be in a better place than the anchored one.
    fn checkpoint_is_misplaced(&self, _room: &Room<'_>) -> bool {
        false
    }

    /// Each transaction asks this, so it must not go through all zones.
    fn upkeep(&self, _room: &Room<'_>) -> Option<Upkeep> {
        None
    }

    /// Called when an fsync has ended.
    fn synced(&mut self) {}
}

pub struct OneDevice;

impl Router for OneDevice {}
