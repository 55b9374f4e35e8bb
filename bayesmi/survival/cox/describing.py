"""Words for what an analysis allowed for, as a result and its table give them."""

from bayesmi.pooling.data_sets import DataSets

_ESTIMATORS = {"prentice": "Prentice's estimator", "lin-ying": "Lin and Ying's estimator"}


def describe_study(sets: DataSets) -> list[str]:
    """A sentence each on the sampling, the clusters and the model of censoring, if any."""
    study, cluster, lines = sets.study, sets.cohort.cluster, []
    if study.weights is not None:
        lines.append(f"Weighted by {study.weights}; counts are not weighted.")
    if study.subcohort is not None:
        how = _ESTIMATORS[study.estimator]
        if study.subdistribution is not None:
            how = "weighting it up to the cohort"
        lines.append(f"A case-cohort sample, analysed by {how}; counts are of the sample.")
    if cluster is not None:
        lines.append(f"Standard errors allow for {sets.sampling.n_units} clusters of {cluster}.")
    if study.censoring is not None:
        lines.append(f"Censoring is modelled as ~ {study.censoring.lstrip(' ~')}.")
    return lines
