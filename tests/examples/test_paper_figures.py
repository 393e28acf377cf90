import inventory
import pandas as pd
import pytest
from scipy import stats
from studies import paper_figures

TINY = ["--quick", "--sizes", "4", "--test-paths", "10"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(inventory, "HORIZON", 2)
    return lambda *arguments: paper_figures.main([*TINY, "--out", str(tmp_path), *arguments])


def results(folder):
    return pd.read_csv(folder / "runs.csv").drop(columns="cpu_seconds")


@pytest.mark.slow
def test_a_killed_run_goes_on_to_the_same_result(run, tmp_path, capsys):
    run()
    whole, file = results(tmp_path), tmp_path / "runs.csv"
    assert whole["set"].tolist() == [0] * 9 + [1] * 9
    assert all((tmp_path / f"figure_{n}.png").read_bytes().startswith(b"\x89PNG") for n in (1, 2))
    costs = whole.query("figure == 2").pivot(index="set", columns="method", values="cost")
    savings = 1 - costs["kNN"] / costs["SAA"]
    row = pd.read_csv(tmp_path / "summary.csv").query("figure == 2 and method == 'kNN'").iloc[0]
    assert row["saving"] + row["margin"] == pytest.approx(stats.ttest_1samp(savings, 0).confidence_interval().high)
    assert f"claims nearly 15%. At N = 4 this run saves {savings.mean():.1%} by kNN" in capsys.readouterr().out

    kept = b"".join(file.read_bytes().splitlines(keepends=True)[:-1])
    file.write_bytes(kept + b"1,2,4,forest,5")
    run("--draw-only")
    assert pd.read_csv(tmp_path / "summary.csv").groupby("figure")["sets"].max().tolist() == [2, 1]
    run()
    assert file.read_bytes().startswith(kept)  # with the old timings, so nothing was run again
    pd.testing.assert_frame_equal(results(tmp_path), whole)

    before = file.read_bytes()
    with pytest.raises(SystemExit, match="test_paths = 10, not 11"):
        run("--test-paths", "11")
    assert file.read_bytes() == before


def test_ctrl_c_keeps_what_is_done(run, tmp_path, monkeypatch, capsys):
    def run_two(training_set, figure, size, method, settings):
        if method == "forest":
            raise KeyboardInterrupt
        return f"{training_set},{figure},{size},{method},1.0,converged,0.1\n"

    monkeypatch.setattr(paper_figures, "run_one", run_two)
    with pytest.raises(SystemExit, match="Interrupted"):
        run()
    assert results(tmp_path)["method"].tolist() == ["SAA", "kNN"]
    assert "no training set is complete" in capsys.readouterr().out


def test_a_folder_of_other_runs_is_refused(run, tmp_path):
    (tmp_path / "runs.csv").write_text("mine")
    with pytest.raises(SystemExit, match="no readable settings"):
        run()
    assert (tmp_path / "runs.csv").read_text() == "mine"
