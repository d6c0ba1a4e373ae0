//! The code for a hard disk stays in its own modules.

use crate::sources::Sources;

/// Code that tells a volume with a hard disk from one without.
const SIGNS: [&str; 7] =
    ["Tier::Disk", "Pair", ".pair()", ".disk()", "has_disk", "pairing", "with_mios"];

/// Where it may be: beneath the device's trait, in the format, and in the sums of space.
const PLACES: [&str; 5] =
    ["two_devices", "device/", "format/anchor.rs", "zones/budget.rs", "zones/table.rs"];

#[test]
fn only_the_two_device_modules_ask_about_a_hard_disk() {
    let sources = Sources::read("src");
    for sign in SIGNS {
        let (allowed, others): (Vec<_>, Vec<_>) = (sources.files())
            .filter(|file| file.contains(sign))
            .map(|file| &file.name[..])
            .partition(|name| PLACES.iter().any(|place| name.contains(place)));
        assert_eq!(others, [""; 0], "`{sign}` belongs in a `two_devices` module");
        assert!(!allowed.is_empty(), "`{sign}` has been renamed, so this test is out of date");
    }
}
