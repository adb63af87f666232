#include <rte_errno.h>
#include <rte_malloc.h>

#include "shim.h"

/* Returns the socket number under which DPDK's libraries allocate from this memory. */
int hg_heap_create(const char *name, void *memory, size_t length, size_t page_size)
{
	if (rte_malloc_heap_create(name) || rte_malloc_heap_memory_add(name, memory, length, NULL, 0, page_size))
		return -rte_errno;
	int socket = rte_malloc_heap_get_socket(name);

	return socket < 0 ? -rte_errno : socket;
}
