//! WARCIP: Yang, Pei and Yang, "WARCIP: Write Amplification Reduction by Clustering I/O Pages".
//! A user's write joins the cluster whose mean rewrite interval is nearest to its own, and all
//! copies share the last class. The state is a penalty on the next interval: the age at the last copy.

use super::{Placed, Placement, Run, Setup, Stored};
use crate::policy::{Class, Stamp, ZoneView};

/// Clusters are split or merged each time users have written this many zones.
const ZONES_PER_REVIEW: u64 = 256;

#[derive(Clone, Copy, Default)]
struct Cluster {
    centre: f64,
    /// Blocks in its open zone, of which the centre is the mean.
    filled: u64,
    since_review: u64,
    phase: Phase,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Active,
    /// It will be merged away once its open zone is full.
    Retiring,
    Unused,
}

pub struct Warcip {
    clusters: Vec<Cluster>,
    zone_blocks: u64,
    since_review: u64,
}

impl Warcip {
    pub fn new(setup: &Setup) -> Warcip {
        let clusters = vec![Cluster::default(); usize::from(setup.classes_or(6).max(2)) - 1];
        Warcip { clusters, zone_blocks: setup.zone_blocks.into(), since_review: 0 }
    }

    /// Splits a cluster that took over half of the writes, or retires one that filled no zone.
    fn review(&mut self) {
        let clusters = &mut self.clusters;
        let busy = clusters.iter().find(|cluster| cluster.since_review > self.since_review / 2);
        let unused = clusters.iter().position(|cluster| cluster.phase == Phase::Unused);
        if let (Some(&Cluster { centre, .. }), Some(unused)) = (busy, unused) {
            let in_use = clusters.iter().filter(|cluster| cluster.phase != Phase::Unused);
            let below = in_use.map(|cluster| cluster.centre).filter(|&other| other < centre);
            let centre = (centre + below.fold(0.0, f64::max)) / 2.0;
            clusters[unused] = Cluster { centre, ..Cluster::default() };
        } else if clusters.iter().all(|cluster| cluster.phase != Phase::Retiring) {
            let idle = |cluster: &&mut Cluster| {
                cluster.phase == Phase::Active && cluster.since_review < self.zone_blocks
            };
            if let Some(cluster) = clusters.iter_mut().find(idle) {
                cluster.phase = Phase::Retiring;
            }
        }
        clusters.iter_mut().for_each(|cluster| cluster.since_review = 0);
        self.since_review = 0;
    }
}

impl Placement for Warcip {
    fn classes(&self) -> u8 {
        self.clusters.len() as u8 + 1
    }

    fn user_write(&mut self, run: &Run, replaced: Option<Stored>) -> Placed {
        let interval = |Stored { stamp, .. }| {
            run.now.since(stamp.written) as f64 + super::span::decode(stamp.state)
        };
        let interval = replaced.map_or(0.0, interval);
        let distance = |cluster: &Cluster| match cluster.phase {
            Phase::Unused => f64::INFINITY,
            _ => (cluster.centre - interval).abs(),
        };
        let class = super::nearest(self.clusters.iter().map(distance));

        let (cluster, blocks) = (&mut self.clusters[class], u64::from(run.blocks));
        cluster.filled += blocks;
        let step = (interval - cluster.centre) * blocks as f64 / cluster.filled.max(1) as f64;
        // Rounding can take a step to 0 slightly past it, and `load` rejects a negative centre.
        cluster.centre = (cluster.centre + step).max(0.0);
        cluster.since_review += blocks;
        if cluster.filled >= self.zone_blocks {
            cluster.filled = 0;
            if cluster.phase == Phase::Retiring {
                cluster.phase = Phase::Unused;
            }
        }
        self.since_review += blocks;
        if self.since_review >= ZONES_PER_REVIEW * self.zone_blocks {
            self.review();
        }
        Placed::class(class as u8)
    }

    fn gc_write(&mut self, run: &Run, stamp: Stamp, _: &ZoneView) -> Placed {
        let state = super::span::encode(run.now.since(stamp.written) as f64);
        Placed { class: Class(self.clusters.len() as u8), state, ..Placed::default() }
    }

    fn save(&self) -> Vec<u8> {
        super::saved::encode_reals(self.clusters.iter().map(|cluster| cluster.centre))
    }

    fn load(&mut self, saved: &[u8]) {
        let centres = super::saved::decode_reals(saved);
        if centres.len() == self.clusters.len() {
            self.clusters = centres
                .into_iter()
                .map(|centre| Cluster { centre, ..Cluster::default() })
                .collect();
        }
    }
}
