/* An example host for an exported flight load.
 *
 *   flight check packets.ccsds [COPY]   run a recording's frames and compare the replies, bit for bit;
 *                                       COPY gets the recording with this processor's replies
 *   flight serve udp|tcp PORT           be the flight computer for `flightsw run --connect`, on loopback
 *
 * It exits with 0 for success, 1 for a difference or a failed link, and 2 for bad input.
 */
#define _POSIX_C_SOURCE 200809L
#include "flightsw.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { FAILED = 1, BAD_INPUT = 2, DAMAGED = -1, INCOMPLETE = -2, LARGEST_MESSAGE = 65507 };

#define GET(field) get(field, sizeof(field))
#define PUT(field, value) put(field, sizeof(field), (uint64_t)(value))

static flightsw_arena arena;
static uint8_t message[LARGEST_MESSAGE], reply[FLIGHTSW_DOWNLINK_BYTES];

static _Noreturn void leave(int status, const char *format, ...) {
    va_list values;
    va_start(values, format);
    fputs("flight: ", stderr);
    vfprintf(stderr, format, values);
    fputc('\n', stderr);
    va_end(values);
    exit(status);
}

static uint64_t get(const uint8_t *bytes, size_t count) {
    uint64_t value = 0;
    while (count--) value = value << 8 | *bytes++;
    return value;
}

static int apid_of(const uint8_t *packet) { return (int)(get(packet, 2) & FLIGHTSW_APID_MASK); }

static size_t size_of(const uint8_t *packet) { return (size_t)get(packet + 4, 2) + FLIGHTSW_PRIMARY_BYTES + 1; }

static int answer_to(const flightsw_hello_packet *hello) {
    if (GET(hello->version) != FLIGHTSW_PROTOCOL_VERSION) return FLIGHTSW_ANSWER_WRONG_VERSION;
    int same = GET(hello->tasks_id) == FLIGHTSW_TASKS_ID && GET(hello->sensors_id) == FLIGHTSW_SENSORS_ID &&
               GET(hello->settings_id) == FLIGHTSW_SETTINGS_ID;
    return same ? FLIGHTSW_ANSWER_ACCEPTED : FLIGHTSW_ANSWER_WRONG_LOAD;
}

/* Read packets into `message`, up to one with this APID. Returns their length, or 0 if there is no such run. */
static size_t read_through(FILE *file, int closing) {
    for (size_t length = 0; length + FLIGHTSW_PRIMARY_BYTES <= sizeof message;) {
        uint8_t *packet = message + length;
        if (!fread(packet, FLIGHTSW_PRIMARY_BYTES, 1, file)) break;
        length += size_of(packet);
        if (length > sizeof message) break;
        if (!fread(packet + FLIGHTSW_PRIMARY_BYTES, size_of(packet) - FLIGHTSW_PRIMARY_BYTES, 1, file)) break;
        if (apid_of(packet) == closing) return length;
    }
    return 0;
}

static void keep(FILE *copy, const uint8_t *bytes, size_t length) {
    if (copy && fwrite(bytes, 1, length, copy) != length) leave(FAILED, "cannot write the copy: %s", strerror(errno));
}

