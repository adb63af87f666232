/* What Rust needs of DPDK's inline functions and of its structures, whose layouts change between
 * releases. Data-path calls take a whole burst. Errors are negative errno values. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include <rte_cycles.h>
#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_log.h>
#include <rte_mbuf.h>
#include <rte_ring.h>
#include <rte_version.h>

#include "events.h"

/* eal.c */

typedef void (*hg_log_fn)(uint32_t level, const char *text, size_t length);

int hg_log_to(hg_log_fn sink);
void hg_log_bpf_too(void);
int hg_probe(const char *device);
int hg_errno(void);
uint64_t hg_cycles(void);
/* A pool in the caller's `memory`, which no hardware can reach. If that is null, the EAL's memory is used. */
struct rte_mempool *hg_pool_create_in(const char *name, unsigned count, unsigned cache, uint16_t size, int socket,
				      bool packed, bool page_each, void *memory, size_t length);

/* port.c */

struct hg_port_info {
	int socket;
	uint16_t max_rx_queues;
	uint16_t max_tx_queues;
	uint16_t max_mtu;
	uint8_t mac[6];
	bool hashes_addresses;
	bool sends_chains;
};

struct hg_port_stats {
	uint64_t rx_missed;
	uint64_t rx_errors;
	uint64_t rx_no_mbuf;
	uint64_t tx_errors;
};

int hg_port_find(const char *device);
int hg_port_info(uint16_t port, struct hg_port_info *info);
/* `receives` and `sends` say whether frames may be chains of buffers. */
int hg_port_configure_chains(uint16_t port, uint16_t rx_queues, uint16_t tx_queues, uint16_t mtu, bool receives,
			     bool sends);
int hg_port_stop_pausing(uint16_t port, bool even_if_off);
int hg_port_firmware(uint16_t port, char *version, size_t size);
int hg_port_setup_queues(uint16_t port, uint16_t rx_descriptors, uint16_t tx_descriptors, struct rte_mempool *pool);
int hg_port_stats(uint16_t port, struct hg_port_stats *stats);
/* The driver's name, which lasts for ever. */
const char *hg_port_driver(uint16_t port);
/* The index of its kernel interface, or 0. */
uint32_t hg_port_interface(uint16_t port);
void hg_port_count_queues(uint16_t port);
int hg_port_xstat_id(uint16_t port, const char *name, uint64_t *id);
int hg_port_xstats(uint16_t port, const uint64_t *ids, uint64_t *values, uint32_t count);
/* 1 if up, 0 if down. */
int hg_port_link(uint16_t port);

/* burst.c */

/* The fields of struct rte_mbuf that Rust reads in place. burst.c checks each offset. */
struct hg_mbuf {
	uint8_t *buf_addr;
	uint64_t unused_0;
	uint16_t data_off;
	uint16_t unused_1;
	uint16_t nb_segs;
	uint16_t unused_2[7];
	uint32_t pkt_len;
	uint16_t data_len;
	uint16_t unused_3;
	/* hash.usr, which is the application's once a frame is received. */
	uint32_t stamp;
};

struct hg_marked_mbuf {
	struct hg_mbuf start;
	/* The rest of the union that the stamp is in. */
	uint32_t mark;
};

/* The ol_flags of an mbuf whose buffer is not its own. */
static const uint64_t HG_BORROWED = 3ULL << 61;

uint16_t hg_rx(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count, bool prefetch);
void hg_pool_warm(struct rte_mempool *pool, unsigned count);
uint16_t hg_tx(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
void hg_free(struct rte_mbuf **mbufs, unsigned count);
void hg_put(struct rte_mbuf **mbufs, unsigned count);
size_t hg_mbuf_plain_offset(const struct rte_mbuf *mbuf, size_t room);
struct rte_mbuf *hg_mbuf_from(struct rte_mempool *pool, const uint8_t *bytes, uint32_t length);
struct rte_mbuf *hg_mbuf_next(const struct rte_mbuf *segment);
bool hg_mbuf_is_private(const struct rte_mbuf *segment);

struct rte_ring *hg_ring_create(const char *name, unsigned capacity, int socket);
unsigned hg_ring_enqueue(struct rte_ring *ring, struct rte_mbuf **mbufs, unsigned count);
unsigned hg_ring_dequeue(struct rte_ring *ring, struct rte_mbuf **mbufs, unsigned count);
void hg_ring_prefetch(const struct rte_ring *ring);
unsigned hg_ring_count(const struct rte_ring *ring);

/* tap.c */

/* Adds to `too_long` the frames that no buffer holds, and drops them. */
uint16_t hg_tap_rx(int tap, struct rte_mempool *pool, struct rte_mbuf **mbufs, uint16_t count, uint16_t *too_long);
/* Stops at the first frame that the kernel refuses. */
uint16_t hg_tap_tx(int tap, struct rte_mbuf **mbufs, uint16_t count);

/* compat.c */

struct rte_mempool *hg_pool_create(const char *name, unsigned count, unsigned cache, uint16_t size, int socket,
				   bool packed, bool page_each);
int hg_port_configure(uint16_t port, uint16_t rx_queues, uint16_t tx_queues, uint16_t mtu);
int hg_rx_has(uint16_t port, uint16_t queue, uint16_t count);

/* heap.c, hash.c and acl.c, built only for the benchmark */

int hg_heap_create(const char *name, void *memory, size_t length, size_t page_size);

struct rte_hash;

#define HG_HASH_BULK 64

/* Keys are 8 bytes. */
struct rte_hash *hg_hash_create(const char *name, uint32_t entries, int socket);
int hg_hash_add(struct rte_hash *hash, const uint8_t *key);
int hg_hash_lookup(const struct rte_hash *hash, const uint8_t **keys, int32_t *positions, uint32_t count);
void hg_hash_free(struct rte_hash *hash);

struct rte_acl_ctx;

/* IPv4 in host order. A port range is first, last. */
struct hg_acl_rule {
	uint32_t source;
	uint32_t destination;
	uint16_t source_ports[2];
	uint16_t destination_ports[2];
	uint8_t protocol;
	uint32_t result;
};

struct rte_acl_ctx *hg_acl_build(const char *name, const struct hg_acl_rule *rules, uint32_t count);
struct rte_acl_ctx *hg_acl_build_on(const char *name, const struct hg_acl_rule *rules, uint32_t count, int socket);
int hg_acl_set_algorithm(struct rte_acl_ctx *acl, int algorithm);
/* Each header is 24 bytes: IPv4 without options, then the ports. */
int hg_acl_classify(const struct rte_acl_ctx *acl, const uint8_t **headers, uint32_t *results, uint32_t count);
void hg_acl_free(struct rte_acl_ctx *acl);
