"""From each image's scores to a comparison's rows: means, intervals and paired tests over patients.

Slices of one patient are not independent, and neither are the seeds of one method on that patient. So both
are averaged first, and every interval and test has the patient as its unit.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import scipy

Row = dict[str, Any]  # as metrics.json holds it
Scores = dict[str, float]
CONFIDENCE = 0.95


class Scored(NamedTuple):
    """The scores of one image by one method."""

    acquisition: str
    method: str
    run: int  # which of the method's seeds
    patient: str
    image: int  # among that patient's images that are scored
    scores: Scores


def summarise(scored: Sequence[Scored]) -> Row:
    """Return one method's mean scores over patients, with their spread, intervals and each patient's own."""
    patients = _patient_means(scored)
    runs = [_mean(_patient_means(own).values()) for own in grouped(scored, lambda one: one.run).values()]
    images = grouped((one for one in scored if one.run == 0), lambda one: one.patient)
    each = _columns(patients.values())
    return {
        **_mean(patients.values()),
        "spread": _deviation(each),
        "interval": {name: _interval(values) for name, values in each.items() if len(values) > 1},
        "seeds": len(runs),
        "seed_spread": _deviation(_columns(runs)),
        "patients": {name: means | {"images": len(images[name])} for name, means in patients.items()},
    }


def paired(row: Row, baseline: Row, metrics: Iterable[str]) -> dict[str, Row]:
    """Return each metric's mean difference from the baseline, with its interval and two-sided p-values."""
    found: dict[str, Row] = {}
    for name in metrics:
        differences = np.array(
            [own[name] - baseline["patients"][patient][name] for patient, own in row["patients"].items()]
        )
        found[name] = {"difference": fmean(differences)}
        if len(differences) > 1 and differences.any():
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # they may all be alike
                found[name] |= {
                    "interval": _interval(differences),
                    "p": float(scipy.stats.ttest_1samp(differences, 0).pvalue),
                    "wilcoxon_p": float(scipy.stats.wilcoxon(differences).pvalue),
                }
    return found


def grouped(scored: Iterable[Scored], key: Callable[[Scored], Hashable]) -> dict[Any, list[Scored]]:
    groups = defaultdict(list)
    for one in scored:
        groups[key(one)].append(one)
    return groups


def _patient_means(scored: Iterable[Scored]) -> dict[str, Scores]:
    groups = grouped(scored, lambda one: one.patient)
    return {name: _mean(one.scores for one in group) for name, group in groups.items()}


def _columns(scores: Iterable[Scores]) -> dict[str, np.ndarray]:
    rows = list(scores)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _mean(scores: Iterable[Scores]) -> Scores:
    return {name: float(values.mean()) for name, values in _columns(scores).items()}


@np.errstate(invalid="ignore")  # a perfect image's PSNR is infinite
def _deviation(columns: Mapping[str, np.ndarray]) -> Scores:
    """Return each score's sample standard deviation, or nothing for a single value."""
    return {name: float(values.std(ddof=1)) for name, values in columns.items() if len(values) > 1}


@np.errstate(invalid="ignore")
def _interval(values: np.ndarray) -> list[float]:
    """Return Student's confidence interval of the mean."""
    quantile = scipy.stats.t.ppf((1 + CONFIDENCE) / 2, len(values) - 1)
    reach = quantile * values.std(ddof=1) / math.sqrt(len(values))
    return [float(values.mean() - reach), float(values.mean() + reach)]
