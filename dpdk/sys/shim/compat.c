/* Functions of earlier releases that hopguard itself has no use for. */

#include "shim.h"

struct rte_mempool *hg_pool_create(const char *name, unsigned count, unsigned cache, uint16_t size, int socket,
				   bool packed, bool page_each)
{
	return hg_pool_create_in(name, count, cache, size, socket, packed, page_each, NULL, 0);
}

int hg_port_configure(uint16_t port, uint16_t rx_queues, uint16_t tx_queues, uint16_t mtu)
{
	return hg_port_configure_chains(port, rx_queues, tx_queues, mtu, mtu > RTE_ETHER_MTU, mtu > RTE_ETHER_MTU);
}

/* Negative if the driver cannot tell, or its ring is too short to have so many. */
int hg_rx_has(uint16_t port, uint16_t queue, uint16_t count)
{
	int status = rte_eth_rx_descriptor_status(port, queue, count);

	return status == RTE_ETH_RX_DESC_DONE ? 1 : status == RTE_ETH_RX_DESC_AVAIL ? 0 : -1;
}
