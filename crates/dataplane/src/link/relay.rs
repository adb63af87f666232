//! Passes a cut on from either port of a link to the other.
//!
//! A port that was taken down reads as down, so its state says nothing until it is brought up again and has had
//! time to find its peer. At most one port is held down, and only for as long as the other is cut.
//!
//! Time is counted in calls of [`Relay::tick`], ten to a second.

/// How many readings in a row make a port down, and up. A cut is urgent; a link that comes back may still flap.
const DOWN_READINGS: u32 = 3;
const UP_READINGS: u32 = 5;
/// How long a port gets to find its peer. Copper can take several seconds.
const GRACE: u32 = 100;
/// The grace doubles each time that it runs out, or two slow ports would take each other down in turn for ever.
const MOST_DOUBLINGS: u32 = 3;
const RETRY: u32 = 10;

pub(super) const ROLES: [&str; 2] = ["wire", "router port"];

/// One port of a link.
pub(super) trait Switchable {
    fn is_up(&self) -> bool;
    fn can_switch(&self) -> bool;
    /// Whether it comes up at once, with no peer to find.
    fn is_instant(&self) -> bool;
    fn switch(&self, up: bool) -> Result<(), String>;
}

#[derive(Default)]
struct State {
    /// Debounced.
    is_up: bool,
    /// Readings in a row that differ from `is_up`.
    streak: u32,
    /// What is left of its time to come up.
    grace: u32,
    /// The last switch that worked took it down.
    is_off: bool,
    /// How long until the next try, if the port may not be as it should.
    retry: Option<u32>,
}

impl State {
    fn is_cut(&self) -> bool {
        !self.is_off && !self.is_up && self.streak == 0 && self.grace == 0
    }
}

#[derive(Default)]
pub(super) struct Relay {
    states: [State; 2],
    /// The port that should be down.
    held: Option<usize>,
    doublings: u32,
}

impl Relay {
    pub(super) fn new(link: &str, ports: &[impl Switchable; 2]) -> Self {
        let state = |at: usize| {
            let is_up = ports[at].is_up();
            if !is_up {
                tracing::info!(link, "the {} is not up yet", ROLES[at]);
            }
            // Two NICs come up side by side, and the slower must not make the other begin again.
            let waits = !is_up && !ports.iter().any(Switchable::is_instant);
            State { is_up, grace: if waits { GRACE } else { 0 }, ..State::default() }
        };
        Self { states: [state(0), state(1)], held: None, doublings: 0 }
    }

    pub(super) fn holds_down(&self, at: usize) -> bool {
        self.states[at].is_off
    }

    /// For a port that has been restarted, and so is up whatever it was told.
    pub(super) fn tell_again(&mut self, at: usize) {
        if self.states[at].is_off {
            self.states[at].retry = Some(0);
        }
    }

    pub(super) fn tick(&mut self, link: &str, ports: &[impl Switchable; 2]) {
        (0..2).for_each(|at| self.read(link, at, &ports[at]));
        if self.states.iter().all(|state| state.is_up) {
            self.doublings = 0;
        }
        self.held = match self.held {
            Some(held) => Some(held).filter(|_| !self.states[1 - held].is_up),
            None => [1, 0].into_iter().find(|at| self.states[1 - at].is_cut() && ports[*at].can_switch()),
        };
        (0..2).for_each(|at| self.switch(link, at, &ports[at]));
    }

    fn read(&mut self, link: &str, at: usize, port: &impl Switchable) {
        let (state, role) = (&mut self.states[at], ROLES[at]);
        if state.is_off {
            return;
        }
        state.streak = if port.is_up() == state.is_up { 0 } else { state.streak + 1 };
        if state.streak == if state.is_up { DOWN_READINGS } else { UP_READINGS } {
            (state.is_up, state.streak, state.grace) = (!state.is_up, 0, 0);
            match state.is_up {
                true => tracing::info!(link, "the {role} is up"),
                false => tracing::warn!(link, "the {role} is down"),
            }
        } else if state.grace == 1 && state.streak == 0 {
            (state.grace, self.doublings) = (0, MOST_DOUBLINGS.min(self.doublings + 1));
            tracing::warn!(link, "the {role} is down");
        } else if state.grace > 1 {
            state.grace -= 1;
        }
    }

