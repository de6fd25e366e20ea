import pandas as pd
import pytest

import bayesepi as be
from bayesepi.simulation import run_study
from tests.simulation.toy import normal_sample, result, sample_mean


def run(checkpoint, method=sample_mean, replicates=20, random_seed=1):
    return run_study(
        normal_sample,
        {"mean": method},
        term="x",
        settings={"size": [5, 10]},
        replicates=replicates,
        workers=1,
        checkpoint=checkpoint,
        random_seed=random_seed,
    )


class Counting:
    def __init__(self, interrupt_at=None):
        self.calls, self.interrupt_at = 0, interrupt_at

    def __call__(self, data):
        self.calls += 1
        if self.calls == self.interrupt_at:
            raise KeyboardInterrupt
        return sample_mean(data)


def test_an_interrupted_run_resumes_without_repeating_its_work(tmp_path):
    path = tmp_path / "new" / "run.jsonl"
    with pytest.raises(KeyboardInterrupt):
        run(path, Counting(interrupt_at=27))
    method = Counting()
    pd.testing.assert_frame_equal(run(path, method), run(None), check_exact=True)
    assert method.calls == 15 + 1  # The one checks that nothing has changed.


def test_a_line_cut_short_is_run_again(tmp_path):
    path = tmp_path / "run.jsonl"
    whole = run(path)
    path.write_bytes(path.read_bytes()[:-30])
    pd.testing.assert_frame_equal(run(path), whole, check_exact=True)
    pd.testing.assert_frame_equal(run(path), whole, check_exact=True)


@pytest.mark.parametrize("replicates", [7, 33])
def test_the_number_of_replicates_can_change(tmp_path, replicates):
    run(tmp_path / "run.jsonl")
    resumed = run(tmp_path / "run.jsonl", replicates=replicates, random_seed=None)
    pd.testing.assert_frame_equal(resumed, run(None, replicates=replicates), check_exact=True)


def test_another_seed_or_an_edited_method_is_refused(tmp_path):
    run(tmp_path / "run.jsonl")
    with pytest.raises(be.ModelError, match="seed 1, not 2"):
        run(tmp_path / "run.jsonl", random_seed=2)
    with pytest.raises(be.ModelError, match="no longer gives"):
        run(tmp_path / "run.jsonl", lambda data: result(data["y"].median(), 1))


@pytest.mark.parametrize("content", [b"case,exposed\n1,0", b"notes", b"{}\n", b"\xff\xfe\n"])
def test_another_file_is_left_untouched(tmp_path, content):
    path = tmp_path / "study.csv"
    path.write_bytes(content)
    with pytest.raises(be.DataError, match="not a checkpoint"):
        run(path)
    assert path.read_bytes() == content


def test_a_folder_is_refused(tmp_path):
    (tmp_path / "a").touch()
    with pytest.raises(be.DataError, match="Cannot keep a checkpoint"):
        run(tmp_path)
