//! Zoned drives, compared with the kernel's own view and disturbed behind the backend's back.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::process::Command;

use zonal::device::sim::{Media, SimDevice};
use zonal::device::{
    Access, Backend, Condition, DeviceError, Geometry, Medium, OpenError, Rule, ZonedDevice,
};
use zonal::units::{BLOCK_BYTES, Block, BlockAddr, ZoneId};

use crate::test_medium::{Device, PathMedium, TestMedium, broken, pattern, read};

/// Sequential on every drive in the guest.
const ZONE: ZoneId = ZoneId(10);

pub fn check(tested: &mut PathMedium) {
    geometry_and_limits_come_from_the_device(tested);
    any_written_zone_makes_a_drive_not_blank(tested);
    the_kernel_refuses_what_the_simulator_refuses(tested);
    zones_left_explicitly_open_do_not_hold_their_slots(tested);
    a_smaller_capacity_finishes_the_drives_zones(tested);
    if queue(tested, "zone_write_granularity") < BLOCK_BYTES {
        a_pointer_inside_a_block_is_padded_to_its_end(tested);
    }
}

fn open(tested: &PathMedium, access: Access) -> Medium {
    Medium::open(&tested.path, access, None).unwrap()
}

fn queue(tested: &PathMedium, name: &str) -> u64 {
    let path =
        Path::new("/sys/block").join(tested.path.file_name().unwrap()).join("queue").join(name);
    fs::read_to_string(path).unwrap().trim().parse().unwrap()
}

