"""ctlearn-evaluate: methods side by side, on held-out patients or on measured scans."""

from ctlearn.cli.common import Config, run
from ctlearn.cli.data import PATHS


def main() -> None:
    run("evaluate", evaluate, paths=("out", "baseline", "figure.patient", *PATHS))


def evaluate(config: Config) -> float:
    """Return the last method's rRMSE in the last case, or its error on held-out views, for a sweep."""
    from ctlearn.cli.study import Study  # loads torch, which --help must not wait for
    from ctlearn.evaluation.compare import mean_error

    study = Study(config)
    comparison = study.compare()
    study.write(comparison)
    last = [row for row in comparison.rows if row["method"] in study.models][-1]
    return mean_error(last)
