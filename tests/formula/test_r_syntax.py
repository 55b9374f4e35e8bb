"""Each spelling is checked against the same model made by hand from plain columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.cli import main
from tests.data.plain import LEFT, coef, plain, with_gaps

DATA = plain()
K = np.digitize(DATA.x, [-0.6, 0, 0.6]) + 1


@pytest.mark.parametrize("test", ["k >= 3", "k < 2", "3 <= k", "k > 2.5", "(k > 1) & (k <= 3)"])
@pytest.mark.parametrize("order", [[4, 3, 2, 1], [2, 4, 1, 3]])
def test_numeric_categories_are_compared_by_value(test, order):
    found = coef(f"I({test})", DATA.assign(k=pd.Categorical(K, order)))
    assert_allclose(found, coef(f"I({test})", DATA.assign(k=K)))


def test_a_categorical_status_is_compared_by_value():
    data = DATA.assign(k=pd.Categorical(DATA.status, [1, 0]))
    assert_allclose(bmi.cox("Surv(time, k >= 1) ~ x", data).summary().coef, coef("x", DATA))


def test_a_comparison_by_value_survives_saving(tmp_path):
    data = with_gaps(DATA).assign(k=pd.Categorical(K, [2, 4, 1, 3]))
    bmi.impute(LEFT + "x + I(k >= 2)", data, method="fcs", m=2, seed=1).save(tmp_path / "a.nc")
    loaded = bmi.load(tmp_path / "a.nc")
    each = [coef("x + high", frame.assign(high=K >= 2)) for frame in loaded]
    assert_allclose(loaded.cox().summary().coef, np.mean(each, axis=0), rtol=1e-6)


def test_an_inequality_on_text_warns_unless_it_is_ordered():
    names = np.array(["none", "mild", "moderate", "bad"])
    text = DATA.assign(k=names[K - 1])
    with pytest.warns(bmi.DataWarning, match="alphabetical: 'bad' < 'mild' < 'moderate' < 'none'"):
        coef("I(k >= 'moderate')", text)
    ordered = text.assign(k=pd.Categorical(text.k, names, ordered=True))
    assert_allclose(coef("I(k >= 'moderate')", ordered), coef("k", DATA.assign(k=K >= 3)))


def test_numbers_declared_in_another_order_keep_it_with_a_warning():
    data = DATA.assign(k=pd.Categorical(K, [4, 3, 2, 1], ordered=True))
    with pytest.warns(bmi.DataWarning, match="4 < 3 < 2 < 1"):
        assert_allclose(coef("I(k >= 3)", data), coef("k", DATA.assign(k=data.k >= 3)))


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("x + x**2", "I(x**2)"),
        ("x + x ^ 3", "I(x**3)"),
        ("x + x:x", "I(x**2)"),
        ("x*x", "I(x**2)"),
        ("z + (x + x^2)", "I(x**2)"),
        ("(x)**2", "I((x)**2)"),
        ("exp(x)**2", "I(exp(x)**2)"),
        ("`x`**2", "I(`x`**2)"),
    ],
)
def test_a_power_outside_i_warns(terms, advice):
    with pytest.warns(bmi.DataWarning) as caught:
        result = bmi.cox(LEFT + terms, DATA)
    assert f"write {advice}" in str(caught[0].message)
    assert f"write {advice}" in str(result)


@pytest.mark.parametrize("terms", ["(x + z)**2", "I(x**2) + I(z * z)", "exp(x):exp(z)", "{x**2}"])
def test_other_powers_do_not(terms):
    assert "Note" not in str(bmi.cox(LEFT + terms, DATA))


@pytest.mark.parametrize("labels", [["[0,50)", "[50,70)", "[70,200)"], None])
@pytest.mark.filterwarnings("error::FutureWarning")
def test_bands_from_cut_can_be_named(labels):
    age = 60 + 10 * DATA.x
    data = DATA.assign(k=pd.cut(age, [0, 50, 70, 200], right=False, labels=labels))
    by_hand = DATA.assign(young=age < 50, old=age >= 70)
    assert_allclose(coef("C(k, reference='[50,70)')", data), coef("young + old", by_hand))
    assert_allclose(coef("I(k == '[0,50)')", data), coef("young", by_hand))


@pytest.mark.filterwarnings("error::FutureWarning")
def test_bands_from_cut_are_imputed_and_predicted_without_a_warning():
    bands = pd.cut(DATA.x, 3)
    data = DATA.assign(k=bands.mask(DATA.index % 3 == 0))
    imputations = bmi.impute(LEFT + "k + z", data, method="pmm", m=2, seed=1)
    assert imputations[0].k.dtype == bands.dtype
    assert imputations.cox().survival(data[1:3], 1).estimate.between(0, 1).all()


@pytest.mark.parametrize("name", ["`lambda`", "lambda", "`in`", "`class`", "`a [b)`"])
def test_any_name_works_inside_a_function(name):
    data = DATA.assign(**{name.strip("`"): np.exp(DATA.x)})
    assert_allclose(coef(f"log({name})", data), coef("x", DATA))


@pytest.mark.parametrize("call", ["factor(k)", "as.factor(k)"])
def test_factor_is_c(call):
    table = bmi.cox(LEFT + call, DATA.assign(k=K)).summary()
    assert table.term[0] == f"{call}[T.2]"
    assert_allclose(table.coef, coef("a + b + c", DATA.assign(a=K == 2, b=K == 3, c=K == 4)))


@pytest.mark.parametrize(
    ("short", "long"),
    [
        (".", "x + z + g"),
        (". - z", "x + g"),
        (". + strata(g)", "x + z + strata(g)"),
        ("(. - g)^2", "x * z"),
        (". + I(x * 1. > .5)", "x + z + g + I(x > 0.5)"),
    ],
)
def test_a_dot_is_every_other_column(short, long):
    assert_allclose(coef(short, DATA), coef(long, DATA))


def test_a_dot_is_written_out_on_the_command_line_and_in_the_file(tmp_path):
    with_gaps(DATA).rename(columns={"z": "my z"}).to_csv(tmp_path / "a.csv", index=False)
    options = ["--method", "fcs", "-m", "2", "--auxiliary", "g", "--out", str(tmp_path / "out")]
    assert main(["analyse", str(tmp_path / "a.csv"), LEFT + ".", *options]) == 0
    loaded = bmi.load(tmp_path / "out" / "fit.nc")
    assert loaded.formula == LEFT + "x + `my z`"
    assert loaded.cox().summary().term.tolist() == ["x", "my z"]


@pytest.mark.parametrize("name", ["x", "high"])
def test_strata_absorb_their_own_main_effect(name):
    data = DATA.assign(high=np.where(DATA.x > 0, "yes", "no"))
    found = coef(f"{name} * g + strata(g)", data)
    apart = np.concatenate([coef(name, own) for _, own in data.groupby("g")])
    assert_allclose(found, [apart[0], *(apart[1:] - apart[0])], atol=1e-6)
    assert "'g' has no coefficient" in str(bmi.cox(f"{LEFT}{name} * g + strata(g)", data))


@pytest.mark.parametrize("sign", [1, -1])
def test_knots_avoid_a_value_that_half_of_the_rows_have(sign):
    packs = sign * (DATA.x - DATA.x.median()).clip(lower=0)
    result = bmi.cox(LEFT + "rcs(packs)", DATA.assign(packs=packs))
    expected = np.percentile(packs[packs != 0], [5, 35, 65, 95])
    assert_allclose(result.knots[1, "rcs(packs)"], expected)


@pytest.mark.parametrize("status", ["state, censored='censor'", "state != 'censor'"])
def test_nobody_need_be_censored(status):
    data = DATA.assign(state=pd.Categorical(["dead"] * len(DATA), ["censor", "dead"]))
    found = bmi.cox(f"Surv(time, {status}) ~ x", data).summary().coef
    assert_allclose(found, coef("x", DATA.assign(status=1)))


def test_new_data_may_have_single_values_or_be_a_series():
    result = bmi.cox(LEFT + "x + z + g", DATA)
    frame = pd.DataFrame({"x": [0, 1], "z": [0, 0], "g": ["b", "b"]})
    same = pd.testing.assert_frame_equal
    same(result.survival({"x": [0, 1], "z": 0, "g": "b"}, 2), result.survival(frame, 2))
    same(result.survival(DATA.iloc[7], 2), result.survival(DATA.iloc[[7]], 2))
    alone = bmi.cox(LEFT + "x", DATA)
    same(alone.survival(DATA.x[:3], 2), alone.survival(DATA[:3], 2))


def test_a_dot_serves_complete_cases_comparisons_and_given_imputations():
    data = with_gaps(DATA)
    cases = bmi.cox(LEFT + ".", data, missing="drop")
    assert_allclose(cases.summary().coef, coef("x + z + g", data.dropna()))
    compared = bmi.compare(LEFT + ".", data, methods=["complete-case"], auxiliary=["g"])
    assert_allclose(compared.summary().coef, coef("x + z", data.dropna()))
    draws = {"x": np.tile(DATA.x[data.x.isna()], (2, 1))}
    given = bmi.Imputations.from_draws(LEFT + ".", data, draws)
    assert_allclose(given.cox().summary().coef, coef("x + z + g", DATA))
