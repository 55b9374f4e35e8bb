"""Limits, threads, forks, paths, the compile cache and progress."""

import contextlib
import io
import itertools
import os
import re
import subprocess
import sys
import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bayesmi as bmi
from bayesmi.cli import main
from bayesmi.machine import count_cores, serial_blas
from tests.cohorts import FORMULA, cohort

STUDY = "hsu-yu/table4-n200"
NO_LIMIT = "9223372036854771712"
GROUPS = {
    "version 2, nested": {
        "self": "0::/job/step",
        "job/memory.max": "2000000",
        "job/cpu.max": "250000 100000",
        "job/step/memory.max": "max",
        "job/step/cpu.max": "max 100000",
    },
    "version 2, container": {"self": "0::/", "memory.max": "2000000", "cpu.max": "300000 100000"},
    "version 1, nested": {
        "self": "4:memory:/job/step\n2:cpu,cpuacct:/job/step\n1:name=systemd:/\n0::/",
        "memory/job/memory.limit_in_bytes": NO_LIMIT,
        "memory/job/step/memory.limit_in_bytes": "2000000",
        "memory/other/memory.limit_in_bytes": "1000",
        "cpu,cpuacct/job/cpu.cfs_quota_us": "150000",
        "cpu,cpuacct/job/cpu.cfs_period_us": "50000",
        "cpu,cpuacct/job/step/cpu.cfs_quota_us": "-1",
        "cpu,cpuacct/job/step/cpu.cfs_period_us": "100000",
    },
    "version 1, container": {
        "self": "4:memory:/docker/abc\n2:cpu:/docker/abc",
        "memory/memory.limit_in_bytes": "2000000",
        "cpu/cpu.cfs_quota_us": "300000",
        "cpu/cpu.cfs_period_us": "100000",
    },
}


def pretend(files, folder, monkeypatch):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")
    monkeypatch.setattr("bayesmi.machine.MOUNT", folder)
    monkeypatch.setattr("bayesmi.machine.MEMBERSHIP", folder / "self")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)


@pytest.mark.parametrize("kind", GROUPS)
def test_a_control_groups_limits_are_honoured(kind, tmp_path, monkeypatch):
    from bayesmi.machine import memory_limit

    pretend(GROUPS[kind], tmp_path, monkeypatch)
    assert (memory_limit(), count_cores()) == (2e6, 3)


@pytest.mark.parametrize("files", [{}, {"self": "nonsense", "cpu.max": "", "memory.max": "?"}])
def test_without_limits_the_machine_counts(files, tmp_path, monkeypatch):
    from bayesmi.machine import memory_limit

    pretend(files, tmp_path, monkeypatch)
    assert count_cores() == 64
    assert 2e6 < memory_limit() < 1e15


