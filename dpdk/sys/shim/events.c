/* Resets and removals. DPDK reports them on threads of its own, so they are only noted here. */

#include "shim.h"

static struct {
	/* The worst that has happened, of what lasts. */
	_Atomic int fate;
	_Atomic bool is_recovering;
	_Atomic unsigned recoveries;
} ports[RTE_MAX_ETHPORTS];

static int on_port_event(uint16_t port, enum rte_eth_event_type event, __rte_unused void *ours,
			 __rte_unused void *theirs)
{
	switch (event) {
	case RTE_ETH_EVENT_ERR_RECOVERING:
		ports[port].is_recovering = true;
		break;
	case RTE_ETH_EVENT_RECOVERY_SUCCESS:
		ports[port].is_recovering = false;
		ports[port].recoveries++;
		break;
	default: {
		int fate = event == RTE_ETH_EVENT_INTR_RMV ? HG_PORT_REMOVED :
			   event == RTE_ETH_EVENT_INTR_RESET ? HG_PORT_RESET : HG_PORT_FAILED;

		if (fate > ports[port].fate)
			ports[port].fate = fate;
	}
	}
	return 0;
}

/* vfio asks for a device back by this way, whatever its driver, and the kernel waits until it has it. */
static void on_device_event(__rte_unused const char *name, enum rte_dev_event_type event, void *port)
{
	if (event == RTE_DEV_EVENT_REMOVE)
		ports[(uintptr_t)port].fate = HG_PORT_REMOVED;
}

int hg_port_watch(uint16_t port)
{
	const enum rte_eth_event_type events[] = {
		RTE_ETH_EVENT_INTR_RESET,	RTE_ETH_EVENT_INTR_RMV,	       RTE_ETH_EVENT_ERR_RECOVERING,
		RTE_ETH_EVENT_RECOVERY_SUCCESS, RTE_ETH_EVENT_RECOVERY_FAILED,
	};
	struct rte_eth_dev_info info;
	int error = rte_eth_dev_info_get(port, &info);

	if (error)
		return error;
	/* A closed port's number is given out again. */
	ports[port].fate = HG_PORT_WORKING;
	ports[port].is_recovering = false;
	for (unsigned i = 0; !error && i < RTE_DIM(events); i++)
		error = rte_eth_dev_callback_register(port, events[i], on_port_event, NULL);
	if (!error)
		error = rte_dev_event_callback_register(rte_dev_name(info.device), on_device_event, (void *)(uintptr_t)port);
	return error == -EEXIST ? 0 : error;
}

enum hg_condition hg_port_condition(uint16_t port)
{
	if (ports[port].fate != HG_PORT_WORKING)
		return ports[port].fate;
	if (ports[port].is_recovering)
		return HG_PORT_RECOVERING;
	/* mlx4 and mlx5 answer this, and send no event unless they were configured to. */
	return rte_eth_dev_is_removed(port) ? HG_PORT_REMOVED : HG_PORT_WORKING;
}

unsigned hg_port_recoveries(uint16_t port)
{
	return ports[port].recoveries;
}
