#include <string.h>

#include "shim.h"

/* Hashing ports too would send a datagram's fragments to another queue than its flow. But some NICs, such
 * as i40e, hash only by packet type, and would put all TCP and UDP on one queue. */
static uint64_t hash_types(const struct rte_eth_dev_info *info)
{
	uint64_t offered = info->flow_type_rss_offloads;

	return offered & (offered & RTE_ETH_RSS_IPV4 ? RTE_ETH_RSS_IP : RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP);
}

int hg_port_find(const char *device)
{
	struct rte_eth_dev_info info;
	uint16_t port;

	RTE_ETH_FOREACH_DEV(port) {
		if (rte_eth_dev_info_get(port, &info) == 0 && strcmp(rte_dev_name(info.device), device) == 0)
			return port;
	}
	return -ENODEV;
}

/* The highest MTU that rte_eth_dev_configure accepts. */
static uint16_t max_mtu(const struct rte_eth_dev_info *info)
{
	if (info->max_mtu != UINT16_MAX && info->max_rx_pktlen > info->max_mtu)
		return info->max_mtu;
	return RTE_MIN(info->max_rx_pktlen - RTE_ETHER_HDR_LEN - RTE_ETHER_CRC_LEN, (uint32_t)info->max_mtu);
}

int hg_port_info(uint16_t port, struct hg_port_info *out)
{
	struct rte_eth_dev_info info;
	struct rte_ether_addr mac;
	int error = rte_eth_dev_info_get(port, &info);

	if (error || (error = rte_eth_macaddr_get(port, &mac)))
		return error;
	*out = (struct hg_port_info){
		.socket = rte_eth_dev_socket_id(port),
		.max_rx_queues = info.max_rx_queues,
		.max_tx_queues = info.max_tx_queues,
		.max_mtu = max_mtu(&info),
		.hashes_addresses = hash_types(&info),
		.sends_chains = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS,
	};
	memcpy(out->mac, mac.addr_bytes, sizeof(out->mac));
	return 0;
}

/* No offload that changes a frame is turned on: VLAN tags stay, and checksums are the router's job. */
int hg_port_configure_chains(uint16_t port, uint16_t rx_queues, uint16_t tx_queues, uint16_t mtu, bool receives,
			     bool sends)
{
	struct rte_eth_conf conf = {.rxmode.mtu = mtu};
	struct rte_eth_dev_info info;
	int error = rte_eth_dev_info_get(port, &info);

	if (error)
		return error;
	if (rx_queues > 1 && hash_types(&info)) {
		conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
		conf.rx_adv_conf.rss_conf.rss_hf = hash_types(&info);
	}
	if (receives)
		conf.rxmode.offloads = info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_SCATTER;
	if (sends)
		conf.txmode.offloads = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
	error = rte_eth_dev_configure(port, rx_queues, tx_queues, &conf);
	if (error || mtu == RTE_ETHER_MTU)
		return error;
	error = rte_eth_dev_set_mtu(port, mtu);
	return error == -ENOTSUP ? 0 : error;
}

int hg_port_setup_queues(uint16_t port, uint16_t rx_descriptors, uint16_t tx_descriptors, struct rte_mempool *pool)
{
	struct rte_eth_dev_info info;
	int socket = rte_eth_dev_socket_id(port);
	int error = rte_eth_dev_info_get(port, &info);

	if (error)
		return error;
	/* Otherwise one full queue can back up the NIC's shared buffer, and lose the other queues' frames.
	 * But igb counts only what that buffer loses, so there a queue's own drops would go unseen. */
	info.default_rxconf.rx_drop_en |= info.nb_rx_queues > 1 && strcmp(info.driver_name, "net_e1000_igb") != 0;
	error = rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx_descriptors, &tx_descriptors);
	for (uint16_t queue = 0; !error && queue < info.nb_rx_queues; queue++)
		error = rte_eth_rx_queue_setup(port, queue, rx_descriptors, socket, &info.default_rxconf, pool);
	for (uint16_t queue = 0; !error && queue < info.nb_tx_queues; queue++)
		error = rte_eth_tx_queue_setup(port, queue, tx_descriptors, socket, NULL);
	return error;
}

int hg_port_stop_pausing(uint16_t port, bool even_if_off)
{
	struct rte_eth_fc_conf conf = {0};
	int error = rte_eth_dev_flow_ctrl_get(port, &conf);

	if (error)
		return error == -ENOTSUP ? 0 : error;
	if (conf.mode == RTE_ETH_FC_NONE && !even_if_off)
		return 0;
	conf.mode = RTE_ETH_FC_NONE;
	return rte_eth_dev_flow_ctrl_set(port, &conf);
}

int hg_port_firmware(uint16_t port, char *version, size_t size)
{
	return rte_eth_dev_fw_version_get(port, version, size);
}

int hg_port_stats(uint16_t port, struct hg_port_stats *out)
{
	/* af_xdp and vmxnet3 write a counter for each of their queues, though the arrays hold only 16. */
	struct {
		struct rte_eth_stats stats;
		uint64_t overrun[RTE_MAX_QUEUES_PER_PORT];
	} padded;
	struct rte_eth_stats *stats = &padded.stats;
	int error = rte_eth_stats_get(port, stats);

	if (!error)
		*out = (struct hg_port_stats){stats->imissed, stats->ierrors, stats->rx_nombuf, stats->oerrors};
	return error;
}

const char *hg_port_driver(uint16_t port)
{
	struct rte_eth_dev_info info;

	return rte_eth_dev_info_get(port, &info) == 0 && info.driver_name ? info.driver_name : "";
}

uint32_t hg_port_interface(uint16_t port)
{
	struct rte_eth_dev_info info;

	return rte_eth_dev_info_get(port, &info) == 0 ? info.if_index : 0;
}

/* igc reports nothing of a queue until it is given a counter. */
void hg_port_count_queues(uint16_t port)
{
	struct rte_eth_dev_info info;

	if (rte_eth_dev_info_get(port, &info) != 0)
		return;
	for (uint16_t queue = 0; queue < info.nb_rx_queues; queue++)
		rte_eth_dev_set_rx_queue_stats_mapping(port, queue, queue);
}

int hg_port_xstat_id(uint16_t port, const char *name, uint64_t *id)
{
	return rte_eth_xstats_get_id_by_name(port, name, id);
}

int hg_port_xstats(uint16_t port, const uint64_t *ids, uint64_t *values, uint32_t count)
{
	return rte_eth_xstats_get_by_id(port, ids, values, count);
}

int hg_port_link(uint16_t port)
{
	struct rte_eth_link link;
	int error = rte_eth_link_get_nowait(port, &link);

	return error ? error : link.link_status == RTE_ETH_LINK_UP;
}
