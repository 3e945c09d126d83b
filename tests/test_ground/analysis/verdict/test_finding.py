from ground.analysis.verdict import Finding, verdict_of


def test_the_level_follows_the_share_in_doubt():
    def level(*spans, blank=0):
        return verdict_of([Finding("gap", start, end, "") for start, end in spans], 0, 100, blank)["level"]

    assert level() == "good"
    assert level((10, 10)) == level((0, 60), (30, 90)) == level((1, 98), blank=90) == "caution"
    assert level((-5, 60), (30, float("inf"))) == level((1, 98)) == "bad"


def test_advice_comes_first_and_an_entry_has_only_what_is_known():
    findings = [Finding("gap", 0, 2, "a"), Finding("delay", 50.00049, 1e9, "b", "st", {"log.sensors.st.delay": 0.3})]
    assert verdict_of(findings, 0, 100)["findings"] == [
        {"code": "delay", "sensor": "st", "start": 50, "end": 100, "text": "b", "try": {"log.sensors.st.delay": 0.3}},
        {"code": "gap", "start": 0, "end": 2, "text": "a"},
    ]


def test_very_many_findings_are_joined_and_none_is_lost():
    found = verdict_of([Finding("gap", t, t + 1, "a") for t in range(0, 30_000, 10)], 0, 30_000)["findings"]
    assert len(found) == 300
    assert all(any(f["start"] <= t and t + 1 <= f["end"] for f in found) for t in range(0, 30_000, 10))


def test_a_bad_result_is_in_doubt_from_end_to_end():
    verdict = verdict_of([Finding("drift", 3, 100, ""), Finding("spike", 50, 51, "")], 0, 100)
    assert [(f["start"], f["end"]) for f in verdict["findings"]] == [(0, 100), (50, 51)]
