"""Numbers with names that travel in packets. A released value never changes its meaning."""

from enum import IntEnum


class Event(IntEnum):
    """What an event packet reports. The comments give its `reason` and `value`."""

    PACKET_REJECTED = 1  # Reason; the APID
    READING_REJECTED = 2  # Reason; the sensor
    READINGS_LOST = 3  # none; the total so far
    SIGHTINGS_LOST = 4  # none; the total so far
    DOWNLINK_FULL = 5  # none; packets dropped in this frame
    TIME_JUMP = 6  # none; the step in seconds
    RESTARTED = 7  # Reason; the estimator's task
    ACQUIRED = 8  # none; the attitude sigma in rad
    MODE_CHANGED = 9  # Reason; the task that takes over
    TASK_FAILED = 10  # none; the status that it returned
    GYRO_FAILED = 11  # Reason; the sensor
    TABLE_REPAIRED = 12  # Reason; where the copy starts, or the task
    TABLE_ACTIVATED = 13  # Reason; its CRC
    NOTHING_FORGOTTEN = 14  # none; sightings in a batch that could not stand alone
    COMMAND_REFUSED = 15  # Reason; its APID
    SENSOR_FAILED = 16  # Reason; the sensor
    SENSOR_RECOVERED = 17  # none; the sensor
    SENSOR_SILENT = 18  # none; the sensor
    CONTROL_MODE = 22  # Reason; the mode: 0 detumble, 1 acquire, 2 point, 3 safe
    WHEEL_FAILED = 23  # Reason; which wheel, from 0


class Reason(IntEnum):
    NONE = 0
    TRUNCATED = 1
    FOREIGN = 2
    WRONG_LENGTH = 3
    BAD_CRC = 4
    NO_TICK = 5
    TOO_MANY = 6
    UNKNOWN_SENSOR = 7
    NOT_FINITE = 8
    OUT_OF_RANGE = 9
    BAD_TIME = 10
    NO_REFERENCE = 11
    GATE = 12
    GAP = 13
    COMMANDED = 14
    ACQUIRED = 15
    SILENT = 16
    STUCK = 17
    UNHEALTHY = 18
    UNKNOWN_TASK = 19
    NOT_ALLOWED = 20
    NOT_VALIDATED = 21
    CHECKSUM = 22
    NO_GOOD_COPY = 23
    RECOVERED = 24
    UNKNOWN_STAR = 25
    UNKNOWN_SLIT = 26
    JUMPED = 27
    CONTRADICTED = 28
    DRIFTED = 29
    CALM = 40
    SATURATED = 41
    NO_ATTITUDE = 42
    NO_TORQUE = 43


class Outcome(IntEnum):
    """What an estimator did with a reading."""

    USED = 0
    GATED = 1
    UNUSABLE = 2
    UNIDENTIFIED = 3
    AMBIGUOUS = 4
    SET_ASIDE = 5


class Answer(IntEnum):
    """The flight computer's answer to a hello."""

    ACCEPTED = 0
    WRONG_VERSION = 1
    WRONG_LOAD = 2
    BUSY = 3
    WRONG_SPEED = 4
