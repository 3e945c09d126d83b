/* An FMI 2.0 co-simulation unit around an exported load. The standard's types are spelt out, so it needs no header.
 *
 * A step from t runs the frames that end in [t, t + h). The first of them takes the inputs whose flags are set.
 */
#include "flightsw_calls.h"

#include <stdlib.h>
#include <string.h>

enum { OK = 0, DISCARD = 2, ERROR = 3, CO_SIMULATION = 1 };
/* Half a microsecond, for the rounding of the master's clock. */
enum { SLACK_NS = 500 };

typedef struct {
    flightsw_computer computer;
    int64_t next_ns;
    int started;
    double real[$reals];
    int flag[$flags];
} unit;

static void publish(unit *u) {
    const flightsw_estimate *estimate = flightsw_get_estimate(&u->computer);
    u->flag[0] = estimate->valid;
    u->real[0] = (double)estimate->time_ns / 1e9;
    memcpy(u->real + 1, estimate->q, sizeof estimate->q);
    memcpy(u->real + 5, estimate->rate, sizeof estimate->rate);
    memcpy(u->real + 8, estimate->bias, sizeof estimate->bias);
    memcpy(u->real + 11, estimate->sigma, sizeof estimate->sigma);
    /* Simulink stops at a NaN, so what is not known is 0. */
    for (int i = 1; i < 14; i++) u->real[i] = isnan(u->real[i]) ? 0.0 : u->real[i];
$outputs
}

static void take_inputs(unit *u, int64_t time_ns) {
$inputs
}

int fmi2DoStep(unit *u, double t, double h, int final) {
    if (!(h > 0 && fabs(t) + h < 4e9)) return ERROR;
    int64_t now_ns = llround(t * 1e9), stop_ns = llround((t + h) * 1e9);
    if (!u->started) u->next_ns = (int64_t)ceil((double)(now_ns - SLACK_NS) / FLIGHTSW_PERIOD_NS) * FLIGHTSW_PERIOD_NS;
    u->started = 1;
    for (int first = 1; u->next_ns < stop_ns - SLACK_NS; u->next_ns += FLIGHTSW_PERIOD_NS, first = 0) {
        if (first) take_inputs(u, u->next_ns - now_ns <= SLACK_NS ? u->next_ns : now_ns);
        flightsw_run_frame(&u->computer, u->next_ns);
        publish(u);
    }
    return OK;
}

int fmi2Reset(unit *u) {
    memset(u, 0, sizeof *u);
    flightsw_start(&u->computer);
    return OK;
}

unit *fmi2Instantiate(const char *name, int type, const char *guid, const char *resources, const void *functions,
                      int visible, int logging) {
    unit *u = type == CO_SIMULATION && guid && !strcmp(guid, "$guid") ? malloc(sizeof *u) : NULL;
    if (u) fmi2Reset(u);
    return u;
}

#define ACCESS(name, type, array, copy)                                       \
    int name(unit *u, const unsigned *references, size_t count, type *values) { \
        for (size_t i = 0; i < count; i++) {                                  \
            if (references[i] >= sizeof u->array / sizeof u->array[0]) return ERROR; \
            copy;                                                             \
        }                                                                     \
        return OK;                                                            \
    }
ACCESS(fmi2GetReal, double, real, values[i] = u->real[references[i]])
ACCESS(fmi2SetReal, const double, real, u->real[references[i]] = values[i])
ACCESS(fmi2GetBoolean, int, flag, values[i] = u->flag[references[i]])
ACCESS(fmi2SetBoolean, const int, flag, u->flag[references[i]] = values[i])

int fmi2GetFMUstate(unit *u, unit **state) {
    if (!*state && !(*state = malloc(sizeof *u))) return ERROR;
    **state = *u;
    return OK;
}

int fmi2SetFMUstate(unit *u, unit *state) {
    *u = *state;
    return OK;
}

int fmi2FreeFMUstate(unit *u, unit **state) {
    free(*state);
    *state = NULL;
    return OK;
}

void fmi2FreeInstance(unit *u) { free(u); }
const char *fmi2GetTypesPlatform(void) { return "default"; }
const char *fmi2GetVersion(void) { return "2.0"; }
int fmi2SetDebugLogging(unit *u, int on, size_t count, const char *categories[]) { return OK; }
int fmi2SetupExperiment(unit *u, int has_tolerance, double tolerance, double start, int has_stop, double stop) { return OK; }
int fmi2EnterInitializationMode(unit *u) { return OK; }
int fmi2ExitInitializationMode(unit *u) { return OK; }
int fmi2Terminate(unit *u) { return OK; }

/* The standard wants these present, though the unit has no such variables and declares no such abilities. */
#define NO_VARIABLES(name) int name(unit *u, const unsigned *references, size_t count, void *values) { return count ? ERROR : OK; }
#define REFUSED(name, status) int name(unit *u) { return status; }
NO_VARIABLES(fmi2GetInteger) NO_VARIABLES(fmi2SetInteger) NO_VARIABLES(fmi2GetString) NO_VARIABLES(fmi2SetString)
REFUSED(fmi2SerializedFMUstateSize, ERROR) REFUSED(fmi2SerializeFMUstate, ERROR) REFUSED(fmi2DeSerializeFMUstate, ERROR)
REFUSED(fmi2GetDirectionalDerivative, ERROR) REFUSED(fmi2SetRealInputDerivatives, ERROR)
REFUSED(fmi2GetRealOutputDerivatives, ERROR) REFUSED(fmi2CancelStep, ERROR)
REFUSED(fmi2GetStatus, DISCARD) REFUSED(fmi2GetRealStatus, DISCARD) REFUSED(fmi2GetIntegerStatus, DISCARD)
REFUSED(fmi2GetBooleanStatus, DISCARD) REFUSED(fmi2GetStringStatus, DISCARD)
