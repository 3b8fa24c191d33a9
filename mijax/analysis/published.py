"""The mean accuracies that the TFOC-Net paper reports (Habashi et al., arXiv:2507.02510)."""

from mijax.analysis.results import Results
from mijax.methods.networks.tfoc import TFOC
from mijax.ranges import format_range
from mijax.settings.cell import Cell

SEGMENTS = ("0-4", "0-3", "0-2", "1-3", "2-4", "0-1", "1-2", "2-3", "3-4")
ACCURACIES = {
    "bciiv1": (67.60, 63.6, 62.2, 64.6, 63.89, 60.5, 61.2, 65.09, 62.0),
    "bciiv2a": (65.96, 65.35, 63.81, 63.96, 60.72, 63.88, 62.42, 61.19, 59.03),
    "bciiv2b": (80.22, 79.46, 77.48, 74.59, 70.72, 76.14, 71.81, 69.39, 64.86),
}
NAMES = {
    "bciiv1": "BCI Competition IV dataset 1",
    "bciiv2a": "BCI Competition IV 2a",
    "bciiv2b": "BCI Competition IV 2b",
}
SUBJECT_COUNTS = {"bciiv1": 5, "bciiv2a": 9, "bciiv2b": 9}


def published_accuracy(results: Results, cell: Cell) -> float | None:
    accuracies = dict(zip(SEGMENTS, ACCURACIES.get(results.data["dataset"], ()), strict=False))
    return accuracies.get(format_range(cell.segment)) if cell.method == "tfoc" else None


def nearest(results: Results, cells: list[Cell]) -> Cell:
    """The cell that is most like the paper's. Validation breaks ties, since test scores would flatter this study."""

    def distance(cell: Cell) -> tuple[int, int, float]:
        validation = float(results.scores(cell, "val_accuracy").mean())
        return len(differences(results, [cell])), _changed_settings(results, cell), -validation

    return min(cells, key=distance)


def _changed_settings(results: Results, cell: Cell) -> int:
    papers = {
        "window": 128 if results.data["sfreq"] == 100 else 256,
        "overlap": 0.5,
        "band": (8.0, 30.0),
        "optimizer": "rmsprop",
        "batching": "balanced",
        "epochs": 200,
        "weight_decay": 0.0,
        "schedule": "constant",
    }
    return sum(getattr(cell, name) != value for name, value in papers.items())


def differences(results: Results, cells: list[Cell]) -> list[str]:
    """Why this study's figures are not comparable with the paper's."""
    data, study = results.data, results.manifest["study"]
    dataset, tested = data["dataset"], study.get("test_sessions") or data["sessions"]
    checks = {
        "the data is a processed copy, not the original files": not data["original"],
        "the subjects differ": len(results.compared_subjects) != SUBJECT_COUNTS[dataset],
        "the channels or classes differ": (data["channels"], data["classes"])
        != (["C3", "Cz", "C4"], ["left", "right"]),
        "the paper appears to score sessions 4 and 5 without flagged trials": dataset == "bciiv2b"
        and (sorted(tested) != ["4", "5"] or data["flagged"] > 0),
        "the window, overlap, band or training settings differ": any(_changed_settings(results, c) for c in cells),
        "the network's options differ": any(map(TFOC.model.changed_options, cells)),
        "the protocol or the preparation of trials differs": any(
            cell.stated().keys() & {"protocol", "mirror", "align", "eog", "reject", "prepare", "start_from"}
            for cell in cells
        ),
        "the first trials of each session were not scored": results.set_aside,
        "the labels were shuffled": study.get("shuffle_labels", False),
    }
    return [reason for reason, holds in checks.items() if holds]
