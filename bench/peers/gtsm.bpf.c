/* GTSM for IPv4 in XDP, as one would write it for speed: one hash lookup and one per-CPU counter. */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

struct addresses {
	__be32 peer;
	__be32 local;
};

struct session {
	__be16 port;
	__u8 protocol;
	__u8 min_ttl;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 16384);
	__type(key, struct addresses);
	__type(value, struct session);
} sessions SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} dropped SEC(".maps");

SEC("xdp")
int gtsm(struct xdp_md *frame)
{
	void *end = (void *)(long)frame->data_end;
	struct ethhdr *ethernet = (void *)(long)frame->data;
	struct iphdr *ip = (void *)(ethernet + 1);

	if ((void *)(ip + 1) > end || ethernet->h_proto != bpf_htons(ETH_P_IP) || ip->frag_off & bpf_htons(0x1fff))
		return XDP_PASS;
	__be16 *ports = (void *)ip + ip->ihl * 4;
	if ((void *)(ports + 2) > end)
		return XDP_PASS;

	struct addresses key = {ip->saddr, ip->daddr};
	struct session *session = bpf_map_lookup_elem(&sessions, &key);
	if (!session || session->protocol != ip->protocol || (ports[0] != session->port && ports[1] != session->port) ||
	    ip->ttl >= session->min_ttl)
		return XDP_PASS;

	__u32 only = 0;
	__u64 *count = bpf_map_lookup_elem(&dropped, &only);
	if (count)
		++*count;
	return XDP_DROP;
}

char licence[] SEC("license") = "Dual MIT/GPL";
