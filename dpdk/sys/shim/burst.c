#include <stddef.h>
#include <string.h>

#include <rte_memcpy.h>
#include <rte_prefetch.h>

/* DPDK's own copy is compiled for the oldest processor; the C library picks the widest at run time. */
#undef rte_memcpy
#define rte_memcpy memcpy

#include "shim.h"

#define MIRRORS(ours, theirs) \
	_Static_assert(offsetof(struct hg_marked_mbuf, ours) == offsetof(struct rte_mbuf, theirs) && \
		       sizeof(((struct hg_marked_mbuf *)0)->ours) == sizeof(((struct rte_mbuf *)0)->theirs), \
		       "struct hg_mbuf does not match this DPDK's rte_mbuf." #theirs)

MIRRORS(start.buf_addr, buf_addr);
MIRRORS(start.data_off, data_off);
MIRRORS(start.nb_segs, nb_segs);
MIRRORS(start.pkt_len, pkt_len);
MIRRORS(start.data_len, data_len);
MIRRORS(start.stamp, hash.usr);
MIRRORS(mark, hash.fdir.hi);

uint16_t hg_rx(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count, bool prefetch)
{
	count = rte_eth_rx_burst(port, queue, mbufs, count);
	for (uint16_t i = 0; prefetch && i < count; i++)
		rte_prefetch0(rte_pktmbuf_mtod(mbufs[i], void *));
	return count;
}

/* Starts loading the mbufs that this thread would allocate next. */
void hg_pool_warm(struct rte_mempool *pool, unsigned count)
{
	const struct rte_mempool_cache *cache = rte_mempool_default_cache(pool, rte_lcore_id());

	for (unsigned i = 0; cache && i < RTE_MIN(count, cache->len); i++) {
		const char *mbuf = cache->objs[cache->len - 1 - i];
		const char *data = mbuf + sizeof(struct rte_mbuf) + RTE_PKTMBUF_HEADROOM;

		rte_prefetch0(mbuf);
		rte_prefetch0(mbuf + RTE_CACHE_LINE_MIN_SIZE);
		rte_prefetch0(data);
		rte_prefetch0(data + RTE_CACHE_LINE_MIN_SIZE);
	}
}

uint16_t hg_tx(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, mbufs, count);
}

/* data_off, refcnt, nb_segs and port, then ol_flags. */
typedef uint64_t state_t __attribute__((vector_size(16), may_alias));

_Static_assert(offsetof(struct rte_mbuf, data_off) == 16 && offsetof(struct rte_mbuf, refcnt) == 18 &&
	       offsetof(struct rte_mbuf, nb_segs) == 20 && offsetof(struct rte_mbuf, ol_flags) == 24 &&
	       offsetof(struct rte_mbuf, pool) == 56 && (RTE_MBUF_F_INDIRECT | RTE_MBUF_F_EXTERNAL) == 3ULL << 61 &&
	       RTE_BYTE_ORDER == RTE_LITTLE_ENDIAN, "state_t and LIKENESS do not match this DPDK's rte_mbuf");

/* Frees mbufs that are known to be plain and from one pool. */
void hg_put(struct rte_mbuf **mbufs, unsigned count)
{
	rte_mempool_put_bulk(mbufs[0]->pool, (void **)mbufs, count);
}

/* From a plain mbuf (whole, unshared, in its own buffer) to its data. Zero for any other, or if the buffer
 * ends within `room` of there. */
size_t hg_mbuf_plain_offset(const struct rte_mbuf *mbuf, size_t room)
{
	bool is_plain = mbuf->nb_segs == 1 && rte_mbuf_refcnt_read(mbuf) == 1 && RTE_MBUF_DIRECT(mbuf);

	return is_plain && mbuf->data_off + room <= mbuf->buf_len ? rte_pktmbuf_mtod(mbuf, char *) - (char *)mbuf : 0;
}

/* Dropping is what a guard does most. A burst of ordinary mbufs from one pool goes back in one copy. */
void hg_free(struct rte_mbuf **mbufs, unsigned count)
{
	if (count == 0)
		return;
	struct rte_mempool *pool = mbufs[0]->pool;
	uintptr_t other_pools = 0;
	state_t any = {0, 0};

#pragma GCC unroll 8
	for (unsigned i = 0; i < count; i++) {
		any |= ((const state_t *)mbufs[i])[1];
		other_pools |= (uintptr_t)mbufs[i]->pool ^ (uintptr_t)pool;
	}
	/* Neither count is ever zero, so with no higher bit set in any, each is one. */
	if (unlikely(other_pools || any[0] & 0xfffefffe0000 || any[1] & HG_BORROWED))
		rte_pktmbuf_free_bulk(mbufs, count);
	else
		hg_put(mbufs, count);
}

struct rte_mbuf *hg_mbuf_from(struct rte_mempool *pool, const uint8_t *bytes, uint32_t length)
{
	struct rte_mbuf *head = NULL;

	do {
		struct rte_mbuf *segment = rte_pktmbuf_alloc(pool);

		if (segment) {
			uint16_t part = RTE_MIN(length, (uint32_t)rte_pktmbuf_tailroom(segment));

			memcpy(rte_pktmbuf_append(segment, part), bytes, part);
			bytes += part;
			length -= part;
		}
		if (!segment || (head && rte_pktmbuf_chain(head, segment))) {
			rte_pktmbuf_free(segment);
			rte_pktmbuf_free(head);
			return NULL;
		}
		head = head ? head : segment;
	} while (length);
	return head;
}

struct rte_mbuf *hg_mbuf_next(const struct rte_mbuf *segment)
{
	return segment->next;
}

bool hg_mbuf_is_private(const struct rte_mbuf *segment)
{
	if (RTE_MBUF_HAS_EXTBUF(segment))
		return rte_mbuf_refcnt_read(segment) == 1 && rte_mbuf_ext_refcnt_read(segment->shinfo) == 1;
	return rte_mbuf_refcnt_read(segment) == 1 && RTE_MBUF_DIRECT(segment);
}

struct rte_ring *hg_ring_create(const char *name, unsigned capacity, int socket)
{
	return rte_ring_create(name, capacity, socket, RING_F_SP_ENQ | RING_F_SC_DEQ | RING_F_EXACT_SZ);
}

unsigned hg_ring_enqueue(struct rte_ring *ring, struct rte_mbuf **mbufs, unsigned count)
{
	return rte_ring_sp_enqueue_burst(ring, (void **)mbufs, count, NULL);
}

unsigned hg_ring_dequeue(struct rte_ring *ring, struct rte_mbuf **mbufs, unsigned count)
{
	return rte_ring_sc_dequeue_burst(ring, (void **)mbufs, count, NULL);
}

void hg_ring_prefetch(const struct rte_ring *ring)
{
	rte_prefetch0(ring);
	rte_prefetch0(&ring->prod);
	rte_prefetch0(&ring->cons);
}

unsigned hg_ring_count(const struct rte_ring *ring)
{
	return rte_ring_count(ring);
}
