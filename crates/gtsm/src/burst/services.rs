//! What the custom services are looked up by, for a batch at once.

use hopguard_packet::{Family, protocol};

use super::headers::Headers;
use super::lookup::Addresses;
use crate::table::listing::Listing;
use crate::table::services::{FIRST_PORT_SLOT, Services};
use crate::vector::Vector;

/// Each frame's [`Services::slots`], and then the low and the high word of its [`Services::admitting`].
#[inline(always)]
pub(super) fn keys<V: Vector, const WIDE: bool>(headers: &Headers<V>, services: &Services) -> [V; 4] {
    let number = headers.protocol();
    let first_slot =
        number.splat(FIRST_PORT_SLOT).but(number.is(protocol::UDP.into()), number.splat(FIRST_PORT_SLOT + 1));
    let last_port = number.splat(services.last_port);
    let (to, from) = (headers.destination_port().min(last_port), headers.source_port().min(last_port));
    let by_source = listed(headers.sources::<WIDE>(), &services.from, headers.ip);
    let by_destination = listed(headers.destinations::<WIDE>(), &services.to, headers.ip);
    [
        number.but(headers.ported, first_slot + to + to),
        number.but(headers.ported, first_slot + from + from),
        by_source.0 & by_destination.0,
        by_source.1 & by_destination.1,
    ]
}

/// The low and the high word of each frame's [`Listing::of`].
#[inline(always)]
fn listed<V: Vector, const WIDE: bool>(
    address: Addresses<'_, V, WIDE>,
    listing: &Listing,
    mut frames: V::Mask,
) -> (V, V) {
    let any = address.words[0];
    let (mut low, mut high) = (any.splat(listing.anyone as u32), any.splat((listing.anyone >> 32) as u32));
    for (net, set) in &listing.few {
        let within = address.in_net(net, frames);
        (low, high) = (low.but(within, any.splat(*set as u32)), high.but(within, any.splat((set >> 32) as u32)));
    }
    if listing.few.is_empty() {
        for level in if WIDE { &listing.index.levels } else { listing.index.levels(Family::V4) } {
            let (found, [its_low, its_high, _]) = address.find(level, frames);
            (low, high, frames) = (low.but(found, its_low), high.but(found, its_high), frames & !found);
        }
    }
    (low, high)
}
