"""The methods paragraph, from a study's real settings."""

from typing import Any

from mijax.analysis.controls.running import PERMUTATIONS
from mijax.analysis.controls.stored import Controls
from mijax.analysis.questions.settings import quoted_contest
from mijax.analysis.report.choice import candidates
from mijax.analysis.results import Results
from mijax.analysis.statistics import RESAMPLES
from mijax.methods import METHODS
from mijax.planning.choosing.contests import BRIEF_ONE_IN, FEWEST_KEPT, KEPT_ONE_IN
from mijax.planning.folds import DEFAULT_FOLDS, HOLDOUT_SHARE, VALIDATION_SHARE
from mijax.ranges import format_range
from mijax.settings.cell import AMOUNTS, CROSS_DATASET, Cell
from mijax.settings.spans import listed_values
from mijax.settings.study import ALL, BY_DATA_SET, NONE, is_spatial
from mijax.text import counted, enumerated
from mijax.trials.paradigms import MOTOR_IMAGERY, paradigm_of
from mijax.trials.preparing import ica

SCHEDULES = {
    "constant": "learning rate",
    "cosine": "cosine decay from a learning rate",
    "warm-cosine": "a linear warm-up and cosine decay from a learning rate",
    "one-cycle": "one cycle up to a learning rate",
    "plateau": "reduction on plateaus of the validation loss from a learning rate",
}
AUGMENTATIONS = {
    "recombine": "joining half the trials anew from up to eight pieces of training trials of their class",
    "noise": "Gaussian noise with a fifth of each trial's deviation",
    "shift": "circular shifts of up to a tenth of the segment",
}
PREPARATIONS = {
    "interpolate": "bad and dead channels were interpolated by spherical splines",
    "notch": "sinusoids at 50 and 60 Hz and their harmonics were fitted to each segment and subtracted",
    "average": "the channels were referenced to their average",
    "laplacian": "the surface Laplacian was taken by spherical splines",
    "ica": f"FastICA with up to {ica.MOST_COMPONENTS} components was fitted to each session's segments, also of the "
    f"test subject and without labels, and those that correlated with the eyes by over {ica.LEAST_CORRELATION:g} at "
    f"{format_range(ica.EYE_BAND)} Hz were removed",
}
NAMES = "<methods>"
KEPT_EPOCHS = {True: "last epoch", False: "epoch with the best validation accuracy"}


def _values(cells: list[Cell], name: str) -> str:
    return listed_values(x for cell in cells if (x := cell.columns()[name]) is not None)


def _scope(results: Results, cells: list[Cell]) -> str:
    """Names the settings that a sentence holds for, unless that is all."""
    if len(cells) == len(results.cells):
        return ""
    methods = {cell.method for cell in cells}
    whole = len(cells) == sum(cell.method in methods for cell in results.cells)
    return f" ({'for' if whole else 'in some settings of'} {enumerated((cell.method for cell in cells), 'and')})"


def _chosen_preparation(results: Results) -> list[str]:
    used = dict.fromkeys(step for cell in results.cells for step in cell.preparing)
    recorded = counted(len(results.data.get("recorded_channels", results.data["channels"])), "recorded channel")
    opening = f"The segments were prepared with MNE-Python as follows: {_values(results.cells, 'prepare')}."
    return [
        opening * bool(used),
        *(f"Under '{step}', {PREPARATIONS[step]}." for step in used),
        f"Spatial steps saw all {recorded}." * any(is_spatial(cell.prepare) for cell in results.cells),
    ]


def _pooling(results: Results) -> str:
    sets = results.data.get("sets", {})
    listed = (f"{name} ({counted(len(x['subjects']), 'subject')}, {x['sfreq']:g} Hz)" for name, x in sets.items())
    return f"They were pooled from {enumerated(listed, 'and')}, on their common channels and classes." * bool(sets)


def _start(results: Results) -> str:
    cells = [cell for cell in results.cells if cell.start_from != NONE]
    return (
        f"Training began from the weights of an earlier model{_scope(results, cells)}, with a new last layer if its "
        "classes differed. The feature scaling was fitted anew."
    ) * bool(cells)


def _preparation(results: Results) -> list[str]:
    limits = enumerated(f"{cell.reject:g}" for cell in results.cells if cell.reject)
    sentences = {
        "Each trial's least-squares fit to its own EOG channels was subtracted": lambda cell: cell.eog == "regress",
        f"Trials beyond ±{limits} µV were left out of training, validation and test": lambda cell: cell.reject,
        "Each session, also of the test subject, was whitened by the mean 8-30 Hz covariance of its own trials, "
        "without their labels (Euclidean alignment)": lambda cell: cell.align and cell.adapt == "none",
        "Training also used mirror images, with left and right electrodes and labels swapped": lambda cell: (
            cell.mirror != "off"
        ),
        "Predictions averaged each trial and its mirror image": lambda cell: cell.mirror == "both",
    }
    scopes = {text: list(filter(holds, results.cells)) for text, holds in sentences.items()}
    return [f"{text}{_scope(results, cells)}." for text, cells in scopes.items() if cells]


