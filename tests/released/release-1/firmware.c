/* Firmware written against release 1's header for ground_client.toml. It holds still, and prints the attitude. */
#include <stdio.h>
#include <string.h>

#include "flightsw.h"

static flightsw_arena arena;
static uint8_t uplink[FLIGHTSW_UPLINK_BYTES], reply[FLIGHTSW_DOWNLINK_BYTES];
static uint32_t length;

static void put(uint8_t *to, uint64_t value, size_t size) {
    while (size--) *to++ = (uint8_t)(value >> 8 * size);
}

static void put_double(uint8_t *to, double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    put(to, bits, sizeof bits);
}

static void add(void *packet, size_t size) {
    uint8_t *bytes = uplink + length;
    uint16_t crc = 0xFFFF;
    memcpy(bytes, packet, size);
    for (size_t i = 0; i < size - FLIGHTSW_CRC_BYTES; i++) {
        crc ^= (uint16_t)(bytes[i] << 8);
        for (int bit = 0; bit < 8; bit++) crc = (uint16_t)(crc & 0x8000 ? crc << 1 ^ 0x1021 : crc << 1);
    }
    put(bytes + size - FLIGHTSW_CRC_BYTES, crc, FLIGHTSW_CRC_BYTES);
    length += (uint32_t)size;
}

#define ADD(packet, apid)                                                                   \
    put(packet.identity, FLIGHTSW_TELECOMMAND_FLAG | FLIGHTSW_SECONDARY_HEADER_FLAG | apid, 2); \
    put(packet.sequence, FLIGHTSW_UNSEGMENTED, 2);                                          \
    put(packet.length, sizeof packet - FLIGHTSW_PRIMARY_BYTES - 1, 2);                      \
    put(packet.time_ns, (uint64_t)(frame * FLIGHTSW_PERIOD_NS), 8);                         \
    add(&packet, sizeof packet)

#define COUNT(apid, type) +((apid & FLIGHTSW_APID_MASK) >= FLIGHTSW_FIRST_DOWNLINK_APID && sizeof(type))

int main(void) {
    static const double Q[4] = {0.1, -0.5, 0.7, 0.5};
    static flightsw_gyro_packet gyro;
    static flightsw_attitude_packet attitude;
    static flightsw_tick_packet tick;
    flightsw_done_packet done;
    const uint32_t digests[] = {FLIGHTSW_TASKS_ID, FLIGHTSW_SENSORS_ID, FLIGHTSW_SETTINGS_ID};

    flightsw_boot(&arena);
    if (memcmp(&arena, &flightsw_boot_image, FLIGHTSW_ARENA_BYTES)) return 1;
    for (int64_t frame = 0; frame < 50; frame++) {
        length = 0;
        gyro.sensor = FLIGHTSW_SENSOR_GYRO;
        ADD(gyro, FLIGHTSW_APID_GYRO);
        attitude.sensor = FLIGHTSW_SENSOR_TRACKER;
        for (int i = 0; i < 4; i++) put_double(attitude.q[i], Q[i]);
        ADD(attitude, FLIGHTSW_APID_ATTITUDE);
        put(tick.frame, (uint64_t)frame, 8);
        put(tick.packets, 2, 2);
        ADD(tick, FLIGHTSW_APID_TICK);
        uint32_t replied = flightsw_step(&arena, uplink, length, reply);
        if (replied < sizeof done) return 2;
        memcpy(&done, reply + replied - sizeof done, sizeof done);
        if (done.frame[7] != frame || done.rejected[1]) return 3;
    }
    if (flightsw_step(&arena, uplink, FLIGHTSW_UPLINK_BYTES + 1, reply) != 0) return 4;
    if (!arena.bus.solution.valid || arena.bus.solution.time_ns != arena.bus.time_ns || arena.bus.frame != 49) return 5;
    if (!(0 FLIGHTSW_PACKETS(COUNT)) || !digests[0] || FLIGHTSW_STACK_BYTES <= 0) return 6;
    printf("%s %s %d %d\n", FLIGHTSW_TARGET, FLIGHTSW_ESTIMATOR, FLIGHTSW_PROTOCOL_VERSION, FLIGHTSW_TASK_MEKF);
    printf("%d %d %d\n", FLIGHTSW_EVENT_RESTARTED, FLIGHTSW_REASON_BAD_CRC, FLIGHTSW_OUTCOME_GATED);
    const double *q = arena.bus.solution.q, *rate = arena.bus.solution.rate, *bias = arena.bus.solution.bias;
    printf("%.6f %.6f %.6f %.6f %d\n", q[0], q[1], q[2], q[3], rate[0] * rate[0] + bias[0] * bias[0] < 1e-18);
    return arena.bus.solution.covariance[5] > 0 ? 0 : 7;
}
