"""What the report and the plots say of a frailty, of readings, and of covariates that change."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.report import curves, findings, frailty_and_measurement, missing
from bayesmi.report.blocks import Paragraph, Table
from bayesmi.report.subject import Presentation, Subject
from tests.files.saved import SHORT_CHAINS, imputed
from tests.report.reports import blocks_of, methods_of

pytestmark = SHORT_CHAINS

PHRASES = {
    "frailty": ["each of the 5 levels of centre", "random intercept for each level of centre"],
    "readings": ["w1 and w2 to measure x with error", "12 patients had more than one reading"],
    "visits": ["% of visits", "Nothing was carried forward", "a random slope in time"],
}


def subject(name, **shown):
    return Subject(imputed(name), imputed(name).cox(), Presentation(**shown))


def text(blocks):
    return " ".join(block.text for block in blocks if isinstance(block, Paragraph))


def cells(blocks):
    return [[list(row.cells) for row in b.rows] for b in blocks if isinstance(b, Table)]


@pytest.fixture
def compose(monkeypatch):
    """Some sections, without the time that their pictures take."""
    for module in (findings, missing):
        monkeypatch.setattr(module, "draw", lambda caption, *_, **__: Paragraph(caption))

    return blocks_of


@pytest.mark.parametrize("name", PHRASES)
def test_the_methods_state_their_own_part_and_no_other(name):
    draft = methods_of(subject(name))
    for part, phrases in PHRASES.items():
        assert [phrase in draft for phrase in phrases] == [part == name] * len(phrases)
    assert ("also analysed the complete" in draft) == (name != "readings")


def test_the_frailty_has_its_variance_and_its_unmeasured_centre(compose):
    about = subject("frailty")
    blocks = compose(about, frailty_and_measurement.frailty, missing.gaps)
    ((variance, ratio, posterior),), *_ = cells(blocks)
    expected = about.result.frailty_variance().estimate.item()
    assert float(variance) == pytest.approx(expected, rel=0.005)
    assert float(ratio) == pytest.approx(np.exp(expected**0.5), abs=0.005)
    median = about.imputations.fit.frailty_variance().estimate.item()
    assert float(posterior.split()[0]) == pytest.approx(median, rel=0.005)
    assert "In 1 of the 5 levels of centre, no patient had a value of x" in text(blocks)


def test_readings_are_counted_and_the_true_value_is_not_called_missing(compose):
    about = subject("readings")
    blocks = compose(about, frailty_and_measurement.readings, missing.gaps)
    counts, ((_, reliability, _),) = cells(blocks)
    assert [row[1] for row in counts[1:]] == ["120 (100.0%)", "12 (10.0%)", "0 (0.0%)"]
    expected = about.imputations.fit.reliability().estimate.item()
    assert float(reliability.split()[0]) == pytest.approx(expected, rel=0.005)
    assert "Values were missing" not in methods_of(about)
    ratios = next(b for b in compose(about, findings.hazard_ratios) if isinstance(b, Table))
    assert not any("Complete" in heading for heading in ratios.header)
    without_fit = replace(about, imputations=replace(about.imputations, fit=None))
    assert "reliability needs the fit" in text(
        compose(without_fit, frailty_and_measurement.readings)
    )


def test_gaps_at_visits_are_counted_by_patient_and_by_visit(compose):
    about = subject("visits")
    data = about.imputations.data
    gaps = data[["x", "b"]].isna().assign(either=lambda own: own.any(axis=1))
    counts, _ = cells(compose(about, missing.gaps))
    found = [[int(cell.split()[0]) for cell in row[1:]] for row in counts]
    assert found == np.column_stack([gaps.groupby(data.id).any().sum(), gaps.sum()]).tolist()


def test_curves_by_a_covariate_that_changes_say_so():
    figure = list(curves.survival(subject("visits", by="b")))[1]
    assert "Patients move between the curves" in figure.caption


def test_a_true_value_is_plotted_beside_its_mean_readings():
    imputations = imputed("readings")
    means = np.sort(imputations.data[["w1", "w2"]].mean(axis=1))
    ax = bmi.plot.imputed(imputations, "x")
    assert ax.get_legend().get_texts()[0].get_text() == "Mean reading (120)"
    assert_allclose(ax.lines[-1].get_xdata()[1:], means)
    rug = bmi.plot.hazard_ratio_curve(imputations.cox(), "x").collections[-1].get_segments()
    assert len(rug) > 100
    assert np.isclose(np.array(rug)[:, :1, 0], means).any(axis=1).all()
