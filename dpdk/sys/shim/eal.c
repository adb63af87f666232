#define _GNU_SOURCE
#include <stdio.h>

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

int hg_errno(void)
{
	return rte_errno;
}

uint64_t hg_cycles(void)
{
	return rte_get_tsc_cycles();
}
