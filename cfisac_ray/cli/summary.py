"""What `cfisac run` ends with."""

from cfisac_ray.analysis import Results
from cfisac_ray.cli.terminal import echo, table_text
from cfisac_ray.report import summary
from cfisac_ray.report.variants import Study
from cfisac_ray.results.layout import FAILURES_FILE
from cfisac_ray.results.reader import first_failure
from cfisac_ray.statuses import UNSCORED

_REASONS_SHOWN = 8
_TRACEBACK_LINES = 30


def print_summary(results: Results) -> None:
    study = Study(results)
    lines = [table_text(summary.main_table(study))]
    if summary.sensing_variants(study):
        lines += ["", table_text(summary.sensing_table(study, only_main=True))]
        lines += summary.sensing_troubles(study)
    lines += summary.warnings_of(study)

    runs = results.runs
    unscored = runs[runs.status.isin(UNSCORED)].drop_duplicates(["protocol", "status"])
    for run in unscored.head(_REASONS_SHOWN).itertuples():
        lines.append(f"{run.protocol} {run.status}: {run.reason}")
    if failure := first_failure(results):
        traceback = failure.splitlines()[1:][-_TRACEBACK_LINES:]
        lines += ["", *traceback, f"More tracebacks: {results.path / FAILURES_FILE}", ""]
    echo("\n".join(lines))
