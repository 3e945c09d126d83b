"""The dictionary, against the XTCE schema and against space_packet_parser."""

import dataclasses
import io
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import flightsw
from space_packet_parser.xtce.definitions import XtcePacketDefinition
from space_packet_parser.xtce.validation import validate_xtce

from flightsw.protocol.definition import Field, Packet
from flightsw.protocol.packets import HELLO
from ground import InputError, load_scenario
from ground.scenario.document import built_in_names
from ground.telemetry.packets import encode
from ground.telemetry.xtce import xtce


def parsed(scenario):
    return XtcePacketDefinition.from_xtce(io.BytesIO(xtce(scenario).encode()))


def with_packets(*packets):
    scenario = load_scenario("spinner")
    scenario.load.packets.update({packet.apid: packet for packet in packets})
    return scenario


def sample(field, random):
    """A value for the field, and what a reader should then report, by name."""
    if field.text:
        return "naïve", {field.name: "naïve"}
    if field.codes:
        code = random.choice(list(field.codes))
        return code, {field.name: field.codes(code).name}
    if field.type.startswith("f"):
        values = random.normal(size=field.count).astype(field.type)
    else:
        values = np.frombuffer(random.bytes(field.count * np.dtype(field.type).itemsize), field.type)
    if field.type == "u1" and field.count > 4:
        return values, {field.name: values.tobytes()}
    return values, dict(zip(field.columns, values.tolist(), strict=True))


def check_every_packet(scenario):
    definition, random = parsed(scenario), np.random.default_rng(1)
    for packet in scenario.load.packets.values():
        samples = {field.name: sample(field, random) for field in packet.fields}
        content = encode(packet, -(2**61) - 5, 12_345, **{name: value for name, (value, _) in samples.items()})
        header = {"VERSION": 0, "TYPE": packet.uplink, "SEC_HDR_FLG": 1, "PKT_APID": packet.apid, "SEQ_FLGS": 3}
        header |= {"SRC_SEQ_CTR": 12_345, "PKT_LEN": len(content) - 7, "TIME_NS": -(2**61) - 5}
        body = {f"{packet.name}_{name}": value for _, named in samples.values() for name, value in named.items()}
        assert dict(definition.parse_bytes(content)) == {**header, **body, "CRC": int.from_bytes(content[-2:])}


@pytest.mark.parametrize("name", built_in_names())
def test_every_packet_of_either_direction_decodes_from_the_root_container(name):
    check_every_packet(load_scenario(name))


def test_every_kind_of_field_decodes():
    fields = [Field(f"a_{kind}", kind, 3) for kind in ("u1", "u2", "u4", "i2", "i4", "i8", "f4", "f8")]
    check_every_packet(with_packets(Packet("mine", 0x02E, "<&> µ", (*fields, Field("raw", "u1", 9)))))


def test_the_command_prints_a_document_that_the_schema_accepts(tmp_path):
    path = tmp_path / "xtce.xml"
    path.write_text(flightsw("xtce", "spinner").stdout)
    assert validate_xtce(path, level="schema", allow_schema_download=False, print_results=False).valid


def test_units_descriptions_and_numbers_are_there():
    scenario = load_scenario("trmm")
    definition = parsed(scenario)
    assert definition.parameters["mekf_telemetry_bias_y"].parameter_type.unit == "rad/s"
    assert definition.parameters["mekf_telemetry_qw"].short_description == "body to inertial, x y z w"
    assert definition.containers["tick"].short_description.startswith("Closes a frame")
    assert "Sensors: 0 gyro, 1 mag, 2 sun." in xtce(scenario)
    assert f" {scenario.load.index('mekf')} mekf," in xtce(scenario)


def test_an_estimator_name_may_fill_its_field():
    name = "e" * 32
    scenario = load_scenario("trmm", {f"estimators.{name}.type": "mekf"}, estimator=name)
    assert parsed(scenario).parse_bytes(encode(HELLO, estimator=name))["hello_estimator"] == name


def test_names_that_would_collide_are_refused():
    clash = Packet("vector_pair_value", 0x02E, "", (Field("x"),))
    with pytest.raises(InputError, match="vector_pair_value_x"):
        xtce(with_packets(clash))
    with pytest.raises(InputError, match="called tick"):
        xtce(with_packets(dataclasses.replace(clash, name="tick")))


def test_commands_are_whole_for_a_reader_that_knows_only_arguments():
    """OpenC3 COSMOS is one: its parser warns of a FixedValueEntry, and leaves those bits out."""
    scenario = load_scenario("trmm")
    root = ElementTree.fromstring(xtce(scenario))
    commands = {command.get("name"): command for command in root.iterfind(".//{*}MetaCommand")}
    types = {kind.get("name"): kind for kind in root.find(".//{*}ArgumentTypeSet")}

    def bits_of(argument):
        kind = types[argument.get("argumentTypeRef")]
        return int(kind.findtext(".//{*}FixedValue") or kind.find("*[@sizeInBits]").get("sizeInBits"))

    for packet in (packet for packet in scenario.load.packets.values() if packet.uplink):
        command = commands[packet.name]
        given = {
            a.get("argumentName"): int(a.get("argumentValue")) for a in command.iterfind(".//{*}ArgumentAssignment")
        }
        bits = ""
        for part in (commands[command.find("{*}BaseMetaCommand").get("metaCommandRef")], command):
            sizes = {argument.get("name"): bits_of(argument) for argument in part.iterfind(".//{*}Argument")}
            for name in (entry.get("argumentRef") for entry in part.iterfind(".//{*}ArgumentRefEntry")):
                bits += f"{given.get(name, 0):0{sizes[name]}b}"
        assert int(bits, 2).to_bytes(len(bits) // 8) == encode(packet)[:-2]


def test_the_time_code_is_declared():
    description = ElementTree.fromstring(xtce(load_scenario("trmm"))).findtext("{*}LongDescription")
    assert "Epoch 1995-03-21" in description
    assert "CCSDS 301.0-B" in description and "nanoseconds since the epoch" in description


def test_control_characters_in_a_name_or_description_leave_it_readable():
    awkward = Packet("note", 0x11F, "bell\x07 \ufffe", (Field("level", unit="m\x00", doc="form\x0cfeed"),))
    scenario = load_scenario("spinner", {"name": "esc\x1bape"})
    scenario.load.packets[awkward.apid] = awkward
    assert ElementTree.fromstring(xtce(scenario)).get("shortDescription") == "The packets of esc ape"
    assert parsed(scenario).parameters["note_level"].short_description == "form feed"
