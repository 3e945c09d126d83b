/* A ground client in plain C, from docs/protocol.md alone. It sends a minute of a turning spacecraft's
 * gyro and star tracker, and checks that the flight computer finds the attitude and the gyro's bias.
 *
 *   cc -o ground_client examples/ground_client.c -lm
 *   flightsw serve examples/ground_client.toml --listen tcp://127.0.0.1:0 --once | ./ground_client
 *
 * With --loop it is a tumbling body with wheels and coils instead, which the flight computer must bring to rest.
 *
 *   flightsw serve examples/ground_client_loop.toml --listen tcp://127.0.0.1:0 --once | ./ground_client --loop
 *
 * The address, udp:// or tcp://, is the last argument, or else the line that the server prints.
 */
#define _POSIX_C_SOURCE 200809L
#include <arpa/inet.h>
#include <math.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

enum { TICK = 0x001, HELLO = 0x002, BYE = 0x003, GYRO = 0x010, VECTOR_PAIR = 0x012, ATTITUDE = 0x013 };
/* These depend on the scenario's devices: `flightsw xtce` lists them. */
enum { WHEELS = 0x016, COILS = 0x017, WHEELS_COMMAND = 0x108, COILS_COMMAND = 0x109 };
enum { DONE = 0x101, WELCOME = 0x102, FAREWELL = 0x103, AGAIN = 0x104, HOUSEKEEPING = 0x112, TELEMETRY = 0x120 };

/* Sizes, and the offsets of fields from the start of their packet. */
enum { PRIMARY_BYTES = 6, CRC_BYTES = 2, LARGEST_MESSAGE = 65507, DIGEST_BYTES = 12, NAME_BYTES = 32 };
enum { LENGTH_AT = 4, FRAME_AT = 14, DIGESTS_AT = 16, ANSWER_AT = 68, PERIOD_AT = 69 };
enum { COUNT_AT = 22, REJECTED_AT = 26, ACTIVE_AT = 22, Q_AT = 14, BIAS_AT = 70, COMMAND_AT = 15 };

enum { VERSION = 1, ACCEPTED = 0, GYRO_SENSOR = 0, TRACKER_SENSOR, MAG_SENSOR, WHEELS_DEVICE, COILS_DEVICE };
enum { LAST_FRAME = 600, FRAMES_PER_TRACKER_READING = 10, ATTEMPTS = 50, WAIT_MS = 200 };

static const double AXIS[3] = {2.0 / 7, -3.0 / 7, 6.0 / 7};
static const double FIRST_ANGLE = 2.0, RATE = 0.02; /* rad, rad/s */
static const double BIAS[3] = {3e-4, -2e-4, 1e-4};  /* rad/s */
static const double Q_TOLERANCE = 1e-6, BIAS_TOLERANCE = 1e-7;

enum { LAST_LOOP_FRAME = 8000, FRAMES_PER_FIX = 4, STEPS_PER_FRAME = 25 };
static const double MOMENTS[3] = {0.03, 0.04, 0.02}; /* kg m^2 */
static const double TUMBLE = 0.05, FIELD_RATE = 2e-3; /* rad/s */
static const double FIELD = 3e4, TESLA = 1e-9;        /* nT */
static const double POINTING_TOLERANCE = 1e-3;        /* rad */

typedef struct {
    uint8_t bytes[LARGEST_MESSAGE];
    size_t size;
    size_t last; /* where its last packet starts */
    unsigned packets;
} Message;

static int peer, is_tcp;
static Message request, reply;

static void fail(const char *why) {
    fprintf(stderr, "ground_client: %s\n", why);
    exit(1);
}

static uint16_t crc16(const uint8_t *bytes, size_t size) {
    uint16_t crc = 0xFFFF;
    for (size_t i = 0; i < size; i++) {
        crc ^= (uint16_t)(bytes[i] << 8);
        for (int bit = 0; bit < 8; bit++) crc = (uint16_t)(crc & 0x8000 ? crc << 1 ^ 0x1021 : crc << 1);
    }
    return crc;
}

static void put(uint64_t value, int size) {
    while (size--) request.bytes[request.size++] = (uint8_t)(value >> 8 * size);
}

static void put_double(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    put(bits, 8);
}

static uint64_t get(const uint8_t *at, int size) {
    uint64_t value = 0;
    while (size--) value = value << 8 | *at++;
    return value;
}

