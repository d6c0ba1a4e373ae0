//! Prometheus's text format, version 0.0.4.

use std::fmt::Display;

use zonal::Status;
use zonal::cli::output::printable;
use zonal::control::meter::{Activity, Histogram};
use zonal::volume::ZoneInfo;

use crate::usage;

/// Each has a series even when no zone is in it, so that alerts see a zero and not a gap.
const ZONE_STATES: [&str; 10] = [
    "free",
    "anchor",
    "journal",
    "checkpoint",
    "open",
    "sealed",
    "dead",
    "read-only",
    "offline",
    "unused",
];

struct Page<'a> {
    text: String,
    uuid: &'a str,
    /// The metric that samples now belong to.
    name: &'static str,
}

impl Page<'_> {
    /// Starts a metric. Its type follows from its name, by Prometheus's conventions.
    fn family(&mut self, name: &'static str, help: &str) -> &mut Self {
        let kind = match name {
            _ if name.ends_with("_total") => "counter",
            _ if name.ends_with("_duration_seconds") => "histogram",
            _ => "gauge",
        };
        self.text += &format!("# HELP zonal_{name} {help}\n# TYPE zonal_{name} {kind}\n");
        self.name = name;
        self
    }

    fn sample(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        self.text += &format!("zonal_{}{suffix}{{uuid=\"{}\"", self.name, self.uuid);
        for (key, value) in labels {
            let value = printable(value).replace('\\', r"\\").replace('"', "\\\"");
            self.text += &format!(",{key}=\"{value}\"");
        }
        self.text += &format!("}} {value}\n");
    }

    fn one(&mut self, value: impl Display) {
        self.sample("", &[], value);
    }

    fn by(&mut self, key: &str, samples: impl IntoIterator<Item = (impl ToString, impl Display)>) {
        for (label, value) in samples {
            self.sample("", &[(key, &label.to_string())], value);
        }
    }

    fn histogram(&mut self, histogram: &Histogram) {
        let operation = ("operation", &*histogram.operation);
        let mut below = 0;
        for (bucket, count) in histogram.counts.iter().enumerate() {
            let bound = Histogram::bound(bucket).map_or("+Inf".into(), |bound| bound.to_string());
            below += count;
            self.sample("_bucket", &[operation, ("le", &bound)], below);
        }
        self.sample("_sum", &[operation], histogram.seconds);
        self.sample("_count", &[operation], below);
    }
}

pub fn text(status: &Status, zones: &[ZoneInfo], activity: Option<&Activity>) -> String {
    let mut page = Page { text: String::new(), uuid: &status.uuid, name: "" };
    let info = [
        ("label", &*status.label),
        ("backend", &status.backend),
        ("placement", &status.placement),
        ("victim", &status.victim),
        ("format_version", &status.format_version.to_string()),
    ];
    page.family("volume_info", "The volume's identity and policies.").sample("", &info, 1);
    page.family("mounted", "1 if a daemon answered.").one(u8::from(activity.is_some()));
    let states = ["ok", "degraded", "read-only"].map(|s| (s, u8::from(s == status.state)));
    page.family("state", "1 for the state that the volume is in.").by("state", states);
    for (name, help, value) in [
        ("raw_bytes", "What all zones can hold.", status.raw_bytes),
        ("capacity_bytes", "What users may fill.", status.capacity_bytes),
        ("used_bytes", "What users have filled.", status.used_bytes),
        ("inodes", "The inodes that exist.", status.inodes),
        ("snapshots", "The snapshots that exist.", status.snapshots),
        ("snapshot_bytes", "What only snapshots hold.", status.snapshot_bytes),
        ("extents", "The extents of all files.", status.extents),
        ("free_zones", "Zones that hold nothing.", status.free_zones),
        ("offline_zones", "Zones that the device can no longer write.", status.offline_zones),
        ("damaged_files", "Files with known damage or loss.", status.damaged_files),
        (
            "last_scrub_timestamp_seconds",
            "When a scrub last ended, or 0.",
            status.last_scrub.unwrap_or(0),
        ),
        ("memory_bytes", "About the memory that metadata takes.", status.memory_bytes),
        ("memory_limit_bytes", "The memory that metadata may take.", status.memory_limit_bytes),
        ("user_bytes_total", "File data that users wrote.", status.user_bytes),
        ("gc_bytes_total", "File data that GC copied.", status.gc_bytes),
        ("metadata_bytes_total", "Journal, checkpoints and summaries.", status.metadata_bytes),
        ("padding_bytes_total", "Filler in partly used blocks.", status.padding_bytes),
        ("finish_bytes_total", "Capacity skipped by finishing zones.", status.finish_bytes),
        ("device_bytes_total", "Every byte written to the device.", status.device_bytes),
        ("flushes_total", "Device flushes.", status.flushes),
        ("zones_reclaimed_total", "Data zones that were emptied.", status.zones_reclaimed),
        ("checksum_errors_total", "Blocks that failed their checksums.", status.checksum_errors),
        ("io_errors_total", "Device commands that failed.", status.io_errors),
        ("refused_writes_total", "Writes refused for lack of space.", status.refused_writes),
        ("dropped_bytes_total", "Bytes accepted and then not stored.", status.dropped_bytes),
    ] {
        page.family(name, help).one(value);
    }
    page.family("gc_stall_seconds_total", "Time that writers waited for GC.")
        .one(status.gc_stall_seconds);
    page.family("write_amplification", "Device bytes for each user byte, since mkfs.")
        .one(status.write_amplification.unwrap_or(f64::NAN));

    if let Some(hdd) = &status.hdd {
        for (name, help, value) in [
            ("hdd_raw_bytes", "What the hard disk's zones can hold.", hdd.raw_bytes),
            ("hdd_live_bytes", "File data on the hard disk.", hdd.live_bytes),
            ("hdd_free_zones", "The hard disk's zones that hold nothing.", hdd.free_zones),
            ("hdd_device_bytes_total", "Every byte written to the hard disk.", hdd.device_bytes),
            ("hdd_flushes_total", "Flushes of the hard disk.", hdd.flushes),
            ("hdd_steered_bytes_total", "File data that MIOS steered to it.", hdd.steered_bytes),
            ("hdd_padding_bytes_total", "Padding that went with that data.", hdd.padding_bytes),
        ] {
            page.family(name, help).one(value);
        }
        let modes = ["off", "d", "e"].map(|mode| (mode, u8::from(mode == hdd.mios)));
        page.family("hdd_mios", "1 for the mode that MIOS is in.").by("mode", modes);
    }

    let count = |state| (state, zones.iter().filter(|zone| zone.state == state).count());
    page.family("zones", "Zones by state.").by("state", ZONE_STATES.map(count));
    page.family("zone_resets_max", "The resets of the most worn zone, anchors aside.")
        .one(usage::resets(zones).max().unwrap_or(0));
    page.family("wear_index", "1 if all zones have been reset equally often.")
        .one(status.wear_index);
    let classes = usage::by_class(zones);
    page.family("class_live_bytes", "Live data in each class's zones.")
        .by("class", classes.iter().map(|(class, usage)| (class, usage.live_bytes)));
    page.family("class_dead_bytes", "Dead data in each class's zones.")
        .by("class", classes.iter().map(|(class, usage)| (class, usage.dead_bytes)));

    if let Some(activity) = activity {
        page.family("read_bytes_total", "File data read from the daemon, since the mount.")
            .one(activity.read_bytes);
        page.family("request_duration_seconds", "Time in the daemon, since the mount.");
        activity.latencies.iter().for_each(|histogram| page.histogram(histogram));
    }
    page.text
}
