//! The parts of the report, in the page's order.

use zonal::Status;
use zonal::cli::output::{percent, size};
use zonal::policy::placement::Learned;
use zonal::volume::{Cohort, Copied, Recent, ZoneInfo};

use super::html::{self, Html, bar, join, table, tag};
use crate::inspect::or_dash;
use crate::palette::Paint;
use crate::usage::{self, Usage, share};
use crate::{learned, recent};

/// The colour of bars that are of no class.
const PLAIN: &str = "#6b7fa3";
const WEAR_BANDS: u64 = 10;

fn plain_bar(part: u64, whole: u64) -> Html {
    bar([(PLAIN.into(), share(part, whole))])
}

pub fn summary(status: &Status) -> Html {
    let cards = [
        ("State", status.state.clone()),
        ("Used", percent(share(status.used_bytes, status.capacity_bytes))),
        ("Capacity", size(status.capacity_bytes)),
        ("Free zones", status.free_zones.to_string()),
        ("Write amplification", or_dash(status.write_amplification.map(|r| format!("{r:.2}")))),
    ];
    let card = |(name, value)| tag("div", join([tag("dt", name), tag("dd", value)]));
    let identity = format!(
        "{}; {}; {} backend; placement {}, victim {}; format {}",
        status.uuid,
        if status.pid.is_some() { "mounted" } else { "not mounted" },
        status.backend,
        status.placement,
        status.victim,
        status.format_version
    );
    join([tag("p", identity), tag("dl", join(cards.map(card)))])
}

pub fn advice(advice: &[String]) -> Html {
    let body = match advice {
        [] => tag("p", "Nothing in these figures calls for action."),
        _ => tag("ul", advice.iter().map(|text| tag("li", text)).collect::<Html>()),
    };
    join([tag("h2", "Advice"), body])
}

pub fn zones(zones: &[ZoneInfo]) -> Html {
    let classes = usage::by_class(zones);
    let most = classes.values().map(|usage| usage.live_bytes + usage.dead_bytes).max().unwrap_or(0);
    let row = |(&class, usage): (&u8, &Usage)| {
        let (paint, Usage { zones, live_bytes, dead_bytes }) = (Paint::Class(class), *usage);
        let pale = paint.css() + "4d";
        [
            paint.name().into(),
            zones.to_string().into(),
            size(live_bytes).into(),
            size(dead_bytes).into(),
            percent(usage.liveness()).into(),
            bar([(paint.css(), share(live_bytes, most)), (pale, share(dead_bytes, most))]),
        ]
    };
    let head = ["Class", "Zones", "Live", "Dead", "Share live", ""];
    let table =
        if classes.is_empty() { Html::default() } else { table(head, classes.iter().map(row)) };
    let text = "A class is data that is expected to die at about the same time, and so shares zones. \
                The fewer live bytes a zone has when GC takes it, the less there is to copy.";
    join([tag("h2", "Zone map"), html::zone_map(zones), tag("p", text), table])
}

pub fn bytes(status: &Status) -> Html {
    let Status { user_bytes, gc_bytes, metadata_bytes, padding_bytes, device_bytes, .. } = *status;
    let data = device_bytes.saturating_sub(gc_bytes + metadata_bytes + padding_bytes);
    let row = |(name, bytes): (&str, u64)| {
        let part = percent(share(bytes, device_bytes));
        [name.into(), size(bytes).into(), part.into(), plain_bar(bytes, device_bytes)]
    };
    let rows = [
        ("Users' data", data),
        ("Copied by GC", gc_bytes),
        ("Metadata", metadata_bytes),
        ("Padding", padding_bytes),
    ];
    let totals = format!(
        "Since mkfs, users have written {}, and the device has taken {} in {} flushes.",
        size(user_bytes),
        size(device_bytes),
        status.flushes
    );
    join([
        tag("h2", "Where the device's bytes went"),
        tag("p", totals),
        table(["Written as", "Bytes", "Share", ""], rows.map(row)),
    ])
}

