"""A damaged file gets a ``BayesmiError``, and nothing else."""

import contextlib
import copy
import json
import random
import shutil
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest

import bayesmi as bmi
from bayesmi.files.saved_format import read_archive
from bayesmi.formula.expression import Node, evaluate
from bayesmi.saved import loading
from tests.cohorts import cohort

FILES = Path(__file__).parents[1] / "files"
SAMPLES = [
    "version1/imputations.nc",
    "version1/strata-tve.nc",
    "version2/case-cohort-imputations.nc",
    "version2/chained-imputations.nc",
    "version2/readings.nc",
    "version2/visits.nc",
    "version3/added-terms-imputations.nc",
    "version3/added-terms.nc",
    "version3/risk-model.nc",
    "version3/risk-model-imputations.nc",
]
VALUES = [None, True, -1, 0, 7, 10**12, 0.5, 1e308, "", "save", "x", [], {}, {"tuple": []}]


def places(tree):
    """Each (container, key), but only the first item of a long list."""
    keys = list(tree) if isinstance(tree, dict) else range(len(tree) if len(tree) < 9 else 1)
    for key in keys:
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from places(tree[key])


def damaged(archive, rng):
    header = copy.deepcopy(archive.header)
    found = list(places(header))
    (where, key), (other, its_key) = rng.choice(found), rng.choice(found)
    if rng.random() < 0.15:
        del where[key]
    else:
        where[key] = copy.deepcopy(other[its_key] if rng.random() < 0.2 else rng.choice(VALUES))
    return archive._replace(header=header)


@pytest.fixture
def load(monkeypatch):
    """From an archive in memory, since writing each would take most of the time."""

    def from_archive(archive):
        monkeypatch.setattr(loading, "read_archive", lambda _: archive)
        return bmi.load("damaged.nc")

    return from_archive


@pytest.mark.parametrize("name", SAMPLES)
def test_a_changed_field_is_refused_or_leaves_a_usable_result(name, load):
    archive, rng, refused = read_archive(FILES / name), random.Random(1), 0
    for _ in range(40):
        with warnings.catch_warnings(action="ignore"):
            try:
                found = load(damaged(archive, rng))
                repr(found)
                if isinstance(found, bmi.RiskModel):
                    found.predict({"x": [1, None], "b": None, "z": 0, "g": "north"}, 2)
                else:
                    list(found if isinstance(found, bmi.Imputations) else found.impute(2))
            except bmi.BayesmiError:
                refused += 1
    assert refused >= 15


def test_a_changed_byte_is_refused_or_changes_nothing(tmp_path):
    path, rng = FILES / "version2/chained-imputations.nc", random.Random(1)
    whole, expected = path.read_bytes(), bmi.load(path).to_long()
    for _ in range(40):
        content = bytearray(whole)
        content[rng.randrange(len(whole))] ^= 1 << rng.randrange(8)
        (tmp_path / "a.nc").write_bytes(content)
        with contextlib.suppress(bmi.BayesmiError):
            assert bmi.load(tmp_path / "a.nc").to_long().equals(expected)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "a.nc"
    data = cohort(40).assign(odd=[np.nan, np.inf, "a", 1] * 10)
    formula = "Surv(time, status) ~ x + exp(z)"
    bmi.impute(formula, data, method="fcs", m=2, seed=1, progress=False).save(path)
    return read_archive(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"call", "value": "exp"', '"other", "value": "sin"', "not a column, a constant or a call"),
        ('"call", "value": "exp"', '"call", "value": "add"', "takes two arguments"),
        ('"m": 2', '"m": "2"', "Imputations.m is of the wrong type"),
        ('"labelled": false', '"labelled": "no"', "Variable.labelled is of the wrong type"),
        ('"dtype": "float64"', '"dtype": "U99999999"', "not of numbers"),
    ],
)
def test_each_field_is_checked(saved, load, old, new, message):
    text = json.dumps(saved.header)
    assert old in text
    with pytest.raises(bmi.BayesmiError, match=message):
        load(saved._replace(header=json.loads(text.replace(old, new))))


@pytest.mark.parametrize("kind", ["call", "other"])
def test_evaluation_itself_calls_only_the_listed_functions(kind):
    with pytest.raises(bmi.BayesmiError, match="Unknown function"):
        evaluate(Node(kind, "sin", (Node("column", "x"),)), {"x": np.ones(2)}, np)


def test_the_header_is_strict_json_and_keeps_what_is_not_finite(saved, load):
    json.dumps(saved.header, allow_nan=False)
    data = load(saved).data
    assert str(data.odd[:4].tolist()) == "[nan, inf, 'a', 1]"
    assert data.x.equals(cohort(40).x)


def test_an_array_cannot_stand_for_another_file(tmp_path):
    shutil.copy(FILES / "version2/chained-imputations.nc", tmp_path / "a.nc")
    (tmp_path / "other").write_bytes(bytes(8))
    with h5py.File(tmp_path / "a.nc", "r+") as file:
        file.create_dataset("array99", (8,), "u1", external=[(tmp_path / "other", 0, 8)])
    with pytest.raises(bmi.BayesmiError, match="damaged"):
        bmi.load(tmp_path / "a.nc")
