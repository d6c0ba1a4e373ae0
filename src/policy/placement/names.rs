//! The placement policies by name.

use super::{
    Placement, Setup, bhb_dp, bit, dac, eti, fadac, mdc, multilog, multiqueue, nosep, sepbit,
    sepgc, sfr, sfs, warcip,
};

/// The names that [`by_name`] knows.
pub const NAMES: &[&str] = &[
    "bit",
    "sepbit",
    "sepbit-uw",
    "sepbit-gw",
    "bhb-dp",
    "bhb-dp-pre",
    "mdc",
    "multilog",
    "dac",
    "sfs",
    "fadac",
    "warcip",
    "eti",
    "multiqueue",
    "sfr",
    "sepgc",
    "nosep",
];

/// Makes the policy of that name.
pub fn by_name(name: &str, setup: &Setup) -> Option<Box<dyn Placement>> {
    Some(match name {
        "bit" => Box::new(bit::Bit::new(setup)),
        "sepbit" => Box::new(sepbit::SepBit::new(sepbit::Variant::Full, setup)),
        "sepbit-uw" => Box::new(sepbit::SepBit::new(sepbit::Variant::UserWrites, setup)),
        "sepbit-gw" => Box::new(sepbit::SepBit::new(sepbit::Variant::GcWrites, setup)),
        "bhb-dp" => Box::new(bhb_dp::BhbDp::new(bhb_dp::Variant::Full, setup)),
        "bhb-dp-pre" => Box::new(bhb_dp::BhbDp::new(bhb_dp::Variant::CountsOnly, setup)),
        "mdc" => Box::new(mdc::Mdc::new(setup)),
        "multilog" => Box::new(multilog::MultiLog::new(setup)),
        "dac" => Box::new(dac::Dac::new(setup)),
        "sfs" => Box::new(sfs::Sfs::new(setup)),
        "fadac" => Box::new(fadac::Fadac::new(setup)),
        "warcip" => Box::new(warcip::Warcip::new(setup)),
        "eti" => Box::new(eti::Eti::new()),
        "multiqueue" => Box::new(multiqueue::MultiQueue::new(setup)),
        "sfr" => Box::new(sfr::Sfr::new(setup)),
        "sepgc" => Box::new(sepgc::SepGc),
        "nosep" => Box::new(nosep::NoSep),
        _ => return None,
    })
}