static double get_double(const uint8_t *at) {
    uint64_t bits = get(at, 8);
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static int apid_of(const uint8_t *packet) { return (int)(get(packet, 2) & 0x7FF); }
static size_t size_of(const uint8_t *packet) { return (size_t)get(packet + LENGTH_AT, 2) + PRIMARY_BYTES + 1; }

static void begin_packet(int apid, int64_t time_ns) {
    static uint16_t counts[64];
    request.last = request.size;
    put(0x1800u | (unsigned)apid, 2);
    put(0xC000u | (counts[apid]++ & 0x3FFFu), 2);
    put(0, 2);
    put((uint64_t)time_ns, 8);
}

static void end_packet(void) {
    uint8_t *packet = request.bytes + request.last;
    size_t size = request.size - request.last, length = size + CRC_BYTES - PRIMARY_BYTES - 1;
    packet[LENGTH_AT] = (uint8_t)(length >> 8);
    packet[LENGTH_AT + 1] = (uint8_t)length;
    put(crc16(packet, size), CRC_BYTES);
    request.packets++;
}

/* Make `reply` at least this long. A datagram is all there already; a stream is read as far as needed. */
static int have(size_t size) {
    if (is_tcp && reply.size < size) {
        ssize_t wanted = (ssize_t)(size - reply.size);
        if (size > LARGEST_MESSAGE || recv(peer, reply.bytes + reply.size, (size_t)wanted, MSG_WAITALL) != wanted)
            fail("the connection broke");
        reply.size = size;
    }
    return reply.size >= size;
}

/* Read one message. Returns the APID that closes it; or AGAIN if it is damaged, or if none comes. */
static int receive(void) {
    struct pollfd waiting = {.fd = peer, .events = POLLIN};
    if (poll(&waiting, 1, WAIT_MS) <= 0) return AGAIN;
    ssize_t size = is_tcp ? 0 : recv(peer, reply.bytes, sizeof reply.bytes, 0);
    if (size < 0) fail("nothing listens at that address");
    reply.size = (size_t)size;
    for (reply.last = reply.packets = 0;; reply.packets++) {
        const uint8_t *packet = reply.bytes + reply.last;
        if (!have(reply.last + PRIMARY_BYTES) || !have(reply.last + size_of(packet))) return AGAIN;
        if (crc16(packet, size_of(packet)) != 0) return AGAIN;
        int apid = apid_of(packet);
        if (apid == DONE && get(packet + COUNT_AT, 2) != reply.packets) return AGAIN;
        if (apid >= DONE && apid <= AGAIN) return apid;
        reply.last += size_of(packet);
    }
}

/* Send `request` until the reply to it comes, passing over late replies to others. Returns its closing packet. */
static const uint8_t *exchange(int closing, int64_t frame) {
    for (int attempt = 0; attempt < ATTEMPTS; attempt++) {
        if (send(peer, request.bytes, request.size, MSG_NOSIGNAL) < 0) fail("cannot send");
        for (int apid = receive(); apid != AGAIN; apid = receive()) {
            const uint8_t *packet = reply.bytes + reply.last;
            if (apid != closing || (apid == DONE && (int64_t)get(packet + FRAME_AT, 8) != frame)) continue;
            request.size = request.packets = 0;
            return packet;
        }
    }
    fail("the flight computer does not answer");
    return NULL;
}

static const uint8_t *find_in_reply(int apid) {
    for (size_t at = 0; at < reply.size; at += size_of(reply.bytes + at))
        if (apid_of(reply.bytes + at) == apid) return reply.bytes + at;
    fail("a packet is missing from the reply");
    return NULL;
}

static void connect_to(const char *url) {
    char scheme[4], host[16];
    unsigned short port;
    struct sockaddr_in address = {.sin_family = AF_INET};
    if (sscanf(url, "%3[a-z]://%15[0-9.]:%hu", scheme, host, &port) != 3 ||
        (strcmp(scheme, "tcp") && strcmp(scheme, "udp")) || inet_pton(AF_INET, host, &address.sin_addr) != 1)
        fail("give an address such as udp://127.0.0.1:5000");
    address.sin_port = htons(port);
    is_tcp = strcmp(scheme, "tcp") == 0;
    peer = socket(AF_INET, is_tcp ? SOCK_STREAM : SOCK_DGRAM, 0);
    if (connect(peer, (struct sockaddr *)&address, sizeof address) != 0) fail("cannot connect");
    if (is_tcp) setsockopt(peer, IPPROTO_TCP, TCP_NODELAY, &is_tcp, sizeof is_tcp);
}

/* The first hello has zeros for digests, and its refusal gives the right ones. Returns the period. */
static int64_t open_session(void) {
    uint8_t digests[DIGEST_BYTES] = {0};
    for (int attempt = 0; attempt < ATTEMPTS; attempt++) {
        begin_packet(HELLO, 0);
        put(VERSION, 2);
        for (int i = 0; i < DIGEST_BYTES; i++) put(digests[i], 1);
        for (int i = 0; i < NAME_BYTES; i++) put(0, 1);
        put_double(0.0); /* lockstep */
        end_packet();
        const uint8_t *welcome = exchange(WELCOME, 0);
        if (welcome[ANSWER_AT] == ACCEPTED) return (int64_t)get(welcome + PERIOD_AT, 8);
        memcpy(digests, welcome + DIGESTS_AT, DIGEST_BYTES);
    }
    fail("the flight computer refuses: it is busy, or has another protocol version");
    return 0;
}

static void true_attitude(int64_t time_ns, double q[4]) {
    double half = (FIRST_ANGLE + RATE * 1e-9 * (double)time_ns) / 2;
    for (int i = 0; i < 3; i++) q[i] = AXIS[i] * sin(half);
    q[3] = cos(half);
}

static void add_reading(int apid, int device, int64_t time_ns, const double *values, int count) {
    begin_packet(apid, time_ns);
    put((uint64_t)device, 1);
    for (int i = 0; i < count; i++) put_double(values[i]);
    end_packet();
}

static void run_frame(int64_t frame, int64_t time_ns, int wants_housekeeping) {
    begin_packet(TICK, time_ns);
    put((uint64_t)frame, 8);
    put(request.packets, 2);
    put((uint64_t)wants_housekeeping, 1);
    end_packet();
    if (get(exchange(DONE, frame) + REJECTED_AT, 2) != 0) fail("a reading was rejected: is it the right scenario?");
}

/* Print the estimate in the last reply beside the truth. Returns whether they agree. */
static int check_estimate(int64_t time_ns) {
    const uint8_t *estimate = find_in_reply(TELEMETRY + find_in_reply(HOUSEKEEPING)[ACTIVE_AT]);
    double q[4], overlap = 0;
    int agree = 1;
    true_attitude(time_ns, q);
    for (int i = 0; i < 4; i++) overlap += q[i] * get_double(estimate + Q_AT + 8 * i);
    printf("%-8s%14s%14s\n", "", "estimate", "truth");
    for (int i = 0; i < 4; i++) {
        double found = copysign(1, overlap) * get_double(estimate + Q_AT + 8 * i); /* q and -q are one attitude */
        printf("q%-7c%14.9f%14.9f\n", "xyzw"[i], found, q[i]);
        agree &= fabs(found - q[i]) < Q_TOLERANCE;
    }
    for (int i = 0; i < 3; i++) {
        double found = get_double(estimate + BIAS_AT + 8 * i);
        printf("bias_%-3c%14.9f%14.9f\n", "xyz"[i], found, BIAS[i]);
        agree &= fabs(found - BIAS[i]) < BIAS_TOLERANCE;
    }
    return agree;
}

static int fly_open_loop(int64_t period_ns) {
    for (int64_t frame = 0; frame <= LAST_FRAME; frame++) {
        double rate[3], q[4];
        for (int i = 0; i < 3; i++) rate[i] = RATE * AXIS[i] + BIAS[i];
        true_attitude(frame * period_ns, q);
        add_reading(GYRO, GYRO_SENSOR, frame * period_ns, rate, 3);
        if (frame % FRAMES_PER_TRACKER_READING == 0) add_reading(ATTITUDE, TRACKER_SENSOR, frame * period_ns, q, 4);
        run_frame(frame, frame * period_ns, frame == LAST_FRAME);
    }
    return check_estimate(LAST_FRAME * period_ns);
}

/* Its wheels and coils lie along its axes. `field` is in body axes, and then in inertial ones. */
static struct {
    double q[4], rate[3], gyro[3], momentum[3], torque[3], dipole[3], field[6];
} body;

static double cross(const double *a, const double *b, int i) {
    return a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3];
}

