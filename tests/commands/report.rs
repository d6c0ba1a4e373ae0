//! `zonal report`.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use zonal::cli::output::size;

use crate::common::commands::*;
use crate::common::mount::{Scratch, run};

fn report(scratch: &Scratch) -> String {
    run(&mut zonal("report", &scratch.image()))
}

/// Requires the advice to have one piece for each of these phrases, and no other.
#[track_caller]
fn assert_advice(scratch: &Scratch, phrases: &[&str]) {
    let page = report(scratch);
    let pieces: Vec<_> = page.lines().filter(|line| line.contains("<li>")).collect();
    assert_eq!(pieces.len(), phrases.len(), "{pieces:#?}");
    assert!(
        pieces.iter().zip(phrases).all(|(piece, phrase)| piece.contains(phrase)),
        "{pieces:#?}"
    );
}

#[test]
fn the_page_has_the_volumes_figures_and_no_markup_but_its_own() {
    let scratch = hostile_volume();
    churn(&scratch, "bit", 0.8);
    let (page, status) = (report(&scratch), scratch.status());
    let name = |tag: &'_ str| tag.split([' ', '>']).next().unwrap().trim_matches('/').to_owned();
    let tags: BTreeSet<_> = page.split('<').skip(1).map(name).collect();
    let known = "!DOCTYPE html head meta title style body h1 h2 p dl dt dd div span ul li table \
                 tr th td svg g rect text";
    assert!(tags.iter().all(|tag| known.split(' ').any(|known| known == tag)), "{tags:?}");
    assert!(["src=", "href=", "url(", "@import"].iter().all(|link| !page.contains(link)));
    assert!(page.contains(r"<h1>Zonal volume &lt;script&gt;&#39;&quot;&amp;\\n\u{1b}"));
    assert_eq!(page.matches("<title>zone ").count(), 64);
    assert!(page.contains(&format!("Copied by GC</td>\n<td>{}<", size(status.gc_bytes))));

    let shares = page.split("<tr><td>under ").skip(1).map(|row| {
        row.split("<td>").nth(2).unwrap().split('%').next().unwrap().parse::<f64>().unwrap()
    });
    assert!((shares.sum::<f64>() - 100.0).abs() < 1.0);
}

#[test]
fn a_hundred_thousand_zones_are_all_drawn_in_a_small_page() {
    let scratch = Scratch::formatted("--size 100000M --zone-size 1M");
    let page = report(&scratch);
    let paths = page.lines().filter(|line| line.starts_with("<path"));
    let runs = paths.flat_map(|path| path.split(".5h").skip(1));
    let length = |run: &str| run.split(['M', '\'']).next().unwrap().parse::<u32>().unwrap();
    assert_eq!(runs.map(length).sum::<u32>(), 2 * 100_000, "once by class and once by liveness");
    assert!(page.len() < 1 << 20);
    assert!(run(&mut zonal("zones --map", &scratch.image())).lines().count() <= 19);
}

#[test]
fn advice_follows_from_the_figures() {
    let roomy = || Scratch::formatted("--size 64M --zone-size 256K");
    let scratch = roomy();
    churn(&scratch, "bit", 0.1);
    assert_advice(&scratch, &[]);
    assert_advice(&Scratch::formatted("--size 128M --zone-size 4M"), &["smaller --zone-size"]);

    let scratch = roomy();
    churn(&scratch, "nosep", 0.95);
    let page = report(&scratch);
    assert!(page.contains("% full, with") && page.contains("Placement is nosep"), "{page}");

    let scratch = roomy();
    let mount = scratch.mount();
    let file = File::create(mount.path("log")).unwrap();
    for block in 0..300 {
        file.write_all_at(&[7; 4096], block * 4096).unwrap();
        file.sync_data().unwrap();
    }
    drop(file);
    assert_advice(&scratch, &["between fsyncs"]);
}

#[test]
fn damage_leads_the_advice() {
    let scratch = Scratch::formatted("--size 64M --zone-size 256K");
    let mount = scratch.mount();
    write_synced(&mount.path("<b>"), 1 << 20);
    let offset = json("extents", &mount.path("<b>"))[0]["device_offset"].as_u64().unwrap();
    mount.unmount();
    let image = File::options().write(true).open(scratch.image()).unwrap();
    image.write_all_at(b"damage", offset).unwrap();
    let mount = scratch.mount();
    fs::read(mount.path("<b>")).unwrap_err();
    assert_advice(&scratch, &["&lt;b&gt;", "zonal scrub"]);
}

#[test]
fn a_report_replaces_a_page_and_nothing_else() {
    let scratch = hostile_volume();
    for _ in 0..2 {
        run(zonal("report -o", &scratch.image()).arg(scratch.path("page.html")));
    }
    assert_eq!(fs::read_to_string(scratch.path("page.html")).unwrap(), report(&scratch));
    let refused = refusal(zonal("report -o", &scratch.image()).arg(scratch.image()));
    assert!(refused.contains("not an HTML page"), "{refused}");
    scratch.fsck();
}
