"""The tables of a study that pools several data sets."""

import numpy as np

from mijax.analysis.report.choice import candidates
from mijax.analysis.report.tables import accuracy_caption, captioned
from mijax.analysis.report.typesetting import Table, mean_and_deviation, number
from mijax.analysis.results import Results
from mijax.analysis.selection import Selection


def overview(results: Results) -> Table | None:
    if not (sets := results.data.get("sets")):
        return None
    rows = [
        [
            name,
            len(x["subjects"]),
            x["n_trials"],
            number(x["sfreq"], 0),
            number(x["amplitude"], 1),
            x["reference"] or "not stated",
        ]
        for name, x in sets.items()
    ]
    caption = (
        f"The data sets, which were pooled at {results.data['sfreq']:g} Hz. The amplitude is the median deviation of "
        "a channel within a trial."
    )
    header = ["data set", "subjects", "trials", "rate, Hz", "amplitude, µV", "reference"]
    return Table("data-sets", captioned(results, caption), header, rows)


def scores(results: Results, selection: Selection) -> Table | None:
    if not (sets := results.data.get("sets")):
        return None

    def by_set(subjects: list[str], values: np.ndarray) -> list:
        columns = [values[np.isin(subjects, x["subjects"]) & ~np.isnan(values)] for x in sets.values()]
        return [mean_and_deviation(own) if len(own) else "" for own in (*columns, values[~np.isnan(values)])]

    rows = [[results.title(cell), *by_set(results.subjects, results.by_subject(cell))] for cell in results.scored]
    if candidates(results) > 1 and not results.nested:
        rows.insert(0, ["each fold's own choice", *by_set(results.compared_subjects, selection.chosen_scores)])
    caption = f"{accuracy_caption(results, results.scored)} Mean ± SD over each data set's subjects."
    return Table("by-data-set", captioned(results, caption), ["setting", *sets, "all"], rows)