static double length(const double *v) { return sqrt(v[0] * v[0] + v[1] * v[1] + v[2] * v[2]); }

/* The field turns, as it does along an orbit: coils give no torque about it. */
static void find_field(double t) {
    double *inertial = body.field + 3, half[3];
    inertial[0] = FIELD * cos(FIELD_RATE * t);
    inertial[2] = FIELD * sin(FIELD_RATE * t);
    for (int i = 0; i < 3; i++) half[i] = cross(body.q, inertial, i);
    for (int i = 0; i < 3; i++) body.field[i] = inertial[i] + 2 * (cross(body.q, half, i) - body.q[3] * half[i]);
}

/* Euler's equations over one frame, in small steps. */
static void move_body(double t, double period) {
    double dt = period / STEPS_PER_FRAME;
    memcpy(body.gyro, BIAS, sizeof BIAS);
    for (int step = 0; step < STEPS_PER_FRAME; step++) {
        double whole[3], torque[3], q[4] = {0, 0, 0, body.q[3]};
        for (int i = 0; i < 3; i++) whole[i] = MOMENTS[i] * body.rate[i] + body.momentum[i];
        for (int i = 0; i < 3; i++)
            torque[i] = TESLA * cross(body.dipole, body.field, i) - cross(body.rate, whole, i) - body.torque[i];
        for (int i = 0; i < 3; i++) {
            body.rate[i] += torque[i] / MOMENTS[i] * dt;
            body.momentum[i] += body.torque[i] * dt;
            body.gyro[i] += body.rate[i] / STEPS_PER_FRAME;
        }
        for (int i = 0; i < 3; i++) {
            q[i] = body.q[i] + (body.q[3] * body.rate[i] + cross(body.q, body.rate, i)) * dt / 2;
            q[3] -= body.q[i] * body.rate[i] * dt / 2;
        }
        for (int i = 0; i < 4; i++) body.q[i] = q[i] / hypot(length(q), q[3]);
        find_field(t + (step + 1) * dt);
    }
}

