"""Which terms a hazard adds to its formula, and the density that it then has."""

import numpy as np
import pytest
from scipy import stats

import bayesmi as bmi
from bayesmi.formula.added_terms import AddedTerm
from tests.joint.bent_cohorts import FORMULA, bent
from tests.joint.points import log_prior, parts, random_point, sampler_density

CURVE = AddedTerm(1, ("x",))


def added(formula, data, **options):
    model, _ = parts(bmi.JointModel(formula, data, **options))
    return model.added_terms


@pytest.mark.parametrize(
    ("kind", "term"),
    [
        ("u-shaped", CURVE),
        ("modified", AddedTerm(1, ("x", "w"))),
        ("fading", AddedTerm(1, ("x",), varies=True)),
        ("z fading", AddedTerm(1, ("z",), varies=True)),
    ],
)
def test_the_term_that_the_formula_lacks_is_added_and_shown(kind, term):
    model = bmi.JointModel(FORMULA, bent(kind, 3000)[1])
    assert term in parts(model)[0].added_terms
    assert f"added for imputing: {term}" in repr(model)


@pytest.mark.parametrize("seed", range(5))
def test_a_product_brings_its_covariates_curve(seed):
    terms = added(FORMULA, bent("modified", seed=seed)[1])
    assert AddedTerm(1, ("x", "w")) in terms
    assert terms.count(CURVE) == 1


def test_a_true_formula_seldom_gets_a_term_though_gaps_depend_on_the_outcome():
    rng, count, replicates = np.random.default_rng(0), 0, 40
    for seed in range(replicates):
        full, _ = bent("straight", seed=seed)
        sampled = (full.status == 1) | (rng.random(len(full)) < 0.25)
        count += bool(added(FORMULA, full.assign(x=full.x.where(sampled))))
    assert count <= stats.binom.ppf(0.999, replicates, 0.2)


@pytest.mark.parametrize("option", ["added_terms", "flexible"])
def test_either_option_turns_it_off(option):
    assert added(FORMULA, bent("u-shaped")[1], **{option: False}) == []


def test_the_option_leaves_the_covariate_models_as_they_are():
    data = bent("u-shaped")[1]
    with_terms, without = (
        repr(bmi.JointModel(FORMULA, data, added_terms=b)) for b in (True, False)
    )
    assert [line for line in with_terms.split("\n") if "added" not in line] == without.split("\n")
    with pytest.raises(bmi.BayesmiError, match="added_terms"):
        bmi.JointModel(FORMULA, data, added_terms="no")


def test_nothing_is_added_where_the_formula_has_it_or_no_gap_needs_it():
    full, data = bent("u-shaped")
    assert CURVE not in added("Surv(time, status) ~ log(x) + I(log(x)**2) + z + w", data)
    assert added(FORMULA, full) == []
    assert added(FORMULA, full.assign(x=full.x.mask(full.index < 3))) == []


def test_each_cause_and_censoring_get_their_own():
    data = bent("u-shaped", 3000)[1]
    second = data.assign(status=data.status.map({1: 2, 0: 1}).mask(data.time == 6, 0))
    assert AddedTerm(2, ("x",)) in added(FORMULA, second)
    assert AddedTerm(2, ("x",)) in added(FORMULA, second, subdistribution=2)
    assert AddedTerm(None, ("x",)) in added("Surv(time, status == 1) ~ x + z + w", second)


def test_no_unit_origin_or_reference_level_changes_the_choice():
    data = bent("modified")[1]
    recoded = data.assign(x=1e6 * data.x, z=2000 - data.z, w=data.w.map({0: "b", 1: "a"}))
    assert added(FORMULA, recoded) == added(FORMULA, data) != []


def test_an_incomplete_factor_has_products_too():
    full, _ = bent("modified", 3000)
    data = full.assign(w=full.w.map({0: "no", 1: "yes"}).mask(full.index % 3 == 0))
    assert AddedTerm(1, ("w", "x")) in added(FORMULA, data)


def test_the_density_is_the_formulas_with_each_term_worked_out_by_hand():
    full, data = bent("fading", 3000)
    options = {"censoring": "independent", "families": {"x": "lognormal"}}
    model, cohort = parts(bmi.JointModel(FORMULA, data, **options))
    assert {CURVE, AddedTerm(1, ("x",), varies=True)} <= set(model.added_terms)
    theta, latents = random_point(model, cohort)
    point, (x_model,), (hazard,) = model.site_values(theta), model.covariates, model.hazards

    assert len(x_model.predictors) == 3
    variable, sd = x_model.variable, np.exp(point["x_log_sd"][0])
    mean = point["x_coef"][0] @ [np.ones(len(data)), data.w, stats.zscore(data.z)]
    y, lacking = variable.to_model(data.x.to_numpy()), data.x.isna().to_numpy()
    expected = log_prior(model, theta, latents) + stats.norm.logpdf(y, mean, sd)[~lacking].sum()
    y[lacking] = mean[lacking] + sd * latents["x_gaps"]
    frame = full.assign(x=variable.from_model(y))

    def by_hand(part):
        x = frame[part.tree.value].to_numpy()
        if part.ramp is None:
            return x if part.equals is None else 1.0 * (x == part.equals)
        return np.interp(x, model.design.knots[part.factor][part.ramp : part.ramp + 2], [0, 1])

    coef = model.causes.added.weights[0] @ point["beta_added"]
    coef[:3] += point["beta"][0]
    log_hazard = np.tile(point["log_rate"][hazard.baseline.index[0]], (len(frame), 1))
    for own, j, f in zip(coef, hazard.columns, hazard.functions, strict=True):
        x = np.prod([by_hand(part) for part in model.design.columns[j].parts], axis=0)
        log_hazard += own * np.outer(x - model.design.centre[j], hazard.baseline.functions[:, f])
    edges, time = hazard.baseline.edges, frame.time.to_numpy()
    exposure = np.diff(np.minimum(time[:, None], edges))
    at_exit = log_hazard[np.arange(len(frame)), np.searchsorted(edges, time) - 1]
    expected += at_exit @ frame.status - (exposure * np.exp(log_hazard)).sum()
    assert sampler_density(model, cohort, theta, latents)[0] == pytest.approx(expected, rel=1e-9)


def test_one_interval_leaves_no_room_for_a_change_over_time():
    assert not any(term.varies for term in added(FORMULA, bent("fading", 3000)[1], intervals=1))
