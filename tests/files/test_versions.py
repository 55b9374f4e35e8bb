"""Files of every format version, written once by the release that had it. Never make them again.

Beside them are the results that the release gave.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.imputation.imputations import data_sets
from bayesmi.joint.posterior.results import findings_of
from bayesmi.saved.version1_fit import split_theta
from tests.joint.points import sampler_density

HERE = Path(__file__).parent
VERSION_1 = HERE / "version1"
CASES = {
    f"{path.parent.name}/{name}": case
    for path in sorted(HERE.glob("version*/cases.json"))
    for name, case in json.loads(path.read_text()).items()
}
DENSITIES = json.loads((VERSION_1 / "densities.json").read_text())

# To keep the files small, their chains are far too short.
pytestmark = pytest.mark.filterwarnings("ignore::bayesmi.ConvergenceWarning")


def test_a_long_fit_and_chained_imputations_of_version_1():
    expected = json.loads((VERSION_1 / "expected.json").read_text())
    fit, imputations = bmi.load(VERSION_1 / "fit.nc"), bmi.load(VERSION_1 / "imputations.nc")
    new = fit.model.data.dropna()[:2]
    assert_allclose(fit.summary().coef, expected["posterior"], rtol=1e-8)
    assert_allclose(fit.cumulative_incidence(new, 1).estimate, expected["incidence"], rtol=1e-8)
    assert_allclose(fit.impute(3)[2].x, expected["x"], rtol=1e-8)
    assert fit.idata.posterior["beta"].sizes["cause"] == 2
    assert_allclose(imputations.cox().summary().coef, expected["pooled"], rtol=1e-6)
    assert imputations[0].o.cat.ordered
    assert len(imputations.traces) == 3 * 2 * 5


@pytest.mark.parametrize("name", CASES)
# Two of these models have a delta, under which they fill in negative values of a positive y.
@pytest.mark.filterwarnings("ignore:.*for 'y' are negative:bayesmi.ImputationWarning")
def test_a_fit_opens_with_its_results_and_can_be_saved_again(name, tmp_path):
    expected, original = CASES[name], bmi.load(HERE / f"{name}.nc")
    original.save(tmp_path / "again.nc")
    for fit in (original, bmi.load(tmp_path / "again.nc")):
        summary = pd.DataFrame(expected["summary"])
        pd.testing.assert_frame_equal(fit.summary()[summary.columns], summary, rtol=1e-8)
        cells = data_sets(fit.impute(3)).cells
        assert list(cells) == list(expected["cells"])
        for column, fills in expected["cells"].items():
            assert_allclose(cells[column], fills, rtol=1e-8)
        if name != "version1/entry":  # whose curves that release had wrong
            survival = fit.survival(fit.model.data[:4], expected["time"]).estimate
            assert_allclose(survival, expected["survival"], rtol=1e-8)
        pointwise = fit.to_idata(log_likelihood=True).log_likelihood["outcome"]
        assert_allclose(pointwise[0, 0, :8], expected["log_likelihood"], rtol=1e-8)


def test_a_version_1_fit_on_the_age_scale_gives_the_corrected_curve():
    fit = bmi.load(VERSION_1 / "entry.nc")
    new, times = fit.model.data.dropna()[:1], [30, 50, 52]
    found, pooled = fit.survival(new, times), fit.impute(5).cox().survival(new, times)
    assert found.estimate[:2].tolist() == [1, 1]
    assert pooled.lower[2] < found.estimate[2] < pooled.upper[2]


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "pooled" in case])
def test_imputations_open_with_their_results(name):
    imputations = bmi.load(HERE / f"{name}-imputations.nc")
    assert_allclose(imputations.cox().summary().coef, CASES[name]["pooled"], rtol=1e-6)


@pytest.mark.parametrize("name", DENSITIES)
def test_the_log_density_and_gradient_equal_those_of_the_first_release(name):
    expected, posterior = DENSITIES[name], findings_of(bmi.load(VERSION_1 / f"{name}.nc")).sampled
    model, draws = posterior.model, posterior.draws
    with xr.open_dataset(VERSION_1 / f"{name}.nc", engine="h5netcdf") as file:
        theta = split_theta(model, file["theta"].to_numpy()[0, draws.kept[0]])
    latents = {c.gaps_site: draws.latents[c.gaps_site][0, 0] for c in model.continuous}
    found, gradients = sampler_density(model, posterior.cohort, theta, latents)
    assert found == pytest.approx(expected["log_density"], abs=1e-8)
    for site, slope in split_theta(model, np.array(expected["theta"])).items():
        assert_allclose(gradients[site], slope, rtol=0, atol=1e-8)
    in_u = np.concatenate([gradients[site] for site in latents])
    assert_allclose(in_u, expected["latent"], rtol=0, atol=1e-8)


def test_a_version_1_file_whose_numbers_belong_to_another_model_is_refused(tmp_path):
    file = xr.load_dataset(VERSION_1 / "delta.nc", engine="h5netcdf")
    header = file["header"].to_numpy().tobytes().replace(b"log(y + 1)", b"log(y + 2)")
    file["header"].values = np.frombuffer(header, np.uint8)
    file.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    with pytest.raises(bmi.BayesmiError, match="do not belong"):
        bmi.load(tmp_path / "a.nc")
