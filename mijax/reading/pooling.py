"""Several data sets → one `Trials`, on what they have in common and with an account of the rest."""

import dataclasses
import itertools
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.files import absolute
from mijax.machine import require_memory
from mijax.reading.cutting import FEWER, Part
from mijax.reading.merging import Account, concatenated, match_spans
from mijax.text import enumerated
from mijax.trials.checks import require_labels, typical_amplitude
from mijax.trials.matching import at_rate, reference_of, reference_warnings, shared_recording
from mijax.trials.names import electrode_key, same_name
from mijax.trials.trials import Source, Trials

OTHER_AMPLITUDE = 2.0  # Sets whose typical amplitudes differ by more than this factor get a warning.
Sets = dict[str, Trials]


def pooled(given: list[Trials]) -> Trials:
    """It empties the list. The rate is the lowest, so that no set gives itself away by a band that the others lack."""
    if not given:
        raise InputError("--data is empty. Give at least one data set, or leave it out.")
    require_memory(2 * sum(trials.signals.nbytes for trials in given), "Pooling the data sets", FEWER)
    sets, account = dict(zip(_names(given), given, strict=True)), Account()
    given.clear()
    sources, rate = {name: trials.source for name, trials in sets.items()}, min(x.sfreq for x in sets.values())
    for name, source in sources.items():
        require_labels(sets[name])
        account.assumptions += [f"{name}: {text}" for text in source.assumptions]
        account.warnings += [f"{name}: {text}" for text in source.warnings]
        account.dropped += source.dropped
    chosen = _keep_common_channels(sets, account)
    _require_other_recordings(sets)
    _keep_common_classes(sets, account)
    facts = {
        name: _facts(trials) | {"subjects": own}
        for (name, trials), own in zip(sets.items(), _subjects(sets, account), strict=True)
    }
    account.warnings += _differences(sources, facts)
    parts = [Part(Path(name), _as_in_the_pool(sets.pop(name), rate, facts[name]["subjects"])) for name in facts]
    account.assumptions += [
        f"{name} is resampled from {x['sfreq']:g} to {rate:g} Hz." for name, x in facts.items() if x["sfreq"] != rate
    ]
    match_spans(parts, account)
    trials = concatenated(parts, account)
    return dataclasses.replace(trials, source=_source(list(sources.values()), account, facts)).choosing(chosen)


def _names(sets: list[Trials]) -> list[str]:
    """The last part of each path. Where those are equal, their folders or else numbers tell them apart."""
    paths = [Path(x.source.name) if not Path(x.source.name).exists() else absolute(Path(x.source.name)) for x in sets]
    names = [path.stem if path.is_file() else path.name for path in paths]
    for longer in (
        [f"{path.parent.name}/{path.name}".lstrip("/") for path in paths],
        [f"{x}-{n}" for n, x in enumerate(names, 1)],
    ):
        if len(set(names)) < len(names) and len(set(longer)) == len(longer):
            names = longer
    return names


def _keep_common_channels(sets: Sets, account: Account) -> list[str]:
    """It gives the chosen ones among them."""

    def common(lists: list[Any]) -> list[str]:
        return [x for x in lists[0] if all(electrode_key(x) in map(electrode_key, other) for other in lists[1:])]

    shared, chosen = common([x.channels for x in sets.values()]), common([x.chosen_channels for x in sets.values()])
    if not chosen:
        listed = "; ".join(f"{name} has {', '.join(trials.chosen_channels)}" for name, trials in sets.items())
        raise InputError(f"The data sets have no channel in common: {listed}. See --channels and --channel-names.")
    for name, trials in sets.items():
        if lost := [x for x in trials.channels if electrode_key(x) not in map(electrode_key, shared)]:
            account.warnings.append(
                f"Channels of {name} are left out, since not every set has them: {', '.join(lost)}."
            )
        sets[name] = trials.pick(shared)
    return chosen


def _require_other_recordings(sets: Sets) -> None:
    for first, second in itertools.combinations(sets.values(), 2):
        if places := shared_recording(first, second):
            raise InputError(
                f"A recording is in two data sets: the same EEG is in {places}, though one may be filtered or "
                "resampled. That would leak test data into training. Remove it from one."
            )


def _keep_common_classes(sets: Sets, account: Account) -> None:
    common = set.intersection(*(set(trials.classes) for trials in sets.values()))
    if len(common) < 2:
        listed = "; ".join(f"{name} has {', '.join(trials.classes)}" for name, trials in sets.items())
        raise InputError(
            f"The data sets have fewer than two classes in common: {listed}. Name them alike with --events."
        )
    for name, trials in sets.items():
        kept = np.isin(trials.labels, list(common))
        for label, count in Counter(trials.labels[~kept].tolist()).items():
            account.dropped[f"the class {label} of {name} is not in every data set"] += count
        sets[name] = trials.take(kept)


def _subjects(sets: Sets, account: Account) -> list[dict[str, str]]:
    """For each set, every subject's name in the pool with its own. A set that has a namesake puts its name in front."""
    own = {name: np.unique(trials.subjects).tolist() for name, trials in sets.items()}
    pairs = itertools.permutations(own, 2)
    clashing = [a for a, b in pairs if any(same_name(x, y) for x in own[a] for y in own[b])]
    if clashing:
        account.warnings.append(
            f"{enumerated(clashing, 'and')} have subjects of equal names, who are taken to be different people, "
            f"such as {clashing[0]}:{own[clashing[0]][0]}. If they are the same, give one folder or a --manifest."
        )
    return [{f"{name}:{x}" if name in clashing else x: x for x in names} for name, names in own.items()]


def _facts(trials: Trials) -> dict[str, Any]:
    source, amplitude = trials.source, typical_amplitude(trials.signals)
    known = {"source": source.name, "dataset": source.dataset, "reference": reference_of(source)}
    return known | {"sfreq": trials.sfreq, "amplitude": amplitude}


def _differences(sources: dict[str, Source], facts: dict[str, dict[str, Any]]) -> list[str]:
    found = [text for pair in itertools.combinations(sources.values(), 2) for text in reference_warnings(*pair)]
    amplitudes = {name: own["amplitude"] for name, own in facts.items()}
    if max(amplitudes.values()) > OTHER_AMPLITUDE * min(amplitudes.values()):
        listed = enumerated((f"{x:.3g} µV in {name}" for name, x in amplitudes.items()), "and")
        found.append(
            f"The amplitudes differ: the signals deviate by {listed}. Check the units and any earlier filters. "
            "--align evens that out."
        )
    return found


def _as_in_the_pool(trials: Trials, rate: float, subjects: dict[str, str]) -> Trials:
    names = {own: name for name, own in subjects.items()}
    return at_rate(dataclasses.replace(trials, subjects=[names[own] for own in trials.subjects]), rate)


def _source(sources: list[Source], account: Account, facts: dict[str, dict[str, Any]]) -> Source:
    datasets = {source.dataset for source in sources}
    return Source(
        enumerated(facts, "and"),
        "simulated" if "simulated" in datasets else datasets.pop() if len(datasets) == 1 else None,
        all(source.original for source in sources),
        tuple(dict.fromkeys(account.assumptions)),
        tuple(dict.fromkeys(account.warnings)),
        dict(+account.dropped),
        sources[0].paradigm,
        sources[0].told,
        " and ".join(sorted({source.reference for source in sources if source.reference})) or None,
        sets=facts,
    )
