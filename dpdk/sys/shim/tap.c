#include <sys/uio.h>
#include <unistd.h>

#include "shim.h"

/* More buffers than a frame within any MTU has. */
#define MOST_SEGMENTS 64

uint16_t hg_tap_rx(int tap, struct rte_mempool *pool, struct rte_mbuf **mbufs, uint16_t count, uint16_t *too_long)
{
	uint16_t received = 0;

	while (received + *too_long < count) {
		struct rte_mbuf *mbuf = rte_pktmbuf_alloc(pool);

		if (!mbuf)
			break;
		ssize_t room = rte_pktmbuf_tailroom(mbuf), length = read(tap, rte_pktmbuf_mtod(mbuf, void *), room);

		/* Linux cuts a frame to fit, and does not say so. */
		if (length > 0 && length < room) {
			rte_pktmbuf_append(mbuf, length);
			mbufs[received++] = mbuf;
			continue;
		}
		rte_pktmbuf_free(mbuf);
		if (length <= 0)
			break;
		++*too_long;
	}
	return received;
}

static bool write_frame(int tap, const struct rte_mbuf *mbuf)
{
	struct iovec parts[MOST_SEGMENTS];
	int count = 0;

	for (; mbuf && count < MOST_SEGMENTS; mbuf = mbuf->next)
		parts[count++] = (struct iovec){rte_pktmbuf_mtod(mbuf, void *), mbuf->data_len};
	return !mbuf && writev(tap, parts, count) > 0;
}

uint16_t hg_tap_tx(int tap, struct rte_mbuf **mbufs, uint16_t count)
{
	uint16_t sent = 0;

	while (sent < count && write_frame(tap, mbufs[sent]))
		sent++;
	hg_free(mbufs, sent);
	return sent;
}
