import json

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchshot import analyze

COARSE = "problem.h=0.1"


@pytest.mark.slow
def test_a_run_reports_its_spectrum(train):
    run = train(COARSE, "solver.k=2", "steps=500")
    summary, board = run.summary, EventAccumulator(str(run.folder)).Reload()
    assert summary["tau_bound"] < summary["tau"] < summary["tau_critical"]
    assert summary["observed_rate"] == pytest.approx(summary["predicted_rate"], abs=2e-3)
    assert summary["rho_B"] <= summary["norm_B"]
    for key in ("tau", "tau_gd", "tau_critical", "tau_bound", "spectral_radius", "norm_B"):
        assert board.Scalars(f"spectrum/{key}")[0].value == pytest.approx(summary[key])
    assert "spectrum/eigenvalues" in board.Tags()["images"]
    assert "warning" not in run.err


def test_a_long_step_draws_a_warning_before_the_run(train):
    run = train(COARSE, "solver.tau=500")
    assert 0 <= run.err.find(f"tau* = {run.summary['tau_critical']:.4g}") < run.err.find("step/s")
    assert run.summary["spectral_radius"] > 1


def test_auto_copes_with_more_unknowns_than_data(train):
    run = train(
        COARSE, "problem.n_g=4", "problem.squares.divisions=5", "steps=200", "diagnostics=off"
    )
    assert run.summary["n_sigma"] > 6 * run.summary["n_g"]
    assert run.summary["status"] != "diverged"
    assert run.summary["error"] < 0.15
    assert "tau_bound" not in run.summary


def test_analyze_prints_a_table_and_draws_the_map(command, tmp_path):
    run = command(
        analyze.main, COARSE, "analyze.k_max=3", "analyze.tau_points=8", "hydra.run.dir=a"
    )
    rows = json.loads((tmp_path / "a/analysis.json").read_text())["rows"]
    assert (run.status, [row["k"] for row in rows]) == (0, [1, 2, 3, "GD"])
    assert all(f"{row['tau*']:.4g}" in run.out and row["best_rate"] <= row["rate"] for row in rows)
    assert sorted(path.name for path in (tmp_path / "a").iterdir()) == [
        "analysis.json",
        "rate_map.png",
    ]
