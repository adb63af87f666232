//! The rates that the operator has set.

use hopguard_gtsm::{Claim, ServiceId, Tier};

use crate::{Limit, Meter, Rate, room};

/// A service's account, and its account for fragments.
const SERVICE_ACCOUNTS: usize = 2 * ServiceId::COUNT;

/// One configuration's rates, for each link.
pub struct Limits {
    pub(crate) total: Option<Rate>,
    on_link: Option<Rate>,
    unknown: Option<Rate>,
    pub(crate) transit: Option<Rate>,
    pub(crate) fragments: Option<Rate>,
    pub(crate) services: Box<[Option<Rate>; ServiceId::COUNT]>,
    /// By number. A session's bucket is for all links. Empty if none has a rate.
    sessions: Vec<Option<(Rate, Meter)>>,
    /// For the on-link and the Unknown tier, by account.
    ceilings: Box<[[u32; SERVICE_ACCOUNTS]; 2]>,
}

/// No limit at all.
impl Default for Limits {
    fn default() -> Self {
        Self {
            total: None,
            on_link: None,
            unknown: None,
            transit: None,
            fragments: None,
            services: Box::new([None; _]),
            sessions: Vec::new(),
            ceilings: Box::new([[u32::MAX; _]; _]),
        }
    }
}

/// Each rate is in packets a second.
impl Limits {
    pub fn set_total(&mut self, rate: Option<u32>) {
        self.total = rate.map(Rate::shaping);
    }

    pub fn set_lanes(&mut self, on_link: Option<u32>, unknown: Option<u32>, fragments: Option<u32>) {
        [self.on_link, self.unknown, self.fragments] =
            [on_link, unknown, fragments].map(|rate| rate.map(Rate::policing));
        self.work_out_ceilings();
    }

    /// Gives transit a budget of its own, outside the total.
    #[doc(hidden)]
    pub fn set_transit(&mut self, rate: Option<u32>) {
        self.transit = rate.map(Rate::policing);
    }

    pub fn set_service(&mut self, service: ServiceId, rate: u32) {
        self.services[service.index()] = Some(Rate::policing(rate));
        self.work_out_ceilings();
    }

    pub fn set_session(&mut self, number: u32, rate: u32) {
        self.sessions.resize_with(self.sessions.len().max(number as usize + 1), || None);
        self.sessions[number as usize] = Some((Rate::policing(rate), Meter::default()));
    }

    pub fn has_total(&self) -> bool {
        self.total.is_some()
    }

    fn work_out_ceilings(&mut self) {
        let of_tier = |tier| {
            std::array::from_fn(|account| {
                let rates = self.rates(tier, Claim::new(false, account as u32, 0));
                rates
                    .filter(|(_, limit)| *limit != Limit::Router)
                    .map(|(rate, _)| room::ceiling(rate))
                    .min()
                    .unwrap_or(u32::MAX)
            })
        };
        *self.ceilings = [Tier::OnLink, Tier::Unknown].map(of_tier);
    }

    /// How much an account may have waiting, for [`Room::admit`](crate::Room::admit).
    #[inline(always)]
    pub fn ceiling(&self, tier: Tier, claim: Claim) -> u32 {
        match tier {
            Tier::OnLink | Tier::Unknown => {
                self.ceilings[usize::from(tier == Tier::Unknown)][claim.account() as usize % SERVICE_ACCOUNTS]
            }
            Tier::Transit => self.transit.map_or(u32::MAX, room::ceiling),
            _ => self.session(tier, claim).map_or(u32::MAX, |(rate, _)| room::ceiling(*rate)),
        }
    }

    /// The lowest limit on an account, which is the one that a flood of it alone will meet.
    #[inline]
    pub fn lowest(&self, tier: Tier, claim: Claim) -> Limit {
        self.rates(tier, claim).min_by_key(|(rate, _)| rate.per_second()).map_or(Limit::Router, |(_, limit)| limit)
    }

    fn rates(&self, tier: Tier, claim: Claim) -> impl Iterator<Item = (Rate, Limit)> {
        let rates = [
            (self.session(tier, claim).map(|(rate, _)| *rate), Limit::Session),
            (self.service(tier, claim), Limit::Service),
            (self.fragment(tier, claim), Limit::Fragments),
            (self.lane(tier), Limit::Lane),
            (self.total.filter(|_| self.counts_toward_total(tier)), Limit::Router),
        ];
        rates.into_iter().filter_map(|(rate, limit)| Some((rate?, limit)))
    }

    #[inline]
    pub(crate) fn counts_toward_total(&self, tier: Tier) -> bool {
        tier != Tier::Transit || self.transit.is_none()
    }

    /// Whether the account has a rate of its own.
    #[inline]
    pub(crate) fn is_capped(&self, tier: Tier, claim: Claim) -> bool {
        self.session(tier, claim).is_some() || self.service(tier, claim).or(self.fragment(tier, claim)).is_some()
    }

    #[inline]
    pub(crate) fn lane(&self, tier: Tier) -> Option<Rate> {
        match tier {
            Tier::OnLink => self.on_link,
            Tier::Unknown => self.unknown,
            Tier::Transit => self.transit,
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn session(&self, tier: Tier, claim: Claim) -> Option<&(Rate, Meter)> {
        self.sessions.get(claim.account() as usize).filter(|_| matches!(tier, Tier::Adjacent | Tier::Distant))?.as_ref()
    }

    #[inline]
    pub(crate) fn service(&self, tier: Tier, claim: Claim) -> Option<Rate> {
        self.services[claim.service().index()].filter(|_| tier.has_services())
    }

    #[inline]
    pub(crate) fn fragment(&self, tier: Tier, claim: Claim) -> Option<Rate> {
        self.fragments.filter(|_| tier.has_services() && claim.account() & Claim::FRAGMENT_ACCOUNT != 0)
    }
}
