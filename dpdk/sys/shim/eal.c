#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <string.h>

#include <rte_bus.h>
#include <rte_bus_vdev.h>
#include <rte_devargs.h>
#include <rte_errno.h>

#include "shim.h"

static ssize_t forward(void *sink, const char *text, size_t length)
{
	((hg_log_fn)sink)(rte_log_cur_msg_loglevel(), text, length);
	return length;
}

int hg_log_to(hg_log_fn sink)
{
	FILE *stream = fopencookie((void *)sink, "w", (cookie_io_functions_t){.write = forward});

	return stream ? rte_openlog_stream(stream) : -errno;
}

static int forward_bpf(int level, const char *format, va_list arguments)
{
	/* Their levels are warning, information and debug. */
	return level > 1 ? 0 : rte_vlog(level ? RTE_LOG_INFO : RTE_LOG_WARNING, RTE_LOGTYPE_USER1, format, arguments);
}

/* The af_xdp driver brings in two libraries that print to standard error unless told otherwise. */
void hg_log_bpf_too(void)
{
	const char *libraries[][2] = {{"libbpf.so.1", "libbpf_set_print"}, {"libxdp.so.1", "libxdp_set_print"}};

	for (unsigned i = 0; i < RTE_DIM(libraries); i++) {
		void *library = dlopen(libraries[i][0], RTLD_NOW | RTLD_NOLOAD);
		void *(*set_print)(typeof(forward_bpf) *) = library ? dlsym(library, libraries[i][1]) : NULL;

		if (set_print)
			set_print(forward_bpf);
	}
}

/* Later updates of DPDK refuse a string that does not fit the message that tells secondary processes of it. */
#define HOTPLUG_MESSAGE 128

/* rte_dev_probe, for a string of any length. There is no secondary process to tell, so a virtual device with a
 * long one goes straight to its bus. */
int hg_probe(const char *device)
{
	struct rte_devargs parsed = {0};

	if (strlen(device) < HOTPLUG_MESSAGE)
		return rte_dev_probe(device);
	int result = rte_devargs_parse(&parsed, device);

	if (result == 0 && strcmp(rte_bus_name(parsed.bus), "vdev") == 0)
		result = rte_vdev_init(parsed.name, parsed.args);
	else if (result == 0)
		result = rte_dev_probe(device);
	rte_devargs_reset(&parsed);
	/* The bus answers 1 if no driver knows the name. */
	return result > 0 ? -ENOTSUP : result;
}

int hg_errno(void)
{
	return rte_errno;
}

uint64_t hg_cycles(void)
{
	return rte_get_tsc_cycles();
}

/* rte_pktmbuf_pool_create, with a choice of flags and of memory. */
struct rte_mempool *hg_pool_create_in(const char *name, unsigned count, unsigned cache, uint16_t size, int socket,
				      bool packed, bool page_each, void *memory, size_t length)
{
	unsigned flags = (packed ? RTE_MEMPOOL_F_NO_IOVA_CONTIG : 0) | (page_each ? RTE_MEMPOOL_F_NO_SPREAD : 0);

	if (page_each) {
		uint32_t total = rte_mempool_calc_obj_size(sizeof(struct rte_mbuf) + size, flags, NULL);

		size += RTE_ALIGN_CEIL(total, 4096) - total;
	}
	struct rte_pktmbuf_pool_private private = {.mbuf_data_room_size = size};
	struct rte_mempool *pool = rte_mempool_create_empty(name, count, sizeof(struct rte_mbuf) + size, cache, sizeof(private),
							    socket, flags);

	if (!pool)
		return NULL;
	int result = rte_mempool_set_ops_byname(pool, "ring_mp_mc", NULL);
	if (result == 0) {
		rte_pktmbuf_pool_init(pool, &private);
		result = memory ? rte_mempool_populate_iova(pool, memory, (uintptr_t)memory, length, NULL, NULL)
				: rte_mempool_populate_default(pool);
	}
	if (result >= 0 && pool->populated_size < count)
		result = -ENOMEM;
	if (result < 0) {
		rte_mempool_free(pool);
		rte_errno = -result;
		return NULL;
	}
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
	return pool;
}
