//! Applies what placement has learned about files to the zones that GC chooses among.

use rustc_hash::FxHashMap;

use crate::meta::store::Store;
use crate::policy::ZoneView;
use crate::policy::placement::Outlook;
use crate::units::ZoneId;
use crate::zones::frozen::FrozenZones;

/// The most extents of doomed files that are looked up, since that is done under the lock.
const MAX_DOOMED_EXTENTS: usize = 1024;

pub(super) struct Stability {
    outlook: Outlook,
    /// The blocks of each zone that are about to die.
    doomed: FxHashMap<ZoneId, u32>,
}

impl Stability {
    /// Takes what needs the lock. It is `None` if placement has learned nothing of use.
    pub fn learned(store: &mut Store) -> Option<Stability> {
        let now = store.now();
        let outlook = store.placement().outlook(now)?;
        let mut doomed = FxHashMap::<ZoneId, u32>::default();
        let mut left = MAX_DOOMED_EXTENTS;
        for &ino in &outlook.doomed {
            // The file may have gone already.
            let extents = store.namespace().extents(ino, 0..u64::MAX, left).unwrap_or_default();
            left -= extents.len();
            for (at, extent) in
                extents.iter().filter_map(|extent| Some((extent.address()?, extent)))
            {
                let blocks = doomed.entry(at.zone).or_default();
                *blocks = blocks.saturating_add(extent.blocks);
            }
        }
        Some(Stability { outlook, doomed })
    }

    /// Fills in [`ZoneView::stability`].
    pub fn judge(&self, views: &mut [ZoneView], zones: &FrozenZones) {
        for view in views {
            let doomed = self.doomed.get(&view.id).map_or(0, |&blocks| blocks.min(view.live));
            view.stability = self.outlook.stability(view, &zones[view.id].contents, doomed);
        }
    }
}
