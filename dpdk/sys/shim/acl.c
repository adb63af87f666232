#include <rte_acl.h>
#include <rte_vect.h>

#include "shim.h"

enum { PROTOCOL, SOURCE, DESTINATION, SOURCE_PORT, DESTINATION_PORT, FIELDS };

RTE_ACL_RULE_DEF(rule, FIELDS);

static const struct rte_acl_config config = {
	.num_categories = 1,
	.num_fields = FIELDS,
	.defs = {
		{RTE_ACL_FIELD_TYPE_BITMASK, 1, PROTOCOL, 0, 9},
		{RTE_ACL_FIELD_TYPE_MASK, 4, SOURCE, 1, 12},
		{RTE_ACL_FIELD_TYPE_MASK, 4, DESTINATION, 2, 16},
		{RTE_ACL_FIELD_TYPE_RANGE, 2, SOURCE_PORT, 3, 20},
		{RTE_ACL_FIELD_TYPE_RANGE, 2, DESTINATION_PORT, 3, 22},
	},
};

struct rte_acl_ctx *hg_acl_build(const char *name, const struct hg_acl_rule *rules, uint32_t count)
{
	return hg_acl_build_on(name, rules, count, SOCKET_ID_ANY);
}

struct rte_acl_ctx *hg_acl_build_on(const char *name, const struct hg_acl_rule *rules, uint32_t count, int socket)
{
	struct rte_acl_param param = {name, socket, RTE_ACL_RULE_SZ(FIELDS), count};
	struct rte_acl_ctx *acl = rte_acl_create(&param);
	int error = !acl;

	for (const struct hg_acl_rule *r = rules; !error && r < rules + count; r++) {
		struct rule rule = {
			.data = {.category_mask = 1, .priority = 1, .userdata = r->result},
			.field = {
				[PROTOCOL] = {.value.u8 = r->protocol, .mask_range.u8 = 0xff},
				[SOURCE] = {.value.u32 = r->source, .mask_range.u32 = 32},
				[DESTINATION] = {.value.u32 = r->destination, .mask_range.u32 = 32},
				[SOURCE_PORT] = {.value.u16 = r->source_ports[0], .mask_range.u16 = r->source_ports[1]},
				[DESTINATION_PORT] = {.value.u16 = r->destination_ports[0],
						      .mask_range.u16 = r->destination_ports[1]},
			},
		};

		error = rte_acl_add_rules(acl, (struct rte_acl_rule *)&rule, 1);
	}
	if (!error && rte_acl_build(acl, &config) == 0)
		return acl;
	rte_acl_free(acl);
	return NULL;
}

int hg_acl_set_algorithm(struct rte_acl_ctx *acl, int algorithm)
{
	rte_vect_set_max_simd_bitwidth(RTE_VECT_SIMD_512);
	return rte_acl_set_ctx_classify(acl, algorithm);
}

int hg_acl_classify(const struct rte_acl_ctx *acl, const uint8_t **headers, uint32_t *results, uint32_t count)
{
	return rte_acl_classify(acl, headers, results, count, 1);
}

void hg_acl_free(struct rte_acl_ctx *acl)
{
	rte_acl_free(acl);
}
