/* events.c */
#pragma once

#include <stdint.h>

/* The later of two conditions is the worse. From HG_PORT_RESET on, a port does not get better. */
enum hg_condition { HG_PORT_WORKING, HG_PORT_RECOVERING, HG_PORT_RESET, HG_PORT_FAILED, HG_PORT_REMOVED };

int hg_port_watch(uint16_t port);
enum hg_condition hg_port_condition(uint16_t port);
/* How often its driver has recovered it. */
unsigned hg_port_recoveries(uint16_t port);