    fn switch(&mut self, link: &str, at: usize, port: &impl Switchable) {
        let (state, off) = (&mut self.states[at], self.held == Some(at));
        match &mut state.retry {
            None if state.is_off == off => return,
            Some(left @ 1..) => return *left -= 1,
            _ => {}
        }
        let (role, other) = (ROLES[at], ROLES[1 - at]);
        if let Err(error) = port.switch(!off) {
            if state.retry.replace(RETRY - 1).is_none() {
                let way = if off { "down" } else { "up" };
                tracing::warn!(link, "cannot set the {role} {way}, and will try again each second: {error}");
            }
            return;
        }
        let is_up = state.is_up && !state.is_off && !off;
        let grace = if is_up || port.is_instant() { 0 } else { GRACE << self.doublings };
        *state = State { is_up, grace, is_off: off, ..State::default() };
        match off {
            true => tracing::info!(link, "holding the {role} down until the {other} is back"),
            false => tracing::info!(link, "no longer holding the {role} down"),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// A NIC, which needs `delay` ticks to find its peer.
    #[derive(Default)]
    struct Nic {
        delay: u32,
        is_cut: Cell<bool>,
        is_off: Cell<bool>,
        refuses: Cell<bool>,
        wait: Cell<u32>,
        switches: Cell<u32>,
    }

    impl Switchable for Nic {
        fn is_up(&self) -> bool {
            !self.is_cut.get() && !self.is_off.get() && self.wait.get() == 0
        }

        fn can_switch(&self) -> bool {
            true
        }

        fn is_instant(&self) -> bool {
            false
        }

        fn switch(&self, up: bool) -> Result<(), String> {
            if self.refuses.get() {
                return Err("busy".into());
            }
            self.switches.update(|count| count + 1);
            self.is_off.set(!up);
            self.wait.set(self.delay);
            Ok(())
        }
    }

    fn link(delay: u32) -> (Relay, [Nic; 2]) {
        let nics = [(); 2].map(|()| Nic { delay, ..Nic::default() });
        (Relay::new("", &nics), nics)
    }

    fn run(relay: &mut Relay, nics: &[Nic; 2], ticks: u32) {
        for _ in 0..ticks {
            nics.iter().for_each(|nic| nic.wait.update(|wait| wait.saturating_sub(1)));
            relay.tick("", nics);
        }
    }

    #[test]
    fn a_short_flap_is_not_passed_on() {
        let (mut relay, nics) = link(0);
        for is_cut in [true, false].repeat(20) {
            nics[0].is_cut.set(is_cut);
            run(&mut relay, &nics, DOWN_READINGS - 1);
        }
        assert_eq!(nics[1].switches.get(), 0);
    }

    #[test]
    fn a_port_that_is_finding_its_peer_does_not_take_the_other_down() {
        let (mut relay, nics) = link(GRACE / 2);
        for is_cut in [true, false] {
            nics[1].is_cut.set(is_cut);
            run(&mut relay, &nics, 2 * GRACE);
        }
        assert_eq!(nics.each_ref().map(|nic| nic.switches.get()), [2, 0]);
    }

    #[test]
    fn a_restarted_port_is_taken_down_again() {
        let (mut relay, nics) = link(0);
        nics[0].is_cut.set(true);
        run(&mut relay, &nics, DOWN_READINGS);
        nics[1].is_off.set(false);
        relay.tell_again(1);
        run(&mut relay, &nics, 1);
        assert!(nics[1].is_off.get());
    }

    #[test]
    fn after_any_history_of_cuts_and_refusals_the_ports_settle_as_a_wire_would() {
        const STEPS: u32 = 5;
        for (delay, pause) in [(0, 4), (30, 7), (30, 2 * GRACE), (3 * GRACE, 7), (3 * GRACE, 2 * GRACE)] {
            for history in 0..4u32.pow(STEPS) {
                let (mut relay, nics) = link(delay);
                for step in (0..STEPS).map(|step| history >> (2 * step)) {
                    let nic = &nics[step as usize & 1];
                    (if step & 2 == 0 { &nic.is_cut } else { &nic.refuses }).update(|is| !is);
                    run(&mut relay, &nics, pause);
                }
                nics.iter().for_each(|nic| nic.refuses.set(false));
                run(&mut relay, &nics, 20 * GRACE);
                let is_whole = nics.iter().all(|nic| !nic.is_cut.get());
                assert_eq!(nics.each_ref().map(Nic::is_up), [is_whole; 2], "{delay} {pause} {history}");
                nics.iter().for_each(|nic| nic.is_cut.set(false));
                run(&mut relay, &nics, 20 * GRACE);
                assert!(nics.iter().all(Nic::is_up), "{delay} {pause} {history}");
            }
        }
    }
}