def test_blas_is_serial_until_the_last_thread_leaves():
    def threads():
        return min(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    inside, release = threading.Event(), threading.Event()

    def second():
        with serial_blas():
            inside.set()
            release.wait()

    with threadpool_limits(2, "blas"):
        before, other = threads(), threading.Thread(target=second)
        with serial_blas():
            other.start()
            inside.wait()
        between = threads()
        release.set()
        other.join()
        assert (between, threads()) == (1, before)


FORK = """
import os, signal, bayesmi
from tests.cohorts import FORMULA, cohort
model = bayesmi.JointModel(FORMULA, cohort(100, gaps=False))

def fit_in_child():
    if os.fork() == 0:
        signal.alarm(60)
        try:
            print(len(model.fit(seed=1, progress=False).summary()), flush=True)
        except bayesmi.BayesmiError as error:
            print(error, flush=True)
        os._exit(0)
    os.wait()

fit_in_child()
model.fit(seed=1, progress=False)
fit_in_child()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere workers are not forked")
def test_a_forked_child_fits_or_is_told_why_it_cannot():
    done = subprocess.run([sys.executable, "-c", FORK], capture_output=True, text=True)
    assert re.fullmatch(r"3\nThis process was forked.*'spawn'.*\n", done.stdout), done.stderr


EARLY_FORK = """
import os, signal, sys, jax, bayesmi
jax.jit(lambda x: x @ x)(jax.numpy.ones((300, 300))).block_until_ready()
if sys.argv[1] == "cannot ask":
    bridge = sys.modules.pop("jax._src.xla_bridge")
if os.fork() == 0:
    signal.alarm(60)
    if sys.argv[1] == "cannot ask":
        sys.modules["jax._src.xla_bridge"] = bridge
    from tests.cohorts import FORMULA, cohort
    try:
        bayesmi.JointModel(FORMULA, cohort(100, gaps=False)).fit(progress=False)
    except bayesmi.BayesmiError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere workers are not forked")
@pytest.mark.parametrize("how", ["can ask", "cannot ask"])
def test_so_is_the_child_of_a_parent_that_has_only_imported_bayesmi(how):
    done = subprocess.run([sys.executable, "-c", EARLY_FORK, how], capture_output=True, text=True)
    assert done.stdout.startswith("This process was forked"), done.stderr


def test_the_numpyro_model_warns_in_single_precision():
    from numpyro import handlers

    model = bmi.JointModel(FORMULA, cohort(100)).numpyro_model
    with pytest.warns(bmi.BayesmiWarning, match="single precision.*enable_x64"):
        handlers.seed(model, 0)()


@pytest.fixture
def home(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    (tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path)
    return tmp_path / "home"


def test_a_tilde_is_the_home_folder_in_a_study(home):
    for _ in range(2):
        bmi.simulate.run_study(STUDY, 2, methods=["full"], workers=1, out="~/x", progress=False)
    assert (home / "x" / "replicates" / "1.json").exists()
    assert os.listdir() == ["home"]


def test_a_tilde_is_the_home_folder_on_the_command_line(home, capsys):
    cohort(100).to_csv(home / "pooled.csv", index=False)
    command = ["analyse", "~/pooled.csv", FORMULA, "--method=pmm", "-m2"]
    assert main([*command, "--out=~/results"]) == 0
    assert (home / "results" / "report.html").exists()
    assert os.listdir() == ["home"]
    assert main([*command, f"--out={home}", "--overwrite"]) == 2
    assert "would replace" in capsys.readouterr().err


RUNS = {
    "draws": lambda: bmi.impute(FORMULA, cohort(), m=2, seed=1),
    "5 of 5 data sets": lambda: bmi.impute(FORMULA, cohort(100), method="pmm", m=5, seed=1),
    "3 of 3 replicates": lambda: bmi.simulate.run_study(STUDY, 3, methods=["full"], workers=1),
}


@pytest.mark.parametrize("ending", RUNS)
def test_a_log_gets_a_few_plain_lines(ending, capsys):
    RUNS[ending]()
    log = capsys.readouterr().err
    assert "\r" not in log
    assert 2 <= len(log.splitlines()) <= 8
    assert ending in log.splitlines()[-1]


def test_an_hours_log_is_short(capsys, monkeypatch):
    from bayesmi import progress

    monkeypatch.setattr(progress, "monotonic", itertools.count().__next__)
    with progress.Progress("Study", "replicates", True, total=3600) as bar:
        list(bar.over(range(3600)))
    assert 5 <= len(capsys.readouterr().err.splitlines()) <= 12


def test_a_terminal_gets_a_count_that_never_falls():
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    with contextlib.redirect_stderr(Terminal()) as screen:
        RUNS["draws"]()
    counts = [int(n) for n in re.findall(r"\rSampling: (\d+) draws", screen.getvalue())]
    assert counts == sorted(counts)
    assert max(counts, default=0) >= 4 * 60
    assert "%" not in screen.getvalue()


def test_a_fit_names_each_stage_and_the_time_left(capsys):
    RUNS["draws"]()
    stages = r"Choosing the model\n.*compiling\n.*tuning, about \d+ s left\n.*running the chains"
    assert re.search(stages, capsys.readouterr().err, re.DOTALL)


def test_the_time_left_follows_the_pace_of_the_stage(capsys, monkeypatch):
    from bayesmi import progress

    now = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])
    with progress.Progress("Sampling", "draws", True) as bar:
        now[0] = 60.0
        bar.stage("running the chains")
        bar.expect(1000)
        now[0] = 70.0
        bar.advance(200)
    assert "200 draws in 70 s so far, about 40 s left" in capsys.readouterr().err


@pytest.mark.parametrize("setting", ["", "gc.disable()", "gc.freeze()"])
def test_importing_leaves_the_garbage_collector_as_it_was(setting):
    state = "print(gc.isenabled(), gc.get_freeze_count() > 0)"
    code = "\n".join(["import gc", setting, state, "import bayesmi.joint", state])
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    before, after = done.stdout.splitlines()
    assert before == after