pub fn copied(recent: &Recent) -> Html {
    let row = |copied: &Copied| {
        let [path, bytes, part] = recent::row(copied, recent).map(Html::from);
        [path, bytes, part, plain_bar(copied.gc_bytes, recent.gc_bytes.max(copied.gc_bytes))]
    };
    let list = |name, list: &[Copied]| match list {
        [] => Html::default(),
        _ => table([name, "Copied", "Share", ""], list.iter().map(row)),
    };
    let about = "A directory counts the files that are directly in it, and those since removed.";
    join([
        tag("h2", "What GC copied most"),
        tag("p", recent::summary(recent)),
        list("File", &recent.copied_files),
        if recent.copied_directories.is_empty() { Html::default() } else { tag("p", about) },
        list("Directory", &recent.copied_directories),
    ])
}

pub fn devices(status: &Status) -> Html {
    let Some(hdd) = &status.hdd else { return Html::default() };
    let text = format!(
        "The hard disk is {}. It has the zones from {} on, and {} of live data. MIOS is {}.",
        hdd.path,
        status.zones - hdd.zones,
        size(hdd.live_bytes),
        usage::mios(hdd)
    );
    let rows = usage::devices(status).into_iter().map(|row| row.map(Html::from));
    let head = ["Device", "Zones", "Free", "Size", "Written", "Flushes"];
    join([tag("h2", "Devices"), tag("p", text), table(head, rows)])
}

pub fn lifetimes(cohorts: &[Cohort]) -> Html {
    let heading = tag("h2", "Lifetimes");
    let total = |cohorts: &[Cohort]| cohorts.iter().map(|cohort| cohort.live_bytes).sum::<u64>();
    // Ages that hold next to nothing join the first that does.
    let mut younger = 0;
    let Some(first) = cohorts.iter().find(|cohort| {
        younger += cohort.live_bytes;
        share(younger, total(cohorts)) >= 0.01
    }) else {
        return join([heading, tag("p", "No zone holds live data.")]);
    };
    let bound = |cohort: &Cohort| cohort.below_age_bytes.max(first.below_age_bytes);
    let ages = cohorts.chunk_by(|a, b| bound(a) == bound(b));
    let most = ages.clone().map(total).max().unwrap_or(0);
    let row = |age: &[Cohort]| {
        let mut parts = age.to_vec();
        parts.sort_by_key(|cohort| cohort.class);
        let part = |c: &Cohort| (Paint::Class(c.class).css(), share(c.live_bytes, most));
        [
            format!("under {}", size(bound(&age[0]))).into(),
            size(total(age)).into(),
            percent(share(total(age), total(cohorts))).into(),
            bar(parts.iter().map(part)),
        ]
    };
    let text = "These are the ages of the live data, in the colours of its classes. They are measured \
                in bytes written to the volume, not in seconds.";
    join([heading, tag("p", text), table(["Age", "Live", "Share", ""], ages.map(row))])
}

pub fn kinds(learned: &Learned) -> Html {
    let head = ["Kind", "Thread", "Hint", "Written", "Dead", "Predicted life", "Observed life"];
    let kinds = learned.kinds.iter().take(learned::MAX_KINDS);
    let rows = kinds.map(|kind| learned::kind(kind).map(Html::from));
    join([
        tag("p", "What placement has learned of the kinds of data most written:"),
        table(head, rows),
        tag("p", learned::ABOUT_KINDS.join(" ")),
    ])
}

pub fn wear(status: &Status, zones: &[ZoneInfo]) -> Html {
    let resets = usage::resets(zones);
    let (least, most) = (resets.clone().min().unwrap_or(0), resets.clone().max().unwrap_or(0));
    let step = (most - least + 1).div_ceil(WEAR_BANDS);
    let mut bands = vec![0; ((most - least) / step + 1) as usize];
    resets.clone().for_each(|resets| bands[((resets - least) / step) as usize] += 1);
    let fullest = bands.iter().copied().max().unwrap_or(0);
    let row = |(&count, band): (&u64, u64)| {
        let from = least + band * step;
        let name =
            if step == 1 { from.to_string() } else { format!("{from} to {}", from + step - 1) };
        [name.into(), count.to_string().into(), plain_bar(count, fullest)]
    };
    let anchor = zones.iter().find(|zone| zone.state == "anchor").map_or(0, |zone| zone.resets);
    let text = format!(
        "Zones have been reset {:.1} times on average, and at most {most}. The wear index is {:.2}, \
         where 1 is even. The two anchors are counted apart, with {anchor} resets each.",
        share(resets.clone().sum(), bands.iter().sum()),
        status.wear_index
    );
    let table = table(["Resets", "Zones", ""], bands.iter().zip(0..).map(row));
    join([tag("h2", "Wear"), tag("p", text), table])
}
