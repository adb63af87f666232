//! Items of earlier releases that hopguard itself has no use for.

use hopguard_config::Config;

use crate::{Appliance, Error};

impl Appliance {
    /// Swaps in new sessions, services, policies and rates. Each burst is judged wholly by the old or the new.
    /// The only error is [`Error::Unfit`], which leaves the old ones running.
    pub fn reload(&mut self, config: Config) -> Result<(), Error> {
        self.commit(self.preparer().prepare(config))
    }
}

#[cfg(test)]
mod tests {
    use hopguard_config::Machine;

    use crate::{Appliance, Cores, Error, Sessions, allowed_cores};

    #[test]
    fn a_reload_in_one_call_is_whole_or_nothing() {
        let config = |more: &str| {
            let text = format!("[[link]]\nwire = 'net_null1,no-rx=1'\nrouter = 'net_null0'\n{more}");
            hopguard_config::parse(&text, "test", &Machine::default()).unwrap()
        };
        let session = "[[session]]\nprotocol = 'bgp'\npeer = '192.0.2.2'\nlocal = '192.0.2.1'";
        let mut appliance = Appliance::start(config(""), &Cores::choose(&config("").dpdk, &allowed_cores())).unwrap();
        assert!(matches!(appliance.reload(config(&format!("mtu = 1400\n{session}"))), Err(Error::Unfit(_))));
        assert_eq!(appliance.report(&Sessions::None).session_count, 1);
        appliance.reload(config(session)).unwrap();
        assert_eq!(appliance.stop(&Sessions::None).unwrap().session_count, 2);
    }
}
