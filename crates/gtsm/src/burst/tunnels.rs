//! Transit in declared tunnels. What they carry is copied out, and goes through the stages as a batch of its own.

use hopguard_packet::{Bytes, Frame, Route, Upper, Window, positions, protocol};

use super::batch::Batch;
use super::fields::ipv6;
use super::headers::{Headers, by_width};
use crate::rules::wrapping::MALFORMED;
use crate::table::checks::PORT_BITS;
use crate::vector::{Array, Mask, Vector};
use crate::{Table, Verdict};

const TYPE_AT: usize = 12;
const PAYLOAD_AT: usize = 14;

/// Space for the insides of one batch.
pub(super) struct Insides<V: Vector> {
    headers: Headers<V>,
    peeled: Peeled,
}

/// Each mask has a bit for each frame of the batch.
struct Peeled {
    /// What each tunnel carries, laid out as an Ethernet frame.
    windows: [Window; 16],
    lengths: Array,
    frames: u32,
    tenants: u32,
    /// Their SRv6 segments lead away from the router.
    routed_on: u32,
}

/// Where the upper layer of each frame of a batch lies.
#[derive(Default)]
struct Uppers {
    starts: Array,
    lengths: Array,
    ports: Array,
}

impl<V: Vector> Insides<V> {
    pub(super) fn new(any: V) -> Self {
        let peeled = Peeled { windows: [[0; _]; _], lengths: Array::default(), frames: 0, tenants: 0, routed_on: 0 };
        Self { headers: Headers::new(any), peeled }
    }

    /// Settles those of a batch's `left` that are transit in a declared tunnel, and returns them.
    #[inline(always)]
    pub(super) fn settle<F: Frame>(
        &mut self,
        table: &Table,
        outer: &Headers<V>,
        frames: &[F],
        left: u32,
        out: &mut [Verdict],
    ) -> u32 {
        let chosen = left & by_width!(outer, |WIDE| in_declared_tunnel::<V, WIDE>(table, outer)).bits();
        if chosen == 0 {
            return 0;
        }
        let mut uppers = Uppers::default();
        outer.transport_at.store(&mut uppers.starts);
        outer.transport_len.store(&mut uppers.lengths);
        outer.to_port.store(&mut uppers.ports);
        self.peeled.fill(table, frames, &uppers, chosen);

        let mut verdicts = [MALFORMED; 16];
        let (settled, is_read) = self.judge(table, outer, &mut verdicts);
        positions(settled.into()).for_each(|at| out[at] = verdicts[at % 16]);
        settled | settle_plainly(table, frames, &uppers, chosen & !(settled | is_read), out)
    }

    /// Returns the frames that are transit, and those of which a shortcut could tell no more.
    #[inline(always)]
    fn judge(&mut self, table: &Table, outer: &Headers<V>, verdicts: &mut [Verdict]) -> (u32, u32) {
        let (any, inner, peeled) = (outer.ttl, &mut self.headers, &self.peeled);
        inner.read::<true>(&peeled.windows.each_ref(), any.load(&peeled.lengths.0), 0);
        inner.open(&table.tunnels.opens);
        let routed_on = any.mask_of(peeled.routed_on);
        let frames = inner.ip & any.mask_of(peeled.frames) & (outer.has_hops_left() | !routed_on);
        let mut batch = Batch::<V, true, true>::new(table, inner);
        batch.sessionless(frames, any.none(), any.mask_of(peeled.tenants));
        let ttl = inner.ttl.but(routed_on, outer.ttl);
        V::store_verdicts(batch.sessions, batch.codes.with(ttl), verdicts);
        (batch.settled.bits(), (frames & (inner.plain | inner.tunnels)).bits())
    }
}

impl Uppers {
    /// A frame up to the end of its packet, and its upper layer.
    #[inline(always)]
    fn of<'a>(&self, at: usize, frame: &'a impl Frame) -> (Bytes<'a>, Upper<'a>) {
        let [start, length, port] = [&self.starts, &self.lengths, &self.ports].map(|array| array.0[at % 16] as usize);
        let frame = frame.head().take(start + length);
        (frame, Upper { protocol: (port >> PORT_BITS) as u8, payload: frame.skip(start) })
    }
}

impl Peeled {
    #[inline(never)]
    fn fill<F: Frame>(&mut self, table: &Table, frames: &[F], uppers: &Uppers, chosen: u32) {
        let (mut peeled, mut tenants, mut routed_on) = (0, 0, 0);
        for at in positions(chosen.into()) {
            let (_, mut upper) = uppers.of(at, &frames[at]);
            if upper.protocol == protocol::ROUTING {
                let (Ok(route), &[next, length, ..]) = (Route::read(upper.payload), upper.payload.held()) else {
                    continue;
                };
                routed_on |=
                    u32::from(route.is_some_and(|route| route.has_stops_left && table.leads_away(route))) << at;
                upper = Upper { protocol: next, payload: upper.payload.skip(8 + 8 * usize::from(length)) };
            }
            let Some(passage) = table.unclaimed_passage(upper) else { continue };
            let Some((kind, payload)) = passage.contents() else { continue };
            let (window, held) = (&mut self.windows[at % 16], payload.held());
            window[TYPE_AT..PAYLOAD_AT].copy_from_slice(&kind.to_be_bytes());
            match held.first_chunk::<{ size_of::<Window>() - PAYLOAD_AT }>() {
                Some(start) => window[PAYLOAD_AT..].copy_from_slice(start),
                None => window[PAYLOAD_AT..][..held.len()].copy_from_slice(held),
            }
            self.lengths.0[at % 16] = (PAYLOAD_AT + held.len()) as u32;
            (peeled, tenants) = (peeled | 1 << at, tenants | u32::from(passage.has_tenants()) << at);
        }
        (self.frames, self.tenants, self.routed_on) = (peeled, tenants, routed_on);
    }
}

#[inline(never)]
fn settle_plainly<F: Frame>(table: &Table, frames: &[F], uppers: &Uppers, left: u32, out: &mut [Verdict]) -> u32 {
    let mut settled = 0;
    for at in positions(left.into()) {
        let verdict = match uppers.of(at, &frames[at]) {
            (frame, Upper { protocol: protocol::ROUTING, payload }) => {
                table.routed_transit(frame.skip(frame.wire_len() - payload.wire_len() - 4 * ipv6::WORDS))
            }
            (_, upper) => table.tunnelled_transit(upper),
        };
        if let Some(verdict) = verdict {
            (out[at], settled) = (verdict, settled | 1 << at);
        }
    }
    settled
}

/// The frames that hold a whole packet from a declared tunnel to the router, which is itself no session's.
#[inline(always)]
fn in_declared_tunnel<V: Vector, const WIDE: bool>(table: &Table, headers: &Headers<V>) -> V::Mask {
    let (from, own, tunnels) = (headers.sources::<WIDE>(), &table.router.own, &table.tunnels);
    let carriers = headers.tunnels & !headers.labels().has_alert | headers.routed & !headers.labelled;
    let (to, declared) = (headers.destinations::<WIDE>(), from.is_in(&tunnels.sources, carriers));
    let frames = to.is_in(own, declared) | to.is_everyones(declared);
    if tunnels.has_peers { frames & !from.is_in(own, frames) & !from.is_in(&tunnels.peers, frames) } else { frames }
}
