"""Other people's libraries read our recordings, and we split their packet streams."""

import io
from collections import Counter

import ccsdspy
import ccsdspy.utils
import numpy as np
import pytest
import space_packet_parser
from helpers import flightsw, read_csv
from other_tools import record_sentinel2a
from spacepackets.ccsds.spacepacket import PacketType, SequenceFlags, SpacePacketHeader
from spacepackets.ecss import check_pus_crc

from ground import load_scenario
from ground.scenario.document import built_in_names
from ground.telemetry.packets import index_packets, read_only_bytes, split_packets

# From docs/protocol.md, and on purpose not from our own definitions.
MEKF_FIELDS = {"q": 4, "rate": 3, "bias": 3, "covariance": 21}
MEKF_ERRORS = [f"{name}_{axis}" for name in ("attitude", "bias") for axis in "xyz"]
HOUSEKEEPING, FIRST_TELEMETRY, ACTIVE_AT = 0x112, 0x120, 22


@pytest.fixture(scope="module")
def results(data, tmp_path_factory):
    return record_sentinel2a(data, tmp_path_factory.mktemp("sentinel2a"))


def mekf_apid(results):
    housekeeping = ccsdspy.utils.split_by_apid(results / "packets.ccsds")[HOUSEKEEPING]
    return FIRST_TELEMETRY + ccsdspy.utils.split_packet_bytes(housekeeping)[-1][ACTIVE_AT]


def assert_is_the_estimates(results, time_ns, values):
    """`values` has a row of the MEKF's 31 numbers for each packet. They must match to the last bit."""
    estimates = read_csv(results / "estimates.csv")
    sigmas = np.sqrt(values[:, 10:][:, [0, 2, 5, 9, 14, 20]])
    names = ["t", "qx", "qy", "qz", "qw", *(f"{name}_{axis}" for name in ("rate", "bias") for axis in "xyz")]
    assert list(estimates) == [*names, *(f"sigma_{name}" for name in MEKF_ERRORS)]
    assert len(time_ns) > 900
    found = np.column_stack([np.divide(time_ns, 1e9), values[:, :10], sigmas])
    np.testing.assert_array_equal(found, np.column_stack(list(estimates.values())))


def parse_whole(results):
    dictionary = results.parent / f"{results.name}.xml"
    dictionary.write_text(flightsw("xtce", results / "scenario.toml").stdout)
    definition, recording = space_packet_parser.load_xtce(dictionary), (results / "packets.ccsds").read_bytes()
    packets = [definition.parse_bytes(content) for content in space_packet_parser.ccsds_generator(recording)]
    assert sum(packet["PKT_LEN"] + 7 for packet in packets) == len(recording)
    return packets


@pytest.mark.filterwarnings("error")
def test_space_packet_parser_reads_a_whole_recording_with_our_xtce(results):
    packets = parse_whole(results)
    assert (packets[0]["hello_estimator"], packets[1]["welcome_answer"]) == ("mekf", "ACCEPTED")
    ours = [packet for packet in packets if "mekf_telemetry_qx" in packet]
    values = [[value for name, value in packet.items() if name.startswith("mekf_")] for packet in ours]
    assert_is_the_estimates(results, [packet["TIME_NS"] for packet in ours], np.array(values))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", built_in_names())
def test_space_packet_parser_reads_each_built_in_scenario(name, tmp_path):
    scenario = load_scenario(name)
    duration = min(scenario.duration or np.inf, 1500 * scenario.flight.period)
    flightsw("run", name, "--set", f"duration={duration}", "--link", "direct", "--out", tmp_path / "out")
    estimates = read_csv(tmp_path / "out" / "estimates.csv")
    column = "qx" if "qx" in estimates else "angle"
    parameter = f"{scenario.flight.estimator.replace('-', '_')}_telemetry_{column}"
    found = {
        packet["TIME_NS"] / 1e9: packet[parameter] for packet in parse_whole(tmp_path / "out") if parameter in packet
    }
    assert found
    assert found.items() <= dict(zip(estimates["t"], estimates[column], strict=True)).items()


def test_ccsdspy_reads_a_whole_recording(results):
    recording = results / "packets.ccsds"
    assert ccsdspy.utils.count_packets(recording, return_missing_bytes=True)[1] == 0
    arrays = [ccsdspy.PacketArray(name, "float", 64, array_shape=count) for name, count in MEKF_FIELDS.items()]
    layout = ccsdspy.FixedLength(
        [ccsdspy.PacketField("time", "int", 64), *arrays, ccsdspy.PacketField("crc", "uint", 16)]
    )
    found = layout.load(ccsdspy.utils.split_by_apid(recording)[mekf_apid(results)])
    assert_is_the_estimates(results, found["time"], np.column_stack([found[name] for name in MEKF_FIELDS]))


def test_spacepackets_accepts_every_header_count_and_crc(results):
    recording, apid = (results / "packets.ccsds").read_bytes(), mekf_apid(results)
    at, counts, bodies = 0, Counter(), []
    while at < len(recording):
        header = SpacePacketHeader.unpack(recording[at : at + 6])
        content = recording[at : at + header.packet_len]
        assert (header.ccsds_version, header.sec_header_flag, header.seq_flags) == (0, True, SequenceFlags.UNSEGMENTED)
        assert header.packet_type == (PacketType.TC if header.apid < 0x100 else PacketType.TM)
        assert header.seq_count == counts[header.apid]
        assert check_pus_crc(content)
        assert not check_pus_crc(content[:-1] + bytes([content[-1] ^ 1]))
        counts[header.apid] += 1
        bodies += [content[6:-2]] * (header.apid == apid)
        at += header.packet_len
    assert at == len(recording)
    rows = np.frombuffer(b"".join(bodies), [("time", ">i8"), ("values", ">f8", 31)])
    assert_is_the_estimates(results, rows["time"], rows["values"])


@pytest.mark.parametrize(("pattern", "count", "kinds"), [("jpss1/*.DAT1", 7200, 1), ("cygnss/*.tlm", 101, 7)])
def test_we_split_foreign_streams_as_ccsdspy_does(data, pattern, count, kinds):
    stream = next(data.glob(pattern)).read_bytes()
    starts, apids, sizes = index_packets(read_only_bytes(stream))
    ours = [stream[start : start + size] for start, size in zip(starts, sizes, strict=True)]
    assert ours == ccsdspy.utils.split_packet_bytes(io.BytesIO(stream))
    np.testing.assert_array_equal(apids, ccsdspy.utils.read_primary_headers(io.BytesIO(stream))["CCSDS_APID"])
    assert (len(ours), len(set(apids))) == (count, kinds)
    np.testing.assert_array_equal(index_packets(read_only_bytes(stream[:-1]))[0], starts[:-1])
    assert not any(map(len, split_packets(stream, load_scenario("trmm").load.packets).values()))
