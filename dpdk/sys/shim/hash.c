#include <rte_errno.h>
#include <rte_hash.h>
#include <rte_hash_crc.h>

#include "shim.h"

_Static_assert(HG_HASH_BULK == RTE_HASH_LOOKUP_BULK_MAX, "HG_HASH_BULK does not match this DPDK");

/* One instruction, where DPDK's default would loop over the key's length. */
static uint32_t crc(const void *key, uint32_t length __rte_unused, uint32_t seed)
{
	return rte_hash_crc_8byte(*(const unaligned_uint64_t *)key, seed);
}

struct rte_hash *hg_hash_create(const char *name, uint32_t entries, int socket)
{
	return rte_hash_create(&(struct rte_hash_parameters){
		.name = name, .entries = entries, .key_len = 8, .hash_func = crc, .socket_id = socket});
}

int hg_hash_add(struct rte_hash *hash, const uint8_t *key)
{
	return rte_hash_add_key(hash, key);
}

int hg_hash_lookup(const struct rte_hash *hash, const uint8_t **keys, int32_t *positions, uint32_t count)
{
	return rte_hash_lookup_bulk(hash, (const void **)keys, count, positions);
}

void hg_hash_free(struct rte_hash *hash)
{
	rte_hash_free(hash);
}
