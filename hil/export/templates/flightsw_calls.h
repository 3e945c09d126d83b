/* Plain calls for the load in flightsw.h, written by `flightsw export`. They build and read its packets for you.
 *
 * Times are nanoseconds since the scenario's epoch. Units are SI, but for a magnetic field, which is in nT.
 * A quaternion is x y z w, and carries body vectors into the inertial frame.
 * A `put` or a `send` returns 1; or 0, having done nothing, if the frame is full. No call is reentrant.
 */
#ifndef FLIGHTSW_CALLS_H
#define FLIGHTSW_CALLS_H

#include "flightsw.h"

#include <math.h>

/* Take this from a Unix time in nanoseconds. */
#define FLIGHTSW_EPOCH_UNIX_NS INT64_C($epoch)

/* What an estimator does not give is NaN. `sigma` is in rad about the body axes. */
typedef struct {
    int valid;
    int64_t time_ns;
    double q[4], rate[3], bias[3], sigma[3];
} flightsw_estimate;

typedef struct {
    flightsw_arena arena;
    flightsw_estimate estimate;
    uint32_t queued, replied;
    uint16_t packets, sequences[FLIGHTSW_FIRST_DOWNLINK_APID / 4];
} flightsw_computer;

enum { FLIGHTSW_HEADER_BYTES = FLIGHTSW_PRIMARY_BYTES + 8 };

/* Copy `count` numbers of `width` bytes, reversing each. Returns how many bytes that was. */
static inline size_t flightsw_swap(void *to, const void *from, size_t width, size_t count) {
    for (size_t at = 0; at < width * count; at += width)
        for (size_t i = 0; i < width; i++) ((uint8_t *)to)[at + i] = ((const uint8_t *)from)[at + width - 1 - i];
    return width * count;
}

/* Where the fields of a new packet go, or NULL if it would leave no room for the tick. */
static inline uint8_t *flightsw_open_packet(flightsw_computer *computer, unsigned apid, size_t size, int64_t time_ns) {
    size_t kept = apid == FLIGHTSW_APID_TICK ? 0 : sizeof(flightsw_tick_packet);
    size_t places = sizeof computer->arena.bus.inbox.entries / sizeof computer->arena.bus.inbox.entries[0];
    if (computer->queued + size + kept > FLIGHTSW_UPLINK_BYTES || (kept && computer->packets >= places)) return NULL;
    uint8_t *packet = computer->arena.bus.uplink.content + computer->queued;
    uint16_t header[3] = {(uint16_t)(apid | FLIGHTSW_SECONDARY_HEADER_FLAG | FLIGHTSW_TELECOMMAND_FLAG),
                          (uint16_t)(FLIGHTSW_UNSEGMENTED | computer->sequences[apid]++),
                          (uint16_t)(size - FLIGHTSW_PRIMARY_BYTES - 1)};
    packet += flightsw_swap(packet, header, 2, 3);
    return packet + flightsw_swap(packet, &time_ns, 8, 1);
}

static inline int flightsw_close_packet(flightsw_computer *computer, uint8_t *end) {
    uint8_t *content = computer->arena.bus.uplink.content;
    uint16_t crc = 0xFFFF;
    for (const uint8_t *byte = content + computer->queued; byte < end; byte++) {
        unsigned top = (unsigned)(crc >> 8 ^ *byte);
        top ^= top >> 4;
        crc = (uint16_t)((unsigned)crc << 8 ^ top << 12 ^ top << 5 ^ top);
    }
    computer->queued = (uint32_t)(end + flightsw_swap(end, &crc, 2, 1) - content);
    computer->packets++;
    return 1;
}

/* The time stamp of the reply's next packet with this APID, from `*cursor` on; or NULL. */
static inline const uint8_t *flightsw_find_packet(const flightsw_computer *computer, unsigned apid, uint32_t *cursor) {
    while (*cursor + FLIGHTSW_HEADER_BYTES <= computer->replied) {
        const uint8_t *packet = computer->arena.bus.downlink.content + *cursor;
        *cursor += (uint32_t)(packet[4] << 8 | packet[5]) + FLIGHTSW_PRIMARY_BYTES + 1;
        if (((unsigned)(packet[0] << 8 | packet[1]) & FLIGHTSW_APID_MASK) == apid) return packet + FLIGHTSW_PRIMARY_BYTES;
    }
    return NULL;
}

/* ---- Every packet that goes up: the orbit, commands and readings. */

$senders

/* ---- A reading of each sensor, taken at `time_ns`, in the sensor's own axes. */

$readings

/* ---- Every packet of the last frame's reply. Start `*cursor` at 0, and call until the result is 0. */

$receivers

/* ---- Each actuator's command from the last frame. The result is 0, with `command` untouched, if there was none. */

$commands

/* ---- The flight computer. */

static inline void flightsw_forget_estimate(flightsw_estimate *estimate) {
    estimate->valid = 0;
    for (int i = 0; i < 3; i++) estimate->q[i] = estimate->rate[i] = estimate->bias[i] = estimate->sigma[i] = NAN;
    estimate->q[3] = NAN;
}

static inline void flightsw_start(flightsw_computer *computer) {
    flightsw_boot(&computer->arena);
    flightsw_forget_estimate(&computer->estimate);
    computer->estimate.time_ns = computer->queued = computer->replied = computer->packets = 0;
    for (size_t i = 0; i < sizeof computer->sequences / 2; i++) computer->sequences[i] = 0;
}

/* Run the frame that ends at `time_ns`, on all that was put or sent since the last. Call it every FLIGHTSW_PERIOD_NS. */
static inline void flightsw_run_frame(flightsw_computer *computer, int64_t time_ns) {
    flightsw_arena *arena = &computer->arena;
    flightsw_estimate *estimate = &computer->estimate;
    flightsw_send_tick(computer, time_ns, (time_ns + FLIGHTSW_PERIOD_NS / 2) / FLIGHTSW_PERIOD_NS, computer->packets, 0);
    computer->replied = flightsw_step(arena, arena->bus.uplink.content, computer->queued, arena->bus.downlink.content);
    computer->queued = computer->packets = 0;
$estimates
    size_t places = sizeof arena->bus.tasks / sizeof arena->bus.tasks[0];
    if (!arena->bus.solution.valid || !arena->bus.tasks[arena->bus.active % places].enabled) estimate->valid = 0;
}

/* The latest estimate. Do not steer by it unless it is `valid`. */
static inline const flightsw_estimate *flightsw_get_estimate(const flightsw_computer *computer) {
    return &computer->estimate;
}

#endif
