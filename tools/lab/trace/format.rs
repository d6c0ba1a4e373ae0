//! The trace formats.

use std::fmt;

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Alibaba,
    #[value(alias = "cbs", alias = "tencent-cbs")]
    Tencent,
    #[value(alias = "msr-cambridge")]
    Msr,
    Spc,
    Systor,
    Cloudphysics,
    Disksim,
    Fiu,
    Blkparse,
    #[value(alias = "iolog", alias = "fio-iolog")]
    Fio,
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}