fn blkzone(tested: &PathMedium, command: &str, geometry: &Geometry, zone: ZoneId) -> String {
    let sector = (geometry.byte_offset(zone.at(0)) / 512).to_string();
    let arguments = [command, "--offset", &sector, "--count", "1"];
    let output = Command::new("blkzone").args(arguments).arg(&tested.path).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn write_raw(
    tested: &PathMedium,
    geometry: &Geometry,
    at: BlockAddr,
    bytes: &[u8],
) -> io::Result<()> {
    let raw = File::options().write(true).custom_flags(libc::O_DIRECT).open(&tested.path)?;
    raw.write_all_at(bytes, geometry.byte_offset(at))
}

fn condition(device: &Device, zone: ZoneId) -> Condition {
    device.report().unwrap()[zone.index()].condition
}

fn geometry_and_limits_come_from_the_device(tested: &mut PathMedium) {
    let medium = open(tested, Access::Write);
    assert!(matches!(Medium::open(&tested.path, Access::Write, None), Err(OpenError::Busy)));
    let (geometry, bytes) = (medium.geometry().unwrap(), medium.bytes());
    let Geometry { zones, zone_size, zone_capacity, max_open, max_active } = geometry;
    let expected = ["nr_zones", "chunk_sectors", "max_open_zones", "max_active_zones"];
    let found = [zones, zone_size * 8, max_open, max_active];
    assert_eq!(found.map(u64::from), expected.map(|name| queue(tested, name)));
    let sectors = blkzone(tested, "capacity", &geometry, ZONE);
    assert_eq!(u32::from_str_radix(&sectors.trim()[2..], 16), Ok(zone_capacity * 8));

    let last = ZoneId(zones - 1);
    let length = ((bytes - geometry.byte_offset(last.at(0))) / BLOCK_BYTES) as u32;
    let report = medium.into_device(geometry).unwrap().report().unwrap();
    assert_eq!(report[last.index()].capacity, length.min(zone_capacity));

    let refusal = |geometry| open(tested, Access::Write).into_device(geometry).err();
    let other_size = Geometry { zone_size: zone_size * 2, ..geometry };
    assert!(matches!(refusal(other_size), Some(OpenError::Geometry(_))));
    let more_zones = Geometry { zones: zones + 1, ..geometry };
    assert!(matches!(refusal(more_zones), Some(OpenError::Truncated { .. })));
    let as_file = Medium::open(&tested.path, Access::Write, Some(Backend::File));
    assert!(matches!(as_file, Err(OpenError::WrongBackend { .. })));
}

fn any_written_zone_makes_a_drive_not_blank(tested: &mut PathMedium) {
    let device = tested.open_empty();
    let zeros = Block::zeroed_vec(device.geometry().zone_capacity as usize);
    for zone in (0..tested.pointerless_zones).map(ZoneId) {
        device.append(zone.at(0), &[&zeros]).unwrap();
    }
    drop(device);
    assert!(open(tested, Access::Read).is_blank().unwrap());
    for (zone, data) in [(ZONE, vec![Block::ZERO]), (ZoneId(1), pattern(1, 1))] {
        tested.open_empty().append(zone.at(0), &[&data]).unwrap();
        assert!(!open(tested, Access::Read).is_blank().unwrap());
    }
}

/// These writes go straight to the kernel, past the backend's copy of the rules.
fn the_kernel_refuses_what_the_simulator_refuses(tested: &mut PathMedium) {
    let geometry = tested.open_empty().geometry();
    let sim = SimDevice::new(geometry, Media::Zoned);
    let capacity = geometry.zone_capacity;
    let agree = |at: BlockAddr, blocks| {
        let data = pattern(2, blocks);
        let refused = write_raw(tested, &geometry, at, Block::bytes(&data)).is_err();
        if refused {
            // The kernel fails every write to the zone until it has been reported.
            blkzone(tested, "report", &geometry, at.zone);
        }
        let rule = broken(sim.append(at, &[&data]));
        assert_eq!(refused, rule.is_some(), "{blocks} blocks at {at}: {rule:?}");
        rule
    };
    assert_eq!(agree(ZONE.at(1), 1), Some(Rule::OffPointer));
    assert_eq!(agree(ZONE.at(0), capacity - 1), None);
    assert_eq!(agree(ZONE.at(0), 1), Some(Rule::OffPointer));
    // Without a gap after the capacity, the kernel would split this write at the zone's end.
    if capacity < geometry.zone_size {
        assert_eq!(agree(ZONE.at(capacity - 1), 2), Some(Rule::OverCapacity));
    }
    assert_eq!(agree(ZONE.at(capacity - 1), 1), None);
    assert_eq!(agree(ZONE.at(0), 1), Some(Rule::OffPointer));
    for n in 1..=geometry.max_active.max(geometry.max_open) + 1 {
        let over = geometry.max_active > 0 && n > geometry.max_active;
        assert_eq!(agree(ZoneId(ZONE.0 + n).at(0), 1), over.then_some(Rule::TooManyActive));
    }
}

fn zones_left_explicitly_open_do_not_hold_their_slots(tested: &mut PathMedium) {
    let geometry = tested.open_empty().geometry();
    for n in 1..=geometry.max_open {
        blkzone(tested, "open", &geometry, ZoneId(ZONE.0 + n));
    }
    write_raw(tested, &geometry, ZoneId(ZONE.0 + 1).at(0), Block::bytes(&pattern(3, 1))).unwrap();
    let device = tested.open();
    assert_eq!(condition(&device, ZoneId(ZONE.0 + 1)), Condition::Closed);
    assert_eq!(condition(&device, ZoneId(ZONE.0 + 2)), Condition::Empty);
    device.append(ZONE.at(0), &[&pattern(3, 1)]).unwrap();
}

fn a_smaller_capacity_finishes_the_drives_zones(tested: &mut PathMedium) {
    let geometry = Geometry { zone_capacity: 4, ..tested.open_empty().geometry() };
    let (data, crashed) = (pattern(4, 4), ZoneId(ZONE.0 + 1));
    write_raw(tested, &geometry, crashed.at(0), Block::bytes(&data)).unwrap();
    let device = open(tested, Access::Write).into_device(geometry).unwrap();
    device.append(ZONE.at(0), &[&data]).unwrap();
    for zone in [ZONE, crashed] {
        assert_eq!(condition(&device, zone), Condition::Full);
        assert!(blkzone(tested, "report", &geometry, zone).contains("(fu)"));
        assert!(read(&*device, zone.at(0), 4) == data);
    }
}

fn a_pointer_inside_a_block_is_padded_to_its_end(tested: &mut PathMedium) {
    let (geometry, data) = (tested.open_empty().geometry(), pattern(5, 3));
    write_raw(tested, &geometry, ZONE.at(0), &Block::bytes(&data)[..4096 + 3 * 512]).unwrap();
    let before = blkzone(tested, "report", &geometry, ZONE);
    let reader = open(tested, Access::Read).into_device(geometry).unwrap();
    assert_eq!(reader.resume(ZONE.at(0)).unwrap(), 2);
    assert_eq!(blkzone(tested, "report", &geometry, ZONE), before, "a reader changes nothing");
    drop(reader);

    let device = tested.open();
    assert_eq!(device.resume(ZONE.at(0)).unwrap(), 2);
    device.append(ZONE.at(2), &[&data[2..]]).unwrap();
    let found = read(&*device, ZONE.at(0), 3);
    assert!(found[0] == data[0] && found[2] == data[2]);
}

/// Makes a null_blk fail through its directory in configfs.
pub fn check_failures(tested: &mut PathMedium, settings: &Path) {
    let device = tested.open_empty();
    let (geometry, data) = (device.geometry(), pattern(6, 4));
    let sector = |at| geometry.byte_offset(at) / 512;
    let set = |name, value: String| fs::write(settings.join(name), value).unwrap();
    let failed = |result| matches!(result, Err(DeviceError::Io(_)));

    for zone in [ZoneId(0), ZONE] {
        device.append(zone.at(0), &[&data[..2]]).unwrap();
        set("badblocks", format!("+{0}-{0}", sector(zone.at(2))));
        assert!(failed(device.append(zone.at(2), &[&data[2..]])));
        set("badblocks", format!("-{0}-{0}", sector(zone.at(2))));
        assert_eq!(device.report().unwrap()[zone.index()].pointer, 2);
        device.append(zone.at(2), &[&data[2..]]).unwrap();
        assert!(read(&*device, zone.at(0), 4) == data);
    }

    if !settings.join("zone_offline").exists() {
        return println!("  NOT CHECKED: null_blk has read-only and offline zones from Linux 6.2");
    }
    let (read_only, offline) = (ZONE, ZoneId(ZONE.0 + 1));
    device.append(offline.at(0), &[&data]).unwrap();
    set("zone_readonly", sector(read_only.at(0)).to_string());
    set("zone_offline", sector(offline.at(0)).to_string());
    assert!(failed(device.append(read_only.at(4), &[&data])));
    assert!(failed(device.read(offline.at(0), &mut pattern(0, 1))));

    let sim = SimDevice::new(geometry, Media::Zoned);
    sim.make_read_only(read_only);
    sim.make_offline(offline);
    let refuses_as_the_simulator_does = |device: Device| {
        for zone in [read_only, offline] {
            assert_eq!(device.report().unwrap()[zone.index()], sim.report().unwrap()[zone.index()]);
            assert_eq!(broken(device.reset(zone)), broken(sim.reset(zone)));
        }
        assert!(read(&*device, read_only.at(0), 4) == data);
    };
    refuses_as_the_simulator_does(device);
    refuses_as_the_simulator_does(tested.open());
}
