/* Does nothing, so its time is that of the kernel's test runner. */
#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

SEC("xdp")
int empty(struct xdp_md *frame)
{
	return XDP_PASS;
}

char licence[] SEC("license") = "Dual MIT/GPL";
