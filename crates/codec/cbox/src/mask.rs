//! Which fields of a block count.

use crate::{
    Payload,
    proto::command::{MaskField, MaskMode},
};

/// A set of fields, each addressed by its path of tags. Tag 0 is a wildcard.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Mask {
    /// Every field counts. On a write, one that is left out is reset.
    #[default]
    All,
    /// Only these count.
    Inclusive(Vec<Vec<u32>>),
    /// All but these count. In a reply, they have no value now.
    Exclusive(Vec<Vec<u32>>),
}

fn agree(address: &[u32], path: &[u32]) -> bool {
    address.iter().zip(path).all(|(tag, wanted)| *tag == 0 || tag == wanted)
}

impl Mask {
    /// Whether the field at `path` counts with all that is in it.
    pub fn includes(&self, path: &[u32]) -> bool {
        match self {
            Self::All => true,
            Self::Inclusive(addresses) => {
                addresses.iter().any(|address| address.len() <= path.len() && agree(address, path))
            }
            Self::Exclusive(addresses) => !addresses.iter().any(|address| agree(address, path)),
        }
    }

    /// Whether nothing counts of the field at `path`.
    #[inline]
    pub fn excludes(&self, path: &[u32]) -> bool {
        match self {
            Self::All => false,
            Self::Inclusive(addresses) => !addresses.iter().any(|address| agree(address, path)),
            Self::Exclusive(addresses) => {
                addresses.iter().any(|address| address.len() <= path.len() && agree(address, path))
            }
        }
    }
}

impl Payload {
    /// The mask, with its padding removed.
    pub fn mask(&self) -> Mask {
        let unpadded = |field: &MaskField| {
            let len = field.address.iter().rposition(|&tag| tag != 0).map_or(0, |last| last + 1);
            field.address[..len].to_vec()
        };
        let addresses = || self.mask_fields.iter().map(unpadded).collect();
        match self.mask_mode() {
            MaskMode::Inclusive => Mask::Inclusive(addresses()),
            MaskMode::Exclusive => Mask::Exclusive(addresses()),
            MaskMode::NoMask => Mask::All,
        }
    }

    /// Replaces the mask.
    #[must_use]
    pub fn with_mask(mut self, mask: Mask) -> Self {
        self.set_mask(mask);
        self
    }

    #[inline]
    pub(crate) fn set_mask(&mut self, mask: Mask) {
        let (mode, addresses) = match mask {
            Mask::All => (MaskMode::NoMask, Vec::new()),
            Mask::Inclusive(addresses) => (MaskMode::Inclusive, addresses),
            Mask::Exclusive(addresses) => (MaskMode::Exclusive, addresses),
        };
        self.mask_mode = mode.into();
        self.mask_fields = addresses.into_iter().map(|address| MaskField { address }).collect();
    }
}