def _other_training_data(results: Results) -> str:
    data = results.manifest.get("training_data", results.data)
    return (
        f"The models were trained on another data set ({data['source']}: {data['n_trials']:,} trials of "
        f"{counted(len(data['subjects']), 'subject')} at {data['sfreq']:g} Hz), and scored on each subject of this one"
    )


def _calibration(results: Results) -> list[str]:
    used = {cell.adapt for cell in results.cells}
    first = f"its first {_values(results.cells, 'calibration')} trials"
    sentences = {
        f"The first {results.set_aside} trials of each test session were not scored.": results.set_aside,
        "For the adapted settings, each training session was whitened by its mean 8-30 Hz covariance (Euclidean "
        "alignment).": used - {"none"},
        f"A test session was aligned on {first}, without their labels.": used & {"align", "finetune"},
        "In online alignment, each test trial was aligned on itself and those before it.": "online" in used,
        "In fine-tuning, the model also learnt from those trials' labels, with the classes weighed equally and a "
        "Gaussian prior around its weights.": "finetune" in used,
    }
    return [text for text, applies in sentences.items() if applies]


def _protocols(results: Results) -> list[str]:
    study = results.manifest["study"]
    folds, sessions = study.get("folds", DEFAULT_FOLDS), study.get("test_sessions")
    texts = {
        "loso": "Each subject was left out in turn",
        "group-kfold": f"The subjects were dealt into {folds} groups, and each group was left out in turn",
        BY_DATA_SET: "Each data set was left out in turn",
        CROSS_DATASET: _other_training_data(results),
        "within-kfold": f"Each subject was trained and tested alone, in {folds} stratified folds",
        "within-holdout": "Each subject was trained and tested alone, "
        + (
            "on held-out trials"
            if sessions
            else f"with {HOLDOUT_SHARE:.0%} of the trials held out, stratified by class"
        ),
    }
    scopes = {text: [cell for cell in results.cells if cell.protocol == name] for name, text in texts.items()}
    return [
        *(f"{text}{_scope(results, cells)}." for text, cells in scopes.items() if cells),
        f"Only sessions {enumerated(sessions, 'and')} were scored." if sessions else "",
        f"Of each subject's training trials, {VALIDATION_SHARE:.0%}, stratified by class, served for validation.",
    ]


def _training(results: Results) -> list[str]:
    """A sentence that holds for several methods is said once, of them all."""
    methods: dict[str, list[str]] = {}
    for name in results.methods:
        for sentence in filter(None, _training_of(results, name)):
            methods.setdefault(sentence, []).append(name)
    return [sentence.replace(NAMES, enumerated(names, "and")) for sentence, names in methods.items()]


def _training_of(results: Results, name: str) -> list[str]:
    cells = [cell for cell in results.cells if cell.method == name]
    window, scaling, patience = (_values(cells, setting) for setting in ("window", "scaling", "patience"))
    sentences = [
        f"The STFT windows of {NAMES} had {window} samples and an overlap of {_values(cells, 'overlap')}."
        if window
        else "",
        f"The feature scaling of {NAMES} ({scaling}) was fitted on training trials alone." if scaling else "",
    ]
    if not cells[0].epochs:
        return sentences
    sizes = enumerated(sorted({r["batch"] for r in results.records if r["cell"]["method"] == name and r["subject"]}))
    kept = (KEPT_EPOCHS[cell.keeps_last_epoch] for cell in cells)
    rate = f"{enumerated(SCHEDULES[str(cell.schedule)] for cell in cells)} {_values(cells, 'learning_rate')}"
    decay = f", decoupled weight decay {_values(cells, 'weight_decay')}" if any(c.weight_decay for c in cells) else ""
    decay += f", L2 penalty {_values(cells, 'l2_penalty')}" if any(c.l2_penalty for c in cells) else ""
    decay += f", label smoothing {_values(cells, 'label_smoothing')}" if any(c.label_smoothing for c in cells) else ""
    decay += f", momentum {momentum}" if (momentum := _values(cells, "momentum")) else ""
    return [
        *sentences,
        f"The training of {NAMES} minimised cross-entropy with {_values(cells, 'optimizer')} "
        f"({rate}{decay}, precision "
        f"{_values(cells, 'precision') or 'f32'}) in {_values(cells, 'batching')} batches"
        f"{f' of {sizes} trials' if sizes else ''}, for {'up to ' if patience else ''}{_values(cells, 'epochs')} epochs"
        f"{f' with a patience of {patience}' if patience else ''}. The {enumerated(kept, 'or the')} was kept.",
        f"The training batches of {NAMES} were augmented by "
        f"{enumerated(sorted({AUGMENTATIONS[x] for x in used}), 'and')}"
        f"{'' if len({cell.augment for cell in cells}) == 1 else ', as each setting states'}."
        if (used := [x for cell in cells for x in cell.augmentations])
        else "",
    ]