static int check(const char *path, const char *copy_path) {
    FILE *file = fopen(path, "rb"), *copy = NULL;
    if (!file) leave(BAD_INPUT, "cannot read %s: %s", path, strerror(errno));
    size_t length = read_through(file, FLIGHTSW_APID_WELCOME);
    if (!length || apid_of(message) != FLIGHTSW_APID_HELLO) leave(BAD_INPUT, "%s is not a recording", path);
    if (answer_to((const flightsw_hello_packet *)message) != FLIGHTSW_ANSWER_ACCEPTED)
        leave(BAD_INPUT, "%s was recorded with another load: export with the run's scenario and settings", path);
    if (copy_path) {
        /* Otherwise a slip on the command line would cost the user a recording. */
        if (fopen(copy_path, "rb")) leave(BAD_INPUT, "%s already exists", copy_path);
        if (!(copy = fopen(copy_path, "wb"))) leave(BAD_INPUT, "cannot write %s: %s", copy_path, strerror(errno));
    }
    keep(copy, message, length);

    unsigned long frames = 0, different = 0;
    flightsw_boot(&arena);
    for (int next; (next = getc(file)) != EOF; frames++) {
        ungetc(next, file);
        length = read_through(file, FLIGHTSW_APID_TICK);
        size_t replied = length ? flightsw_step(&arena, message, (uint32_t)length, reply) : 0;
        keep(copy, message, length);
        keep(copy, reply, replied);
        if (!replied || !(length = read_through(file, FLIGHTSW_APID_DONE)))
            leave(BAD_INPUT, "%s is cut short or damaged after %lu frames, of which %lu differ", path, frames, different);
        if ((length != replied || memcmp(message, reply, length)) && !different++) {
            size_t at = 0;
            while (at + size_of(reply + at) < replied && !memcmp(message + at, reply + at, size_of(reply + at)))
                at += size_of(reply + at);
            printf("first difference: frame %ld, in the packet with APID 0x%03X\n", (long)arena.bus.frame,
                   (unsigned)apid_of(reply + at));
        }
    }
    if (copy && fclose(copy)) leave(FAILED, "cannot write %s: %s", copy_path, strerror(errno));
    if (!frames) leave(BAD_INPUT, "%s holds no frames", path);
    printf("%lu of %lu replies are identical\n", frames - different, frames);
    return different ? FAILED : 0;
}

#if defined(__unix__) || defined(__APPLE__)
#include <arpa/inet.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <signal.h>
#include <sys/socket.h>
#include <unistd.h>

enum { SILENCE_MS = 60000 };

/* One peer's session. A line to a real board needs only `answer`, with a `transmit` of its own. */
static struct {
    int socket, open, over;
    struct sockaddr_in peer, sender;
    int64_t last_frame, frames, repeated, damaged;
    size_t replied;
} session;

static void transmit(const void *bytes, size_t length) {
    /* A stream ignores the address. What is lost is asked for again, or ends in the time-out. */
    sendto(session.socket, bytes, length, 0, (const struct sockaddr *)&session.sender, sizeof session.sender);
}

static void put(uint8_t *bytes, size_t count, uint64_t value) {
    for (; count--; value >>= 8) bytes[count] = (uint8_t)value;
}

static unsigned crc_of(const uint8_t *bytes, size_t count) {
    unsigned crc = 0xFFFF;
    while (count--) {
        unsigned top = crc >> 8 ^ *bytes++;
        top ^= top >> 4;
        crc = (crc << 8 ^ top << 12 ^ top << 5 ^ top) & 0xFFFF;
    }
    return crc;
}

static void seal_and_transmit(void *content, size_t size, unsigned apid) {
    uint8_t *packet = content;
    put(packet, 2, apid | FLIGHTSW_SECONDARY_HEADER_FLAG);
    put(packet + 2, 2, FLIGHTSW_UNSEGMENTED);
    put(packet + 4, 2, size - FLIGHTSW_PRIMARY_BYTES - 1);
    put(packet + size - FLIGHTSW_CRC_BYTES, FLIGHTSW_CRC_BYTES, crc_of(packet, size - FLIGHTSW_CRC_BYTES));
    transmit(packet, size);
}

/* The size of the uplink packet that starts with this word, or 0. */
static size_t expected_size(uint64_t identity) {
#define SIZE(apid, type) \
    case apid | FLIGHTSW_SECONDARY_HEADER_FLAG | FLIGHTSW_TELECOMMAND_FLAG: \
        return apid < FLIGHTSW_FIRST_DOWNLINK_APID ? sizeof(type) : 0;
    switch (identity) { FLIGHTSW_PACKETS(SIZE) }
    return 0;
}

static int is_unsegmented(const uint8_t *packet) {
    return (get(packet + 2, 2) & FLIGHTSW_UNSEGMENTED) == FLIGHTSW_UNSEGMENTED;
}

static int is_idle(const uint8_t *packet) {
    return packet[0] >> 5 == 0 && apid_of(packet) == FLIGHTSW_APID_MASK && is_unsegmented(packet);
}

