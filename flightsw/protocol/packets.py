"""The packets that every load knows. Devices add their own, and so does a task through `Task.packets`."""

from typing import Final

from flightsw.protocol.codes import Answer, Event, Outcome, Reason
from flightsw.protocol.definition import Field, Packet

PROTOCOL_VERSION: Final = 1
FIRST_TELEMETRY_APID: Final = 0x120
EVENT_CODES: Final = 24
NAME_BYTES: Final = 32
NO_STAR: Final = -1

SENSOR_FIELD = Field("sensor", "u1", doc="position among the scenario's sensors, from 0")
_FRAME = Field("frame", "i8", doc="frame number")
_PACKETS = Field("packets", "u2", doc="how many packets come before this one in the message")
_IDENTITY = (
    Field("version", "u2", doc="protocol version"),
    Field("tasks_id", "u4", doc="digest of the load's tasks and their memory"),
    Field("sensors_id", "u4", doc="digest of the load's sensors"),
    Field("settings_id", "u4", doc="digest of the load's settings"),
    Field("estimator", "u1", NAME_BYTES, doc="name of the main estimator", text=True),
    Field("speed", doc="simulated seconds for each second of real time; 0 for lockstep"),
)

TICK = Packet(
    "tick",
    0x001,
    "Closes a frame. Its time is the end of the frame.",
    (_FRAME, _PACKETS, Field("report", "u1", doc="1 asks for housekeeping in this frame")),
    closes=True,
)
HELLO = Packet("hello", 0x002, "Opens a session.", _IDENTITY, closes=True)
BYE = Packet("bye", 0x003, "Ends a session.", (Field("frame", "i8", doc="the last frame"),), closes=True)
RECALL = Packet(
    "recall",
    0x004,
    "In real time, asks again for past frames and their replies.",
    (Field("frame", "i8", doc="the first that is wanted"), Field("count", "u1")),
    closes=True,
)

DONE = Packet(
    "done",
    0x101,
    "Closes a reply.",
    (
        _FRAME,
        _PACKETS,
        Field("waiting", "u2", doc="readings and sightings still queued"),
        Field("rejected", "u2", doc="packets of this frame that failed a check"),
    ),
    closes=True,
)
WELCOME = Packet(
    "welcome",
    0x102,
    "Answers a hello with the flight computer's own identity.",
    (*_IDENTITY, Field("answer", "u1", codes=Answer), Field("period_ns", "i8", unit="ns")),
    closes=True,
)
FAREWELL = Packet(
    "farewell",
    0x103,
    "Answers a bye with the host's own measurements. It is never recorded.",
    (
        Field("frames", "i8", doc="frames run"),
        Field("repeated", "i8", doc="frames that came again"),
        Field("damaged", "i8", doc="messages that failed a check"),
        Field("frame_time", count=3, unit="s", doc="median, 99th percentile and worst"),
        Field("lateness", count=3, unit="s", doc="median, 99th percentile and worst, in real time"),
        Field("missed", "i8", doc="frames that began over a period late"),
        Field("slips", "i8", doc="times that the schedule gave up catching up"),
        Field("overruns", "i8", doc="task runs that exceeded their budget"),
        Field("dropped", "i8", doc="packets for which the real-time queue had no room"),
    ),
    closes=True,
)
AGAIN = Packet(
    "again",
    0x104,
    "Asks for the last message again, because it arrived damaged.",
    (Field("frame", "i8", doc="the last frame that ran"),),
    closes=True,
)
EVENT = Packet(
    "event",
    0x110,
    "Something happened. Events are throttled; their counts are not.",
    (
        Field("code", "u1", codes=Event),
        Field("reason", "u1", codes=Reason),
        Field("task", "u1", doc="the task that raised it"),
        Field("occurrences", "u4", doc="of this code so far, throttled ones included"),
        Field("value"),
    ),
)
INNOVATION = Packet(
    "innovation",
    0x111,
    "What became of one reading. Its time is the reading's.",
    (
        SENSOR_FIELD,
        Field("outcome", "u1", codes=Outcome),
        Field("freedom", "u1", doc="degrees of freedom; 0 where the estimator has no prediction to test"),
        Field("ratio", "f4", doc="normalised squared innovation for each degree of freedom"),
        Field("innovation", "f4", 3, doc="in the sensor's axes and unit"),
        Field("variance", "f4", 3),
    ),
)
HOUSEKEEPING = Packet(
    "housekeeping",
    0x112,
    "Totals since boot, once a major frame.",
    (
        _FRAME,
        Field("active", "u1", doc="the active estimator's task"),
        Field("enabled", "u4", doc="bit i is set while task i is enabled"),
        Field("accepted", "i8", doc="uplink packets"),
        Field("rejected", "i8", doc="uplink packets"),
        Field("readings_lost", "i8", doc="overwritten before an estimator took them"),
        Field("downlink_dropped", "i8", doc="packets"),
        Field("events", "u4", EVENT_CODES, doc="occurrences, by event code"),
    ),
)

SESSION: Final = (HELLO, BYE, RECALL, WELCOME, FAREWELL, AGAIN)
COMMON: Final = (TICK, DONE, EVENT, INNOVATION, HOUSEKEEPING, *SESSION)