def _choice(results: Results) -> list[str]:
    if not results.scored or (count := candidates(results)) == 1:
        return []
    drawn = results.manifest.get("drawn")
    sentences = [f"The {count:,} settings were drawn from those values by a scrambled Sobol sequence." if drawn else ""]
    if not results.nested:
        return [
            *sentences,
            f"The quoted score is of the setting that each fold's own validation trials chose among {count:,}, by "
            "accuracy and then by loss. No test trial had a part in that choice.",
        ]
    contest = quoted_contest(results)
    return [
        *sentences,
        f"Each fold's setting was chosen among {count:,} by nested cross-validation. The subjects were dealt into "
        f"{len(contest['groups'])} groups, and models were trained without each pair of groups. For a test subject, "
        "only those that left out its group counted, each by its balanced accuracy on the other group it left out. "
        "So no trial of a test subject had a part in its own choice.",
        f"Those models were taken in {contest['rounds']} rounds, of which the first trained for 1/{BRIEF_ONE_IN} of "
        f"the epochs. Between rounds, each group kept its best 1/{KEPT_ONE_IN} of the settings, and at "
        f"least {FEWEST_KEPT}."
        if contest["rounds"] > 1
        else "",
    ]


def _amounts(results: Results) -> list[str]:
    cells = results.cells
    if all(getattr(cell, name) == ALL for cell in cells for name in AMOUNTS):
        return []
    return [
        f"Models were trained on {_values(cells, 'train_subjects')} of each fold's subjects, and on "
        f"{_values(cells, 'train_trials')} of each subject's trials. Each seed drew its own nested subsets, stratified "
        "by class, and the test trials stayed the same."
    ]


def _controls(controls: Controls | None) -> str:
    if not controls or not controls.outcomes:
        return ""
    return (
        f"Control decoders ({enumerated((outcome.control for outcome in controls.outcomes), 'and')}) ran on the same "
        f"folds, and were tested against chance by {PERMUTATIONS} permutations of the labels, with Holm's correction."
    )


def _release(stored: dict[str, Any]) -> str:
    """A run that was resumed after an upgrade holds jobs of several."""
    versions = stored["versions"]
    return versions["mijax"] + (f" (commit {versions['commit']})" if versions.get("commit") else "")


def methods_paragraph(results: Results, controls: Controls | None) -> str:
    data, study, cells = results.data, results.manifest["study"], results.cells
    seeds = len(study.get("seeds", [0]))
    # A run of a user's own model describes it, since its code may be absent now.
    descriptions = results.manifest.get("descriptions") or dict.fromkeys(
        METHODS[cell.method].describe(cell, data["sfreq"]) for cell in cells if cell.method in METHODS
    )
    paradigm = paradigm_of(data.get("paradigm"), data["classes"])
    kind = "" if paradigm is None else f"{paradigm.title if paradigm != MOTOR_IMAGERY else paradigm.name} "
    sentences = [
        f"We analysed {data['n_trials']:,} {'simulated ' if data['simulated'] else ''}{kind}trials "
        f"({enumerated(data['classes'], 'and')}) of {counted(len(data['subjects']), 'subject')}, on "
        f"{enumerated(data['channels'], 'and')} at {data['sfreq']:g} Hz, in segments of {_values(cells, 'segment')} s "
        "after the cue.",
        _pooling(results),
        *(f"{counted(count, 'trial')} had been left out ({reason})." for reason, count in data["dropped"].items()),
        "The labels were shuffled within sessions, as a control." if study.get("shuffle_labels") else "",
        f"These sets of channels were compared on the same trials: {'; '.join(sets)}."
        if (sets := dict.fromkeys(cell.channel_set for cell in cells if cell.channel_set))
        else "",
        *_chosen_preparation(results),
        *_preparation(results),
        *descriptions,
        *_protocols(results),
        *_calibration(results),
        *results.remarks,
        _start(results),
        *_training(results),
        "Where a fold's training classes were clearly unequal, they were weighed equally in fitting and validation."
        if any(record.get("weighted") for record in results.records)
        else "",
        "Since the classes were unequal, balanced accuracy is reported." if results.unequal else "",
        f"Scores were averaged over {seeds} seeds within each subject." if seeds > 1 else "One seed was run.",
        *_choice(results),
        *_amounts(results),
        f"The whole analysis, with any choice of setting, was repeated on {counted(count, 'permutation')} of the "
        "labels within sessions. The p value is the share of all labellings, the true one included, that scored at "
        "least as high."
        if (count := study.get("permutations"))
        else "",
        f"Intervals are percentile bootstraps over subjects ({RESAMPLES:,} resamples).",
        "Settings were compared by two-sided Wilcoxon signed-rank tests with Holm's correction."
        if results.comparable[1:]
        else "",
        _controls(controls),
        f"The analysis used mijax {enumerated(map(_release, [*results.records, results.manifest]), 'and')}.",
    ]
    return " ".join(filter(None, sentences))