/* Take the whole idle packets out of `held` bytes. Returns how many are left. */
static size_t without_idle(size_t held) {
    for (size_t at = 0, size; at + FLIGHTSW_PRIMARY_BYTES <= held && at + (size = size_of(message + at)) <= held;) {
        if (is_idle(message + at)) memmove(message + at, message + at + size, (held -= size) - at);
        else at += size;
    }
    return held;
}

/* Check the first message among `held` bytes. Returns its closing APID, DAMAGED or INCOMPLETE. */
static int scan(size_t held, size_t *length) {
    *length = 0;
    for (uint64_t count = 0; *length + FLIGHTSW_PRIMARY_BYTES <= held; count++) {
        const uint8_t *packet = message + *length;
        size_t size = size_of(packet);
        if (is_idle(packet)) return *length + size > sizeof message ? DAMAGED : INCOMPLETE;
        if (size != expected_size(get(packet, 2)) || (*length += size) > FLIGHTSW_UPLINK_BYTES) return DAMAGED;
        if (*length > held) break;
        if (crc_of(packet, size) || !is_unsegmented(packet)) return DAMAGED;
        int apid = apid_of(packet);
        if (apid == FLIGHTSW_APID_TICK)
            return GET(((const flightsw_tick_packet *)packet)->packets) == count ? apid : DAMAGED;
        if (apid == FLIGHTSW_APID_HELLO || apid == FLIGHTSW_APID_BYE) return count ? DAMAGED : apid;
    }
    return INCOMPLETE;
}

static void greet(const flightsw_hello_packet *hello, int busy) {
    flightsw_welcome_packet welcome = {0};
    welcome.answer = (uint8_t)(busy ? FLIGHTSW_ANSWER_BUSY : answer_to(hello));
    /* This program keeps no clock, so it runs in lockstep only. */
    if (welcome.answer == FLIGHTSW_ANSWER_ACCEPTED && GET(hello->speed)) welcome.answer = FLIGHTSW_ANSWER_WRONG_SPEED;
    PUT(welcome.version, FLIGHTSW_PROTOCOL_VERSION);
    PUT(welcome.tasks_id, FLIGHTSW_TASKS_ID);
    PUT(welcome.sensors_id, FLIGHTSW_SENSORS_ID);
    PUT(welcome.settings_id, FLIGHTSW_SETTINGS_ID);
    PUT(welcome.period_ns, FLIGHTSW_PERIOD_NS);
    memcpy(welcome.estimator, FLIGHTSW_ESTIMATOR, sizeof FLIGHTSW_ESTIMATOR - 1);
    seal_and_transmit(&welcome, sizeof welcome, FLIGHTSW_APID_WELCOME);
    if (welcome.answer == FLIGHTSW_ANSWER_ACCEPTED) {
        session.open = 1;
        session.peer = session.sender;
    }
}

/* A frame that comes again gets the stored reply, and is not run twice. */
static void run_frame(size_t length) {
    const flightsw_tick_packet *tick = (const flightsw_tick_packet *)(message + length) - 1;
    int64_t frame = (int64_t)GET(tick->frame);
    if (session.frames && frame <= session.last_frame) {
        session.repeated++;
    } else {
        session.replied = flightsw_step(&arena, message, (uint32_t)length, reply);
        session.last_frame = frame;
        session.frames++;
    }
    if (frame == session.last_frame) transmit(reply, session.replied);
}

static void answer(int kind, size_t length) {
    int from_peer = session.open && session.sender.sin_port == session.peer.sin_port &&
                    session.sender.sin_addr.s_addr == session.peer.sin_addr.s_addr;
    if (kind == FLIGHTSW_APID_HELLO) {
        greet((const flightsw_hello_packet *)message, session.open && (!from_peer || session.frames));
    } else if (from_peer && kind == FLIGHTSW_APID_TICK) {
        run_frame(length);
    } else if (from_peer && kind == FLIGHTSW_APID_BYE) {
        flightsw_farewell_packet farewell = {0};
        PUT(farewell.frames, session.frames);
        PUT(farewell.repeated, session.repeated);
        PUT(farewell.damaged, session.damaged);
        seal_and_transmit(&farewell, sizeof farewell, FLIGHTSW_APID_FAREWELL);
        session.over = 1;
    } else if (from_peer) {
        flightsw_again_packet again = {0};
        PUT(again.frame, session.last_frame);
        seal_and_transmit(&again, sizeof again, FLIGHTSW_APID_AGAIN);
        session.damaged++;
    }
}

