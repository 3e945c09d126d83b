/* A flight load, written by `flightsw export`. It belongs with the flightsw.o that was written beside it. */
#ifndef FLIGHTSW_H
#define FLIGHTSW_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
#define FLIGHTSW_ASSERT(condition) static_assert(condition, #condition)
extern "C" {
#else
#define FLIGHTSW_ASSERT(condition) _Static_assert(condition, #condition)
#endif

/* FLIGHTSW_STACK_BYTES bounds the stack of flightsw_step, without that of libm and the support library. */
$constants

$enumerations

/* All of the flight computer's state, in the processor's own byte order. It holds no address. */
$arena

/* The arena before the first frame. boot.bin has the same bytes. */
extern const flightsw_arena flightsw_boot_image;

/* Linkers accept code for a larger processor, which then faults. So with such flags these names do not link. */
#if !($compatible)
#define flightsw_boot flightsw_boot_needs_the_compiler_flags_of_$target
#define flightsw_step flightsw_step_needs_the_compiler_flags_of_$target
#endif

/* Copy the boot image into the arena. */
void flightsw_boot(flightsw_arena *arena);

/* Run one frame on `length` bytes of packets, and write its reply, of at most FLIGHTSW_DOWNLINK_BYTES.
 * Returns the reply's length; or 0, having done nothing, if `length` is over FLIGHTSW_UPLINK_BYTES. */
uint32_t flightsw_step(flightsw_arena *arena, const uint8_t *uplink, uint32_t length, uint8_t *reply);

/* Packets as they travel: each number is big-endian bytes, of the type in its comment. `length` is the
 * packet's size less 7, and `crc` is the CRC-16/CCITT-FALSE of all that comes before it. */

$packets

/* X(apid, type) for every packet. */
#define FLIGHTSW_PACKETS(X) \
$packet_list

$assertions

#ifdef __cplusplus
}
#endif
#endif
