"""An FMI 2.0 co-simulation unit: this machine's export, behind the plain C calls."""

import hashlib
import io
import sys
import uuid
import zipfile
from collections.abc import Iterable, Mapping
from typing import Final
from xml.etree import ElementTree

from flightsw.core.load import Load
from hil.export.c_text import from_template, indented
from hil.export.calls import command_calls, reading_calls, takes_orbit, value_arguments
from hil.export.toolchain import build

FMU_FILE: Final = "flightsw.fmu"
_LIBRARY: Final = "darwin64/flightsw.dylib" if sys.platform == "darwin" else "linux64/flightsw.so"


def _axes(*names: str) -> list[str]:
    return [f"{name}_{axis}" for name in names for axis in "xyz"]


class _Variables:
    """A variable's value reference is its place among those of its type."""

    def __init__(self) -> None:
        self.of_type: dict[str, list[tuple[str, str, str]]] = {"Real": [], "Boolean": []}

    def add(self, kind: str, causality: str, names: Iterable[str], description: str = "") -> int:
        taken = {name for variables in self.of_type.values() for name, _, _ in variables}
        start = len(self.of_type[kind])
        self.of_type[kind] += [(f"{causality}_" * (name in taken) + name, causality, description) for name in names]
        return start


def _wire(load: Load) -> tuple[_Variables, list[str], list[str]]:
    """The variables, and the C that takes the inputs and fills the commands."""
    variables, inputs, outputs = _Variables(), list[str](), list[str]()
    variables.add("Boolean", "output", ["valid"], "The estimate can be used.")
    estimate = ["estimate_time", "qx", "qy", "qz", "qw", *_axes("rate", "bias", "sigma_attitude")]
    variables.add("Real", "output", estimate, "As in estimates.csv; 0 where the estimator gives none.")
    for device, (name, packet) in command_calls(load).items():
        columns = tuple(f"{device}_{column}" for column in packet.fields[1].columns)
        at = variables.add("Real", "output", columns, packet.fields[1].unit)
        outputs.append(f"flightsw_command_for_{name}(&u->computer, u->real + {at});")

    def add_input(name: str, columns: Iterable[str], description: str) -> tuple[str, int]:
        flag = variables.add("Boolean", "input", [f"{name}_fresh"], "Set at a frame's time if there is a new value.")
        return f"if (u->flag[{flag}])", variables.add("Real", "input", columns, description)

    if takes_orbit(load):
        fresh, at = add_input("orbit", _axes("position", "velocity"), "Inertial, in m and m/s.")
        inputs.append(f"{fresh} flightsw_send_orbit_state(&u->computer, time_ns, u->real + {at}, u->real + {at + 3});")
    calls = reading_calls(load)
    for device, sensor in load.vehicle.sensors.items():
        port = load.vehicle.ports[device]
        if port.reading:
            columns = (*sensor.columns(device), *sensor.reference_columns(device))
            fresh, at = add_input(device, columns, "As in a sensor log. A reference of 0 is none.")
            plain, *paired = (
                f"flightsw_put_{calls[device, packet]}(&u->computer, time_ns, {value_arguments(packet, 'u->real', at)})"
                for packet in (port.reading, port.paired)
                if packet
            )
            given = " || ".join(f"u->real[{at + sensor.value_count + axis}]" for axis in range(3))
            inputs.append(f"{fresh} {given} ? {paired[0]} : {plain};" if paired else f"{fresh} {plain};")
    return variables, inputs, outputs


def _description(load: Load, variables: _Variables, guid: str) -> bytes:
    add = ElementTree.SubElement
    root = ElementTree.Element("fmiModelDescription", fmiVersion="2.0", modelName=load.flight.estimator, guid=guid)
    root.set("generationTool", "flightsw")
    abilities = dict.fromkeys(("canHandleVariableCommunicationStepSize", "canGetAndSetFMUstate"), "true")
    add(root, "CoSimulation", abilities, modelIdentifier="flightsw", canNotUseMemoryManagementFunctions="true")
    add(root, "DefaultExperiment", startTime="0", stepSize=repr(load.flight.period))
    listed, outputs = add(root, "ModelVariables"), add(add(root, "ModelStructure"), "Outputs")
    for kind, members in variables.of_type.items():
        for reference, (name, causality, description) in enumerate(members):
            variable = add(listed, "ScalarVariable", name=name, valueReference=str(reference), causality=causality)
            variable.attrib |= {"variability": "discrete", "description": description}
            add(variable, kind, start="0" if kind == "Real" else "false")
            if causality == "output":
                variable.set("initial", "exact")
                add(outputs, "Unknown", index=str(len(listed)), dependencies="")
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True))


def fmu(load: Load, exported: Mapping[str, bytes]) -> bytes:
    """`exported` are the object and headers of an export for this machine."""
    variables, inputs, outputs = _wire(load)
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(b''.join(exported.values())).digest()[:16])}}}"
    reals, flags = map(len, variables.of_type.values())
    source = from_template(
        "fmu.c", guid=guid, reals=reals, flags=flags, inputs=indented(inputs), outputs=indented(outputs)
    )
    library = build("gcc -O2 -shared -fPIC fmu.c flightsw.o -lm", {**exported, "fmu.c": source.encode()}, "an FMU")
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in (
            ("modelDescription.xml", _description(load, variables, guid)),
            (f"binaries/{_LIBRARY}", library),
        ):
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED)
    return content.getvalue()