/* Answer messages until the peer says goodbye, or a stream's caller hangs up before it is a peer. */
static void converse(int stream) {
    for (size_t held = 0, length; !session.over;) {
        struct pollfd waiting = {.fd = session.socket, .events = POLLIN};
        struct sockaddr *sender = stream ? NULL : (struct sockaddr *)&session.sender;
        socklen_t room = sizeof session.sender;
        ssize_t count = -1;
        if (poll(&waiting, 1, session.open || stream ? SILENCE_MS : -1) > 0)
            count = recvfrom(session.socket, message + held, sizeof message - held, 0, sender, stream ? NULL : &room);
        if (count < 0 || (stream && !count)) {
            if (session.open) leave(FAILED, "the ground stopped after %ld frames", (long)session.frames);
            return;
        }
        if (!stream) {
            size_t kept = without_idle((size_t)count);
            int kind = scan(kept, &length);
            if (kept || !count) answer(kind < 0 || length != kept ? DAMAGED : kind, length);
            continue;
        }
        held = without_idle(held + (size_t)count);
        for (int kind; !session.over && (kind = scan(held, &length)) != INCOMPLETE;) {
            answer(kind, length);
            held = kind == DAMAGED ? 0 : held - length;
            if (held) memmove(message, message + length, held);
        }
    }
}

static int serve(const char *scheme, const char *port_text) {
    char *rest;
    long port = strtol(port_text, &rest, 10);
    int stream = !strcmp(scheme, "tcp"), yes = 1, largest = LARGEST_MESSAGE;
    if ((!stream && strcmp(scheme, "udp")) || rest == port_text || *rest || port < 0 || port > 65535)
        leave(BAD_INPUT, "serve takes udp or tcp, and a port from 0 to 65535");
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons((uint16_t)port)};
    socklen_t room = sizeof address;
    inet_pton(AF_INET, "127.0.0.1", &address.sin_addr);
    int listener = socket(AF_INET, stream ? SOCK_STREAM : SOCK_DGRAM, 0);
    if (stream) setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes);
    /* macOS sends no datagram larger than this buffer, which starts at 9,216 bytes. */
    else setsockopt(listener, SOL_SOCKET, SO_SNDBUF, &largest, sizeof largest);
    if (bind(listener, (struct sockaddr *)&address, room) || (stream && listen(listener, 1)) ||
        getsockname(listener, (struct sockaddr *)&address, &room))
        leave(BAD_INPUT, "cannot listen on %s port %ld: %s", scheme, port, strerror(errno));
    printf("listening on %s://127.0.0.1:%d\n", scheme, ntohs(address.sin_port));
    fflush(stdout);

    signal(SIGPIPE, SIG_IGN);
    flightsw_boot(&arena);
    while (!session.over) {
        session.socket = stream ? accept(listener, (struct sockaddr *)&session.sender, &room) : listener;
        if (session.socket < 0) leave(FAILED, "cannot accept a caller: %s", strerror(errno));
        if (stream) setsockopt(session.socket, IPPROTO_TCP, TCP_NODELAY, &yes, sizeof yes);
        converse(stream);
        if (stream) close(session.socket);
    }
    printf("finished after %ld frames\n", (long)session.frames);
    return 0;
}
#else
static int serve(const char *scheme, const char *port) { leave(BAD_INPUT, "there is no %s port %s here", scheme, port); }
#endif

int main(int count, char **arguments) {
#ifdef __PICOLIBC__
    /* Its start-up code puts a name of its own before the one that the debugger gives. */
    if (count > 1 && !strcmp(arguments[0], "program-name")) count--, arguments++;
#endif
    if ((count == 3 || count == 4) && !strcmp(arguments[1], "check"))
        return check(arguments[2], count == 4 ? arguments[3] : NULL);
    if (count == 4 && !strcmp(arguments[1], "serve")) return serve(arguments[2], arguments[3]);
    leave(BAD_INPUT, "use `flight check packets.ccsds [COPY]` or `flight serve udp|tcp PORT`");
}
