//! A measurement, and the figure that it is compared with.

use serde::Serialize;

/// Where the figure comes from that a measurement is set against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Basis {
    /// A paper prints it, for the same experiment.
    Paper,
    /// The SepBIT authors' simulator gave it on the same trace.
    AuthorsSimulator,
    /// Zonal's own code for a paper's model gives it.
    OwnModel,
    /// A paper prints it for traces that are not public, so the measurement need not agree.
    OtherTraces,
}

/// How near a measurement must be.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Tolerance {
    Percent(f64),
    Absolute(f64),
    /// Both are ratios, and the finding holds if the measured one is below 1 as well.
    BelowOne,
}

#[derive(Debug, Serialize)]
pub struct Figure {
    pub name: String,
    pub basis: Basis,
    /// Whether `reproduce` fails if it does not hold. If not, it is only a comparison.
    pub check: bool,
    /// The JSON key is `published` whatever the basis, because scripts read it.
    #[serde(rename = "published")]
    pub expected: f64,
    pub measured: f64,
    pub tolerance: Tolerance,
    pub holds: bool,
}

impl Figure {
    pub(super) fn new(
        name: String,
        basis: Basis,
        expected: f64,
        measured: f64,
        tolerance: Tolerance,
    ) -> Figure {
        let holds = match tolerance {
            Tolerance::Percent(most) => (measured / expected - 1.0).abs() * 100.0 <= most,
            Tolerance::Absolute(most) => (measured - expected).abs() <= most,
            Tolerance::BelowOne => measured < 1.0,
        };
        let check = basis != Basis::OtherTraces;
        Figure { name, basis, check, expected, measured, tolerance, holds }
    }

    pub fn fails(&self) -> bool {
        self.check && !self.holds
    }
}
