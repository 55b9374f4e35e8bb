import contextlib
import subprocess
import sys
import threading
import time

import distributed
import numpy as np
import pandas as pd
import psutil
import pytest

import bayesmi as bmi
from bayesmi.cli import main
from bayesmi.simulate import Coefficient, Method, Scenario, run_study, scenario

NAME, COUNT = "hsu-yu/table4-n200", 40
OPTIONS = {"methods": ["full", "pmm"], "progress": False}


@pytest.fixture(scope="module")
def undisturbed():
    return run_study(NAME, COUNT, workers=1, **OPTIONS)


def wait_for_replicates(folder, count):
    deadline = time.monotonic() + 120
    while len(list(folder.glob("replicates/[0-9]*.json"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_measures_by_hand(undisturbed):
    own = undisturbed.estimates.query("method == 'pmm' and estimand == 'x'")
    row = undisturbed.summary().query("method == 'pmm' and estimand == 'x'").iloc[0]
    error, cover = (
        own.estimate - np.log(2),
        np.mean((own.lower < np.log(2)) & (np.log(2) < own.upper)),
    )
    expected = {
        "bias": error.mean(),
        "bias_mcse": error.std() / COUNT**0.5,
        "empirical_se_mcse": error.std() / (2 * COUNT - 2) ** 0.5,
        "model_se": np.sqrt(np.mean(own.se**2)),
        "rmse": np.sqrt(np.mean(error**2)),
        "coverage": cover,
        "coverage_mcse": np.sqrt(cover * (1 - cover) / COUNT),
        "rejection": np.mean(own.lower * own.upper > 0),
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)


@pytest.mark.long
def test_a_killed_study_resumes_to_the_same_table(undisturbed, tmp_path):
    arguments = ["study", NAME, f"--replicates={COUNT}", "--methods=full,pmm", f"--out={tmp_path}"]
    process = subprocess.Popen(
        [sys.executable, "-m", "bayesmi", *arguments, "--workers=2"], stderr=subprocess.DEVNULL
    )
    wait_for_replicates(tmp_path, 4)
    parent = psutil.Process(process.pid)
    parent.suspend()
    for member in [*parent.children(recursive=True), parent]:
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("replicates/[0-9]*.json")}
    assert 4 <= len(kept) < COUNT
    assert main([*arguments, "--workers=1"]) == 0
    assert all(path.stat().st_mtime_ns == written for path, written in kept.items())
    assert (tmp_path / "bias.png").exists()
    resumed = run_study(NAME, COUNT, out=tmp_path, **OPTIONS)
    pd.testing.assert_frame_equal(resumed.summary(), undisturbed.summary(), check_exact=True)
    with pytest.raises(bmi.BayesmiError, match="another seed"):
        run_study(NAME, COUNT, out=tmp_path, seed=9, **OPTIONS)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.long
def test_dask_with_a_worker_killed_gives_the_same_table(undisturbed, tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        victim, finished = psutil.Process(cluster.workers[0].pid), []

        def kill():
            wait_for_replicates(tmp_path, 4)
            victim.kill()
            finished.append(len(list(tmp_path.glob("replicates/*.json"))))

        (killer := threading.Thread(target=kill)).start()
        found = run_study(NAME, COUNT, dask=cluster.scheduler_address, out=tmp_path, **OPTIONS)
        killer.join()
    assert finished[0] < COUNT
    pd.testing.assert_frame_equal(found.summary(), undisturbed.summary(), check_exact=True)


def test_failed_fits_are_counted_and_shown():
    demo = scenario("demo")
    methods = {"cases": Method("complete-case"), "nnmi": Method("nnmi")}
    own = Scenario("mine", demo.formula, demo.generator, 200, [Coefficient("age", 0.03)], methods)
    study = run_study(own, 3, workers=1, progress=False)
    assert study.summary()[["n", "failed"]].to_numpy().tolist() == [[3, 0], [0, 3]]
    assert "nnmi failed 3 times" in repr(study)


@pytest.mark.long
def test_power_matches_hendrys_table_iv():
    study = run_study("hendry/table4-2cov-censored50", 200, workers=1, progress=False)
    power = study.summary().set_index("estimand")["rejection"]
    published = 897 / 1000
    error = np.sqrt(published * (1 - published) * (1 / 200 + 1 / 1000))
    for term in ("z1", "z2"):
        assert abs(power[f"approximate PH test of {term} (identity)"] - published) < 3 * error


def test_an_unknown_transform_is_refused_before_the_study():
    with pytest.raises(bmi.BayesmiError, match="identity"):
        bmi.simulate.PhTest("x", transform="rank")
