"""The facts about a set of trials, as plain values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mijax.text import counted, natural_key, naturally_sorted
from mijax.trials.trials import Trials


def summarize(trials: Trials) -> dict[str, Any]:
    source, classes = trials.source, trials.classes
    sessions = sorted(trials.session_rows().items(), key=lambda item: tuple(map(natural_key, item[0])))

    def counts(rows: np.ndarray) -> dict[str, int]:
        return {name: int((trials.labels[rows] == name).sum()) for name in classes}

    return {
        "source": source.name,
        "dataset": source.dataset,
        "original": source.original,
        "simulated": source.dataset == "simulated",
        "paradigm": source.paradigm,
        "n_trials": len(trials),
        "subjects": naturally_sorted(np.unique(trials.subjects)),
        "sessions": naturally_sorted(np.unique(trials.sessions)),
        "classes": list(classes),
        "channels": list(trials.chosen_channels),
        "eog_channels": 0 if trials.eog is None else trials.eog.shape[1],
        "sfreq": trials.sfreq,
        "n_samples": trials.signals.shape[2],
        "tmin": trials.span[0],
        "tmax": trials.span[1],
        "flagged": int(trials.flagged.sum()),
        "counts": [{"subject": who, "session": when, "trials": counts(rows)} for (who, when), rows in sessions],
        "assumptions": list(source.assumptions),
        "warnings": list(source.warnings),
        "dropped": source.dropped,
        **({"recorded_channels": list(trials.channels)} if source.chosen else {}),
        **({"sets": _sets(trials)} if source.sets else {}),
    }


def _sets(trials: Trials) -> dict[str, dict[str, Any]]:
    """Those that still have trials, each with its present subjects."""
    rows = {name: np.isin(trials.subjects, list(facts["subjects"])) for name, facts in trials.source.sets.items()}
    return {
        name: trials.source.sets[name]
        | {"subjects": naturally_sorted(trials.subjects[own]), "n_trials": int(own.sum())}
        for name, own in rows.items()
        if own.any()
    }


def data_line(summary: Mapping[str, Any]) -> str:
    return (
        f"{summary['source']}: {counted(summary['n_trials'], 'trial')} of "
        f"{counted(len(summary['subjects']), 'subject')}; classes {', '.join(summary['classes']) or 'unknown'}; "
        f"channels {', '.join(summary['channels'])}; {summary['sfreq']:g} Hz; "
        f"{round(summary['tmin'], 2):g} to {round(summary['tmax'], 2):g} s after the cue"
    )


def data_notes(summary: Mapping[str, Any]) -> list[str]:
    return [
        *(
            f"Data set {name}: {counted(x['n_trials'], 'trial')} of {counted(len(x['subjects']), 'subject')}."
            for name, x in summary.get("sets", {}).items()
        ),
        *(f"Note: {text}" for text in summary["assumptions"]),
        *(f"Dropped {counted(count, 'trial')}: {reason}." for reason, count in summary["dropped"].items()),
        *(f"Warning: {text}" for text in summary["warnings"]),
    ]
