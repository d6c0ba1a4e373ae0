//! Figures from papers, simulators and models, and the experiments that measure them again.

mod locality;
mod mdc;
mod reference;
mod sepbit;
mod thesis;

use anyhow::Result;
use serde::Serialize;

use crate::trace::TraceArgs;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    /// Results of the SepBIT authors' simulator
    Reference,
    /// The SepBIT paper's probabilities
    Sepbit,
    /// The MDC paper's tables
    Mdc,
    /// The locality paper's model
    Locality,
    /// The BHB-DP thesis's ranking
    Thesis,
}

impl Source {
    pub fn title(self) -> &'static str {
        match self {
            Source::Reference => "The SepBIT authors' simulator: write amplification",
            Source::Sepbit => "Wang et al. (SepBIT): Table 1 and sections 3.2 and 3.3, in percent",
            Source::Mdc => "Lomet and Luo (MDC): the MDC-opt columns of Tables 1 and 2",
            Source::Locality => {
                "Li et al. (locality): sections 5.1 to 5.3, in millions of blocks copied or as shares"
            }
            Source::Thesis => {
                "Luo (BHB-DP): Table 4.3's ranking, as the ratio of two write amplifications"
            }
        }
    }

    /// `quick` leaves out the slower simulations. `traces` join the thesis's ranking.
    pub fn measure(self, quick: bool, traces: &[TraceArgs]) -> Result<Vec<Figure>> {
        match self {
            Source::Reference => reference::figures(quick),
            Source::Sepbit => Ok(sepbit::figures()),
            Source::Mdc => mdc::figures(quick),
            Source::Locality => locality::figures(quick),
            Source::Thesis => thesis::figures(quick, traces),
        }
    }
}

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
    fn new(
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
