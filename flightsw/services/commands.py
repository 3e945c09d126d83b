"""Carry out or refuse each command, and acknowledge it."""

from flightsw.core.bus import ENABLED, MAX_TASKS, downlink_room, inbox_length, raise_event, receive, send
from flightsw.core.declaration import task
from flightsw.core.raw_memory import arena_bytes, copy_table, table_crc
from flightsw.core.task import Stage
from flightsw.jit import entry, kernel
from flightsw.kernels.status import OK
from flightsw.protocol import commands
from flightsw.protocol.codes import Event, Reason
from flightsw.protocol.commands import DUMP_BYTES, LOAD_BYTES
from flightsw.records import Record, record
from flightsw.services.handover import restart_estimator, switch_estimator

_NO_OP, _RESET, _SWITCH, _ENABLE, _LOAD, _VALIDATE, _ACTIVATE, _DUMP = (packet.apid for packet in commands.COMMANDS)
_ACKNOWLEDGEMENT, _MEMORY = commands.ACKNOWLEDGEMENT.apid, commands.MEMORY.apid
_MEMORY_BYTES = commands.MEMORY.size
# A dump must leave this much of the downlink for the frame's own telemetry.
_DUMP_MARGIN = 768
# The spare copy goes back to being the backup if a load is left unfinished for this many frames.
LOAD_PATIENCE = 10_000

PACKETS = (*commands.COMMANDS, commands.ACKNOWLEDGEMENT, commands.MEMORY)
STATE = record(**{packet.name: packet.layout for packet in PACKETS})


@kernel
def _switch(bus: Record, task: int) -> Reason:
    if task >= min(bus.config.task_count, MAX_TASKS):
        return Reason.UNKNOWN_TASK
    if not (bus.config.schedule[task].selectable and bus.tasks[task].enabled):
        return Reason.NOT_ALLOWED
    switch_estimator(bus, task, Reason.COMMANDED)
    return Reason.NONE


@kernel
def _enable(bus: Record, task: int, enabled: bool) -> Reason:
    if task >= min(bus.config.task_count, MAX_TASKS):
        return Reason.UNKNOWN_TASK
    if bus.config.schedule[task].essential and not enabled:
        return Reason.NOT_ALLOWED
    if enabled and not bus.tasks[task].enabled:
        # What it held when it stopped, or failed, is not to be trusted now.
        bus.tasks[task].restart = 1
        if task == bus.active:
            restart_estimator(bus, Reason.COMMANDED)
    bus.tasks[task].enabled = ENABLED if enabled else 0
    return Reason.NONE


@kernel
def _load(bus: Record, command: Record) -> Reason:
    extent, at, length = bus.extent, int(command.at), int(command.length)
    if length > LOAD_BYTES or at + length > extent.table_bytes:
        return Reason.OUT_OF_RANGE
    arena = arena_bytes(bus, extent.bus_at, extent.arena_bytes)
    for i in range(length):
        arena[extent.spare_at + at + i] = command.content[i]
    bus.table.loading, bus.table.validated = LOAD_PATIENCE, 0
    return Reason.NONE


@kernel
def _validate(bus: Record, checksum: int) -> Reason:
    bus.table.validated = table_crc(bus, bus.extent.spare_at) == checksum
    bus.table.validated_crc = checksum
    return Reason.NONE if bus.table.validated else Reason.CHECKSUM


@kernel
def _activate(bus: Record) -> Reason:
    table = bus.table
    if not table.validated:
        return Reason.NOT_VALIDATED
    table.validated = 0
    if table_crc(bus, bus.extent.spare_at) != table.validated_crc:
        return Reason.CHECKSUM
    copy_table(bus, 0, bus.extent.spare_at)
    table.crc, table.loading = table.validated_crc, 0
    raise_event(bus, Event.TABLE_ACTIVATED, Reason.COMMANDED, float(table.crc))
    return Reason.NONE


@kernel
def _dump(bus: Record, at: int, length: int, out: Record) -> Reason:
    if at + length > bus.extent.arena_bytes:
        return Reason.OUT_OF_RANGE
    if (length + DUMP_BYTES - 1) // DUMP_BYTES * _MEMORY_BYTES > downlink_room(bus) - _DUMP_MARGIN:
        return Reason.TOO_MANY
    arena = arena_bytes(bus, bus.extent.bus_at, bus.extent.arena_bytes)
    for start in range(at, at + length, DUMP_BYTES):
        count = min(DUMP_BYTES, at + length - start)
        out.at, out.length = start, count
        for i in range(DUMP_BYTES):
            out.content[i] = arena[start + i] if i < count else 0
        send(bus, _MEMORY, out, bus.time_ns)
    return Reason.NONE


@entry
def _execute(bus: Record, state: Record, index: int, apid: int) -> None:
    # Every command starts with its token, so the no-op's layout reads it from any of them.
    if not receive(bus, index, apid, state.no_op):
        return
    refusal = Reason.NONE
    if apid == _RESET:
        restart_estimator(bus, Reason.COMMANDED)
    elif receive(bus, index, _SWITCH, state.switch):
        refusal = _switch(bus, int(state.switch.task))
    elif receive(bus, index, _ENABLE, state.enable):
        refusal = _enable(bus, int(state.enable.task), state.enable.enabled != 0)
    elif receive(bus, index, _LOAD, state.table_load):
        refusal = _load(bus, state.table_load)
    elif receive(bus, index, _VALIDATE, state.table_validate):
        refusal = _validate(bus, int(state.table_validate.checksum))
    elif apid == _ACTIVATE:
        refusal = _activate(bus)
    elif receive(bus, index, _DUMP, state.memory_dump):
        refusal = _dump(bus, int(state.memory_dump.at), int(state.memory_dump.length), state.memory)
    answer = state.acknowledgement
    answer.token, answer.command, answer.refusal = state.no_op.token, apid, refusal.value
    send(bus, _ACKNOWLEDGEMENT, answer, bus.time_ns)
    if refusal != Reason.NONE:
        raise_event(bus, Event.COMMAND_REFUSED, refusal, float(apid))


@task(stage=Stage.COMMAND, state=STATE, packets=PACKETS, essential=True)
def step(bus: Record, state: Record, settings: Record) -> int:
    for index in range(inbox_length(bus)):
        apid = int(bus.inbox.entries[index].apid)
        if _NO_OP <= apid <= _DUMP:
            _execute(bus, state, index, apid)
    return OK
