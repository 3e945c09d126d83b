/* To paste into a FreeRTOS task, a cFS application or an F Prime component:
 * call attitude_start once, and attitude_step every FLIGHTSW_PERIOD_NS.
 * Give the task FLIGHTSW_STACK_BYTES of stack, and 2 kB more for these calls and libm. */
#include "flightsw_calls.h"

/* Yours to write. The first two return 0 when they have nothing new.
 * `values` are a log's columns for that device, in order; or an inertial position (m) and velocity (m/s). */
int board_read(int device, int64_t *taken_ns, double *values);
int board_orbit(int64_t *taken_ns, double *values);
void board_drive(int device, const double *command);
void board_publish(const flightsw_estimate *estimate);

static flightsw_computer computer;

void attitude_start(void) { flightsw_start(&computer); }

/* `now_ns` and `taken_ns` are Unix time in nanoseconds, less FLIGHTSW_EPOCH_UNIX_NS. */
void attitude_step(int64_t now_ns) {
    int64_t taken_ns;
    double values[$values];

$inputs

    flightsw_run_frame(&computer, now_ns);

    if (flightsw_get_estimate(&computer)->valid) board_publish(flightsw_get_estimate(&computer));
$outputs
}
