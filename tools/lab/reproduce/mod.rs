//! Figures from papers, simulators and models, and the experiments that measure them again.

mod figure;
mod locality;
mod mdc;
mod reference;
mod sepbit;
mod thesis;

use anyhow::Result;
use serde::Serialize;

pub use self::figure::{Basis, Figure, Tolerance};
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
