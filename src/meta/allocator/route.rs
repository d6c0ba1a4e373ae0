//! The way that a write takes to a device.

/// A set of streams. Later routes are slower.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route(pub(super) usize);

impl Route {
    /// The route that every volume has.
    pub const MAIN: Route = Route(0);
}
