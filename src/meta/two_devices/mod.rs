//! What it takes to keep a fast device and a hard disk together as one volume. The rest of `meta`
//! calls this for every volume, and with one device each call does nothing.

mod anchors;
mod identity;
mod members;
mod paths;
mod sizes;
mod stale;

pub(super) use self::anchors::{OtherAnchors, check_is_first};
pub(crate) use self::identity::{describe_role, of_disk};
pub(super) use self::members::SecondMember;
pub(crate) use self::members::open_for_salvage;
pub(crate) use self::paths::{is_same_device, paths_to_record};
pub(crate) use self::sizes::check_sizes;
pub(super) use self::stale::find_stale;
