//! The kernel's own counts of what an interface lost on the way to a port.

use crate::Interface;

/// Which of an interface's counters are a port's loss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// The card had no room, before any socket.
    InTheNic,
    /// A tap's queue was full. To the kernel that is a failure to send.
    TowardTheReader,
}

impl Loss {
    fn of(self, interface: &Interface) -> u64 {
        match self {
            // Cards use either name, and some use both for one frame. `rx_dropped` can repeat a socket's drops.
            Self::InTheNic => interface.rx_fifo_errors.max(interface.rx_missed_errors),
            Self::TowardTheReader => interface.tx_dropped,
        }
    }
}

/// An interface's loss since this was made.
pub struct LossCounter {
    index: u32,
    loss: Loss,
    last: u64,
    count: u64,
}

impl LossCounter {
    pub fn new(interface: &Interface, loss: Loss) -> Self {
        Self { index: interface.index, loss, last: loss.of(interface), count: 0 }
    }

    /// An interface that cannot be read keeps its last count.
    pub fn count(&mut self) -> u64 {
        if let Ok(interface) = Interface::at(self.index) {
            let now = self.loss.of(&interface);
            // A card's reset can take its counters back to zero.
            self.count += now.saturating_sub(std::mem::replace(&mut self.last, now));
        }
        self.count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_that_a_card_counts_under_two_names_is_counted_once() {
        let lost = |(fifo, missed)| {
            let mut interface = Interface::default();
            (interface.rx_fifo_errors, interface.rx_missed_errors) = (fifo, missed);
            Loss::InTheNic.of(&interface)
        };
        assert_eq!([(5, 5), (5, 0), (0, 5)].map(lost), [5; 3]);
    }
}
