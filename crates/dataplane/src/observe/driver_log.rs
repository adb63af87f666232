//! DPDK's own errors, in hopguard's log. A driver may make one for every frame, so they are rationed.

use std::time::Duration;

use hopguard_config::printable;

/// So many lines can come at once. After that there is one for each [`INTERVAL`].
const AT_ONCE: u32 = 10;
const INTERVAL: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct DriverLog {
    /// When the lines so far will have been paid for.
    paid_at: Duration,
    left_out: u64,
}

impl DriverLog {
    pub(crate) fn pass_on(&mut self, now: Duration) {
        let (lines, lost) = dpdk::take_logged_errors();
        for line in lines {
            if self.admits(now) {
                tracing::warn!("DPDK: {}", printable(&line));
            } else {
                self.left_out += 1;
            }
        }
        self.left_out += lost;
        if self.left_out != 0 && self.admits(now) {
            self.own_up();
        }
    }

    /// For when the process is about to end: DPDK's last words may say why, so they are not rationed.
    pub(crate) fn finish(&mut self) {
        self.paid_at = Duration::ZERO;
        self.pass_on(Duration::ZERO);
        self.own_up();
    }

    fn own_up(&mut self) {
        if let lines @ 1.. = std::mem::take(&mut self.left_out) {
            tracing::warn!(lines, "more of DPDK's errors were left out; -v shows them all");
        }
    }

    fn admits(&mut self, now: Duration) -> bool {
        let paid_at = self.paid_at.max(now) + INTERVAL;
        let admits = paid_at <= now + AT_ONCE * INTERVAL;
        if admits {
            self.paid_at = paid_at;
        }
        admits
    }
}
