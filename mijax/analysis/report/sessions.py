"""The table of scores by session."""

import numpy as np

from mijax.analysis.report.tables import accuracy_caption, captioned
from mijax.analysis.report.typesetting import Table, mean_and_deviation, percent
from mijax.analysis.results import Results
from mijax.analysis.selection import Selection
from mijax.metrics import confusion_of
from mijax.settings.cell import Cell
from mijax.storage.predictions import read_predictions
from mijax.text import naturally_sorted, spreadsheet_text

MOST_SESSIONS = 30  # More session names than this are dates or the like, which subjects do not share.


def _scores(results: Results, cell: Cell) -> dict[str, dict[str, float]]:
    """Of each session and subject, with folds and seeds pooled."""
    names, classes = {spreadsheet_text(name): name for name in results.data["sessions"]}, len(results.data["classes"])
    confusions: dict[str, dict[str, np.ndarray]] = {}
    for record in results.jobs(cell):
        own = read_predictions(results.path_of(record), record)[subject := record["subject"]]
        sessions = np.array([names[session] for session, _ in own.trials])
        for session in np.unique(sessions).tolist():
            rows, subjects = sessions == session, confusions.setdefault(session, {})
            found = confusion_of(own.labels[rows], own.probabilities[rows].argmax(1), classes)
            subjects[subject] = subjects.get(subject, 0) + found
    return {session: {name: results.score([x]) for name, x in own.items()} for session, own in confusions.items()}


def by_session(results: Results, selection: Selection) -> Table | None:
    if not 1 < len(results.data["sessions"]) <= MOST_SESSIONS:
        return None
    scores = {cell: _scores(results, cell) for cell in selection.best_per("method")}
    best, sessions = scores[selection.best], naturally_sorted(scores[selection.best])
    rows: list[list] = [
        [subject, *(percent(best[session].get(subject, np.nan)) for session in sessions)]
        for subject in results.compared_subjects
    ]
    for cell in sorted(scores, key=lambda cell: cell != selection.best):
        columns = (np.array(list(scores[cell].get(session, {}).values())) for session in sessions)
        name = f"mean ± SD{f' ({results.label(cell)})' if len(scores) > 1 else ''}"
        rows.append([name, *(mean_and_deviation(column) if len(column) else "" for column in columns)])
    others = " The other methods' means are at their best settings." if len(scores) > 1 else ""
    caption = f"{accuracy_caption(results, [selection.best])} Setting: {results.label(selection.best)}.{others}"
    return Table("by-session", captioned(results, caption), ["subject", *(f"session {s}" for s in sessions)], rows)
