/* The link's yardsticks: a client that times round trips, an echo server, and a paced loop. */
#define _GNU_SOURCE
#include <stdint.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <time.h>

static int64_t now_ns(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec * INT64_C(1000000000) + t.tv_nsec;
}

/* Sends each frame and waits for a reply of the expected size. Returns how many went well. */
long time_round_trips(int fd, const uint8_t *frames, const int64_t *bounds, const int64_t *sizes, long count, int64_t *ns) {
    static uint8_t reply[65536];
    for (long k = 0; k < count; k++) {
        int64_t began = now_ns();
        if (send(fd, frames + bounds[k], bounds[k + 1] - bounds[k], 0) < 0) return k;
        if (recv(fd, reply, sizeof reply, 0) != sizes[k]) return k;
        ns[k] = now_ns() - began;
    }
    return count;
}

/* Answers message k with sizes[k] bytes, and does nothing else. */
void echo(int fd, const int64_t *sizes, long count) {
    static uint8_t buffer[65536];
    for (long k = 0; k < count; k++) {
        struct sockaddr_storage peer;
        socklen_t length = sizeof peer;
        if (recvfrom(fd, buffer, sizeof buffer, 0, (struct sockaddr *)&peer, &length) <= 0) return;
        sendto(fd, buffer, sizes[k], 0, (struct sockaddr *)&peer, length);
    }
}

/* Sleeps to absolute deadlines, spins for the last `spin_ns`, and notes how late it was. */
void pace(int64_t period_ns, int64_t spin_ns, long count, int64_t *late_ns) {
    prctl(PR_SET_TIMERSLACK, 1);
    int64_t deadline = now_ns() + period_ns;
    for (long k = 0; k < count; k++, deadline += period_ns) {
        struct timespec wake = {(deadline - spin_ns) / 1000000000, (deadline - spin_ns) % 1000000000};
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &wake, 0);
        int64_t now;
        while ((now = now_ns()) < deadline) {}
        late_ns[k] = now - deadline;
    }
}