static void take_command(int apid, double command[3]) {
    for (int i = 0; i < 3; i++) command[i] = get_double(find_in_reply(apid) + COMMAND_AT + 8 * i);
}

/* Returns whether the body ends at its target, which is the inertial axes. */
static int fly_closed_loop(int64_t period_ns) {
    double period = 1e-9 * (double)period_ns, error = 0;
    true_attitude(0, body.q);
    find_field(0);
    for (int i = 0; i < 3; i++) body.gyro[i] = BIAS[i] + (body.rate[i] = TUMBLE * AXIS[i]);
    printf("%6s%14s%14s%18s\n", "t, s", "rate, rad/s", "error, rad", "momentum, N m s");
    for (int64_t frame = 0; frame <= LAST_LOOP_FRAME; frame++) {
        int64_t time_ns = frame * period_ns;
        add_reading(GYRO, GYRO_SENSOR, time_ns, body.gyro, 3);
        add_reading(WHEELS, WHEELS_DEVICE, time_ns, body.momentum, 3);
        add_reading(COILS, COILS_DEVICE, time_ns, body.dipole, 3);
        if (frame % FRAMES_PER_FIX == 0) {
            add_reading(ATTITUDE, TRACKER_SENSOR, time_ns, body.q, 4);
            add_reading(VECTOR_PAIR, MAG_SENSOR, time_ns, body.field, 6);
        }
        run_frame(frame, time_ns, 0);
        take_command(WHEELS_COMMAND, body.torque);
        take_command(COILS_COMMAND, body.dipole);
        error = 2 * atan2(length(body.q), fabs(body.q[3]));
        if (frame % (LAST_LOOP_FRAME / 8) == 0)
            printf("%6.0f%14.6f%14.6f%18.6f\n", (double)frame * period, length(body.rate), error, length(body.momentum));
        move_body((double)frame * period, period);
    }
    return error < POINTING_TOLERANCE;
}

int main(int argc, char **argv) {
    char url[64] = "";
    int closed = argc > 1 && strcmp(argv[1], "--loop") == 0, has_url = argc > 1 + closed;
    if (!has_url && scanf("listening on %63s", url) != 1) fail("give an address, or pipe `flightsw serve` in");
    connect_to(has_url ? argv[1 + closed] : url);
    int64_t period_ns = open_session();
    int agree = closed ? fly_closed_loop(period_ns) : fly_open_loop(period_ns);

    /* Sent once: the results are complete whether or not the farewell comes. */
    begin_packet(BYE, 0);
    put(closed ? LAST_LOOP_FRAME : LAST_FRAME, 8);
    end_packet();
    send(peer, request.bytes, request.size, MSG_NOSIGNAL);
    int apid = receive();
    while (apid == DONE) apid = receive();
    if (apid == FAREWELL) printf("the flight computer ran %d frames\n", (int)get(reply.bytes + FRAME_AT, 8));
    close(peer);
    if (!agree) fail(closed ? "the body is not at its target" : "the estimate is not the truth");
    return 0;
}
