//! A histogram of nanoseconds with eight buckets to each power of two.

use crate::observe::counter::Counter;
use crate::report::Latency;

const STEPS: u32 = 8;
const BUCKETS: usize = 240;

pub(crate) struct Histogram([Counter; BUCKETS]);

impl Default for Histogram {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Counter::default()))
    }
}

impl Histogram {
    #[inline]
    pub(crate) fn record(&self, nanoseconds: u32, count: usize) {
        let shift = nanoseconds.max(STEPS).ilog2() - STEPS.ilog2();
        self.0[(shift * STEPS + (nanoseconds >> shift)) as usize].add(count);
    }

    /// Each quantile is its bucket's upper edge, so at most an eighth too high.
    pub(crate) fn summarise<'a>(histograms: impl Iterator<Item = &'a Self> + Clone) -> Latency {
        let counts: Vec<u64> = (0..BUCKETS).map(|at| histograms.clone().map(|each| each.0[at].get()).sum()).collect();
        let frames: u64 = counts.iter().sum();
        let quantile = |share: f64| {
            let mut below = 0;
            let bucket = counts.iter().position(|count| {
                below += count;
                frames != 0 && below as f64 >= share * frames as f64
            });
            bucket.map(|bucket| upper_edge(bucket as u32) as f64 / 1000.0)
        };
        Latency { frames, p50_us: quantile(0.5), p99_us: quantile(0.99), p999_us: quantile(0.999) }
    }
}

fn upper_edge(bucket: u32) -> u64 {
    let shift = (bucket / STEPS).saturating_sub(1);
    u64::from(bucket - shift * STEPS + 1) << shift
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_is_never_low_and_at_most_an_eighth_high() {
        for nanoseconds in [8, 9, 1000, 65_535, 65_536, 99_999, u32::MAX] {
            let histogram = Histogram::default();
            histogram.record(nanoseconds, 1);
            let read = Histogram::summarise([&histogram].into_iter()).p50_us.unwrap() * 1000.0;
            assert!((1.0..=1.1251).contains(&(read / f64::from(nanoseconds))), "{nanoseconds} read as {read}");
        }
    }

    #[test]
    fn the_tail_shows_in_the_high_quantiles_only() {
        let histogram = Histogram::default();
        histogram.record(1000, 995);
        histogram.record(1_000_000, 5);
        let latency = Histogram::summarise([&histogram].into_iter());
        assert!(latency.p99_us.unwrap() < 2.0 && latency.p999_us.unwrap() >= 1000.0, "{latency:?}");
    }
}
