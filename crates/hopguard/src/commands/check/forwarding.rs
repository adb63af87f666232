//! What a configuration takes the router to forward.

use hopguard_config::Config;
use hopguard_gtsm::{BuiltinService, CustomService, Elsewhere, Rules, Unresolved};

use super::join;

pub(super) fn consequences(rules: &Rules) -> Vec<String> {
    let mut said = Vec::new();
    if rules.router_addresses.is_empty() {
        said.push("No [router] addresses are set, so nothing is transit: every frame goes through a lane.".into());
    } else {
        let (addresses, subnets) = (join(&rules.router_addresses), join(&rules.router_subnets));
        said.push(format!(
            "Packets for other addresses than the router's ({addresses}) are transit, unless they expire."
        ));
        said.extend((!subnets.is_empty()).then(|| match rules.unresolved {
            Unresolved::Transit => format!("The broadcast or anycast address of each subnet ({subnets}) is the router's too."),
            Unresolved::Share => format!(
                "In the router's subnets ({subnets}), only hosts that have been heard from get transit. The rest share `unresolved`."
            ),
        }));
        said.push(match rules.router_tunnels.as_slice() {
            [] => "Only sessions' tunnels carry transit through the router; `router.tunnels` lists others.".into(),
            sources => format!("Tunnels from {} carry transit through the router.", join(sources)),
        });
    }
    if !rules.router_opens.is_empty() {
        said.push(format!(
            "Tunnels in UDP are opened ({}), so a session that runs in one must name its `tunnel`.",
            join(&rules.router_opens)
        ));
    }
    if rules.sessions.iter().any(|session| session.policy.elsewhere == Elsewhere::Ignore) {
        said.push(
            "elsewhere = \"ignore\" assumes that other links and VLANs, and labels from 16 up, lead only to other VRFs. \
             If one leads to the session's own, a spoofer there is not stopped."
                .into(),
        );
    }
    said
}

pub(super) fn warnings(config: &Config) -> Vec<String> {
    let rules = &config.rules;
    let of_service = |service: &CustomService| {
        let name = &service.name;
        let fits_all = service.has_any_protocol() && service.from.is_empty() && service.to.is_empty();
        let has_builtins_name = BuiltinService::ALL.iter().any(|builtin| builtin.name().eq_ignore_ascii_case(name));
        if service.is_transit && rules.router_addresses.is_empty() {
            Some(format!("service \"{name}\" has no effect: nothing is transit until `router.addresses` is set"))
        } else if service.is_transit && fits_all {
            Some(format!(
                "service \"{name}\" makes nearly everything transit, so a flood reaches the router's CPU unlimited; \
                 give it a `protocol`, `from` or `to`"
            ))
        } else {
            (fits_all && has_builtins_name).then(|| {
                format!(
                    "service \"{name}\" is your own, and with no `protocol`, `from` or `to` it takes every Unknown and \
                     on-link frame; to cap the built-in service of that name, add builtin = true"
                )
            })
        }
    };
    let is_idle = rules.unresolved == Unresolved::Share && rules.router_addresses.is_empty();
    let idle = is_idle.then(|| "unresolved = \"share\" has no effect until `router.addresses` is set".into());
    rules.services.iter().filter_map(of_service).chain(idle).collect()
}
