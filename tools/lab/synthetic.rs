//! Synthetic workloads. A seed gives the same writes on every machine and in every release,
//! since published reference figures depend on them.

use anyhow::Result;

use crate::workload::Workload;

/// Blocks that are written equally often: their shares of the writes and of the blocks.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub struct Tier {
    pub writes: f64,
    pub blocks: f64,
}

impl Tier {
    /// This tier and all the rest.
    pub fn and_rest(self) -> Vec<Tier> {
        vec![self, Tier { writes: 1.0 - self.writes, blocks: 1.0 - self.blocks }]
    }
}

pub const EIGHTY_TWENTY: Tier = Tier { writes: 0.8, blocks: 0.2 };
pub const NINETY_TEN: Tier = Tier { writes: 0.9, blocks: 0.1 };

#[derive(Clone, Debug)]
pub enum Shape {
    Uniform,
    Zipf(f64),
    Tiers(Vec<Tier>),
    /// Hot and cold, where the hot blocks give way to others after each pass.
    Shifting(Tier),
}

/// The skewed shapes that policies are compared on, under the names that `gen` gives them.
pub fn standard_shapes() -> [(&'static str, Shape); 4] {
    [
        ("zipf0.99", Shape::Zipf(0.99)),
        ("zipf0.6", Shape::Zipf(0.6)),
        ("hotcold", Shape::Tiers(EIGHTY_TWENTY.and_rest())),
        ("shift", Shape::Shifting(NINETY_TEN)),
    ]
}

#[derive(Clone, Debug)]
pub struct Synthetic {
    pub shape: Shape,
    pub blocks: u32,
    /// The share of the blocks, from the first on, that is ever overwritten.
    pub active: f64,
    /// Whether blocks of like popularity are neighbours. Otherwise they are scattered.
    pub clustered: bool,
    /// Whether every block is first written once, in order.
    pub fill: bool,
    /// Writes after that.
    pub writes: u64,
    pub seed: u64,
}

impl Synthetic {
    pub const BLOCKS: u32 = 1 << 17;
    pub const PASSES: u32 = 10;

    pub fn new(shape: Shape) -> Synthetic {
        let writes = u64::from(Self::BLOCKS * Self::PASSES);
        let blocks = Self::BLOCKS;
        Synthetic { shape, blocks, active: 1.0, clustered: false, fill: true, writes, seed: 1 }
    }

    /// The numbers of the blocks that are written.
    pub fn blocks(&self) -> impl Iterator<Item = u64> {
        let (by_rank, mut random) = self.ranking();
        let count = by_rank.len();
        let mut sums = Vec::new();
        if let Shape::Zipf(alpha) = self.shape {
            sums.extend(zipf_weights(count, alpha).scan(0.0, |sum, weight| {
                *sum += weight;
                Some(*sum)
            }));
        }
        let spans = self.spans(count);
        let skewed = (0..self.writes).map(move |index| {
            let rank = match &self.shape {
                Shape::Uniform => random.below(count),
                Shape::Zipf(_) => {
                    let point = random.unit() * sums[count - 1];
                    sums.partition_point(|&sum| sum <= point)
                }
                Shape::Tiers(_) => random.within(&spans),
                Shape::Shifting(_) => {
                    (random.within(&spans) + index as usize / count % count * spans[0].ranks.len())
                        % count
                }
            };
            u64::from(by_rank[rank.min(count - 1)])
        });
        (0..if self.fill { self.blocks.into() } else { 0 }).chain(skewed)
    }

    /// The workload. Where its tiers are fixed, it has their true frequencies and not counts.
    pub fn workload(&self) -> Result<Workload> {
        let mut workload = Workload::of_blocks(self.blocks())?;
        if matches!(self.shape, Shape::Uniform | Shape::Tiers(_)) {
            let (by_rank, _) = self.ranking();
            let mut by_block = vec![0.0; self.blocks as usize];
            for Span { writes, ranks } in self.spans(by_rank.len()) {
                let frequency = writes * self.writes as f64 / ranks.len() as f64;
                by_rank[ranks].iter().for_each(|&block| by_block[block as usize] = frequency);
            }
            workload.frequencies =
                workload.addresses.iter().map(|at| by_block[at.block as usize]).collect();
        }
        Ok(workload)
    }

    /// The active blocks from the most popular down, and the generator after shuffling them.
    fn ranking(&self) -> (Vec<u32>, SplitMix64) {
        let mut random = SplitMix64(self.seed);
        let active = ((f64::from(self.blocks) * self.active) as u32).max(1);
        let mut blocks: Vec<u32> = (0..active).collect();
        if self.clustered {
            return (blocks, random);
        }
        for last in (1..blocks.len()).rev() {
            blocks.swap(last, (random.next() % (last as u64 + 1)) as usize);
        }
        (blocks, random)
    }

    fn spans(&self, count: usize) -> Vec<Span> {
        let tiers = match &self.shape {
            Shape::Tiers(tiers) => tiers.clone(),
            Shape::Shifting(hot) => hot.and_rest(),
            Shape::Uniform | Shape::Zipf(_) => vec![Tier { writes: 1.0, blocks: 1.0 }],
        };
        let mut start = 0;
        let span = |(index, tier): (usize, &Tier)| {
            let size = ((count as f64 * tier.blocks) as usize).max(1);
            let end = if index + 1 == tiers.len() { count } else { count.min(start + size) };
            Span { writes: tier.writes, ranks: std::mem::replace(&mut start, end)..end }
        };
        tiers.iter().enumerate().map(span).collect()
    }
}

/// The popularity of each rank under Zipf's law, not normalised.
pub fn zipf_weights(count: usize, alpha: f64) -> impl Iterator<Item = f64> {
    (1..=count).map(move |rank| (rank as f64).powf(-alpha))
}

struct Span {
    writes: f64,
    ranks: std::ops::Range<usize>,
}

/// Steele, Lea and Flood's generator.
struct SplitMix64(u64);

impl SplitMix64 {
    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        z ^ (z >> 31)
    }

    fn unit(&mut self) -> f64 {
        (self.next() >> 11) as f64 / (1u64 << 53) as f64
    }

    fn below(&mut self, count: usize) -> usize {
        (self.unit() * count as f64) as usize
    }

    fn within(&mut self, spans: &[Span]) -> usize {
        let mut point = self.unit();
        let hit = spans.iter().find(|span| {
            point -= span.writes;
            point < 0.0
        });
        let ranks = &hit.unwrap_or(&spans[spans.len() - 1]).ranks;
        ranks.start + self.below(ranks.len())
    }
}
