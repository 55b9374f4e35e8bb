"""A risk model, how well it predicts, and the TRIPOD+AI items that this answers."""

from collections.abc import Iterator

from bayesmi import plot
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiError
from bayesmi.formatting import NOT_ESTIMABLE, level_text, series, short_number
from bayesmi.prognosis import printing
from bayesmi.prognosis.risk_model import calculator_of
from bayesmi.prognosis.validation import Validation, evidence_of
from bayesmi.report.blocks import Block, Gallery, Heading, Paragraph, Row, Table, draw
from bayesmi.report.references import SOURCES

FEW_EVENTS = 100
MODEL, PERFORMANCE, EQUATION = "Risk model", "Performance", "The risk model's equation"
_NAMES = {
    "harrell_c": "Harrell's C",
    "uno_c": "Uno's C",
    "auc": "Area under the ROC curve",
    "brier": "Brier score",
    "ipa": "Index of prediction accuracy",
    "oe": "Observed over expected risk",
    "slope": "Calibration slope",
    "ici": "Integrated calibration index",
    "e50": "Median calibration error (E50)",
    "e90": "90th centile of that error (E90)",
}


def check(validation: Validation | None, cohort: Cohort) -> None:
    if validation is None:
        return
    is_of_them = calculator_of(validation.model).development.n_patients == cohort.n_patients
    if not is_of_them or not set(validation.model.variables) <= set(cohort.frame.columns):
        raise BayesmiError(
            "validation= is of a model that was developed in other data than these imputations. "
            "For a report on it alone, give it to write_report in their place."
        )


def performance(validation: Validation, time_unit: str | None) -> Iterator[Block]:
    """For the main text."""
    horizon = short_number(validation.time)
    by = f"by {horizon} {time_unit}" if time_unit else f"by time {horizon}"
    yield Heading(MODEL)
    yield Paragraph(" ".join(_methods(validation, by)))
    if (count := evidence_of(validation).horizon.is_case.sum()) < FEW_EVENTS:
        text = f"With {count} events, and not {FEW_EVENTS} or more, the measures are imprecise."
        yield Paragraph(text, "note", "Note.")
    yield Heading(PERFORMANCE)
    table, rows = validation.summary(), []
    for row in table.to_dict("records"):
        cell = "{estimate:.3f} ({lower:.3f} to {upper:.3f})".format(**row)
        cell = cell.removesuffix(" (nan to nan)")
        cells = [f"{row['apparent']:.3f}", cell] if "apparent" in row else [cell]
        cells = [NOT_ESTIMABLE if own.startswith("nan") else own for own in cells]
        rows.append(Row([_NAMES[row["measure"]], *cells]))
    columns = ["Apparent", "Validated (95% CI)"] if "apparent" in table else ["Estimate (95% CI)"]
    note = (
        "CI, confidence interval; ROC, receiver operating characteristic. Censoring was allowed "
        f"for by inverse probability weights. The measures follow {SOURCES['mclernon']}"
    )
    yield Table(f"Performance of the predicted risk {by}", ["Measure", *columns], rows, note)
    pictures = [
        draw("Calibration", (4.4, 4.0), plot.calibration, validation, time_unit=time_unit),
        draw("Decision curve", (4.4, 4.0), plot.decision_curve, validation),
    ]
    yield Gallery("Calibration and decision curves, with 95% bands", pictures)


def _methods(validation: Validation, by: str) -> Iterator[str]:
    calculator, evidence = calculator_of(validation.model), evidence_of(validation)
    own, horizon, procedure = calculator.development, evidence.horizon, evidence.procedure
    yield (
        f"The {printing.kind_of(calculator)} model was developed in {own.n_patients} patients. Its "
        f"predictors were {series(validation.model.variables) or 'none'}."
    )
    if procedure.alpha is not None:
        yield f"They were chosen by backward selection on Wald tests, at α = {procedure.alpha:g}."
    yield from own.changes
    if own.changes and procedure.is_resampled:
        yield "The measures below are of the model before that."
    risk = f"risk of cause {level_text(validation.cause)}" if len(own.causes) > 1 else "risk"
    judged = f"We judged its {risk} {by}"
    patients = (
        f"{len(horizon.exit)} patients, of whom {horizon.is_case.sum()} had the event by then"
    )
    if not procedure.is_resampled:
        yield f"{judged} in {patients}."
    else:
        how = f"{procedure.folds}-fold cross-validation"
        if procedure.bootstrap:
            how = f"correcting for optimism with {procedure.bootstrap} bootstrap samples"
        steps = ["imputation"] * bool(own.method) + ["selection"] * (procedure.alpha is not None)
        yield f"{judged} by {how}, in the same {patients}."
        yield f"We repeated the {series([*steps, 'fitting'])} in each sample."
        yield f"The estimated shrinkage factor was {validation.shrinkage:.2f}."
    if horizon.weights.min() < horizon.weights.max():
        yield "The measures were weighted as the patients had been sampled."
    if procedure.n_incomplete and procedure.gaps == "predict":
        yield (
            f"For the {procedure.n_incomplete} who lacked a predictor, the risk was averaged over "
            "its distribution given their other covariates, without their outcomes."
        )
    elif procedure.n_incomplete:
        yield (
            f"The {procedure.n_incomplete} who lacked a predictor had it imputed with their "
            f"outcomes, and the measures were pooled over {len(evidence.scored)} data sets."
        )


def specification(validation: Validation) -> Iterator[Block]:
    """For the supplement."""
    calculator = calculator_of(validation.model)
    yield Heading(EQUATION)
    yield Paragraph("\n".join(printing.equations(calculator)), "code")
    (table,) = printing.baselines(calculator, None)
    cells = table.map(lambda x: f"{x:.6g}" if isinstance(x, float) else x).to_numpy().tolist()
    yield Table("The baseline cumulative hazard, H0", list(table), list(map(Row, cells)))

    procedure = evidence_of(validation).procedure
    gaps = "The model needs complete rows."
    if calculator.gap_model is not None:
        gaps = "The saved model averages over missing predictors. Add how to judge poor values."
    items = {
        "8a. The outcome and its horizon": f"{MODEL}. Add its definition.",
        "9a. The predictors considered": "For you to add, with how and when they were measured.",
        "10. The sample size": f"{MODEL}. Add how it was arrived at.",
        "11. Missing data": MODEL,
        "12a. How the data were used": MODEL,
        "12b. How predictors were handled": EQUATION,
        "12c. The type of model, its building and internal validation": (
            MODEL if procedure.is_resampled else "For you to add, from its development."
        ),
        "12e. The measures and plots of performance": PERFORMANCE,
        "12f, 24. Any updating": MODEL if calculator.development.changes else "None was done.",
        "12g, 15. How predictions are calculated, and what they are": EQUATION,
        "21. The numbers of patients and events": MODEL,
        "22. The full model": f"{EQUATION}. Publish the saved model too.",
        "23a. Performance, with confidence intervals": f"{PERFORMANCE}. Add key subgroups.",
        "27a. Unavailable predictors in use": gaps,
    }
    yield Heading("What to report of the risk model")
    note = f"All other items are for you to add. {SOURCES['tripod']}"
    caption = "The TRIPOD+AI items that this analysis answers, and the sections that have them"
    yield Table(caption, ["Item", "Where"], [Row(own) for own in items.items()], note, 2)
