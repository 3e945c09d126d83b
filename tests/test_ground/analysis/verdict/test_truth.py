import numpy as np
import pytest

from ground.analysis.verdict.truth import TruthWatch


@pytest.mark.parametrize(("wrong_rows", "quoted"), [(20, False), (500, True)])
def test_the_mean_nees_is_quoted_only_where_it_bears_the_finding_out(wrong_rows, quoted):
    times, nees = np.arange(1000) * 10**9, np.full(1000, 6.0)
    nees[100 : 100 + wrong_rows] = 100.0
    watch = TruthWatch(scored_from=0.0)
    watch.add({"time_ns": times}, {"time_ns": times, "nees": nees, "nees_states": np.full(1000, 6)})
    (finding,) = watch.findings([], 999.0)
    assert (finding.start, finding.end) == (99, 99 + wrong_rows)
    assert ("mean NEES" in repr(finding)) == quoted
