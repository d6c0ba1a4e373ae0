//! `zonal report`.

use std::collections::BTreeSet;
use std::fs;

use zonal::cli::output::size;

use crate::common::commands::*;
use crate::common::mount::{Scratch, run};

fn report(scratch: &Scratch) -> String {
    run(&mut zonal("report", &scratch.image()))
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
