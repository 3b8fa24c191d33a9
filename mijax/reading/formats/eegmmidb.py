"""PhysioNet's EEG Motor Movement/Imagery set, in which the meaning of T1 and T2 depends on the run."""

from collections.abc import Collection

from mijax.errors import InputError
from mijax.reading.options import ReadOptions
from mijax.reading.recording import Recording

IMAGINED_FISTS, IMAGINED_FISTS_OR_FEET = (4, 8, 12), (6, 10, 14)
EXECUTED_FISTS, EXECUTED_FISTS_OR_FEET = (3, 7, 11), (5, 9, 13)
KINDS = (IMAGINED_FISTS, IMAGINED_FISTS_OR_FEET, EXECUTED_FISTS, EXECUTED_FISTS_OR_FEET)


def wanted_runs(options: ReadOptions, present: Collection[int] = IMAGINED_FISTS) -> set[int]:
    """Those of --runs, else the first kind of run that is present: imagined before executed, single fists first."""
    if options.runs:
        if not all(run.isdecimal() and 1 <= int(run) <= 14 for run in options.runs):
            raise InputError(f"--runs {' '.join(options.runs)}: PhysioNet's runs are numbered 1 to 14.")
        return set(map(int, options.runs))
    return next((set(kind) for kind in KINDS if set(kind) & set(present)), set(present))


def resembles(recording: Recording) -> bool:
    """Labs name their own files in PhysioNet's style too, so the content must tell."""
    codes = {event.code for event in recording.events}
    return bool(codes & {"T0", "T1", "T2"}) or (len(recording.channels) >= 64 and recording.sfreq in (128, 160))


def interpret_events(recording: Recording, run: int) -> None:
    if run < 3 or not {"T1", "T2"} & {event.code for event in recording.events}:
        return
    first, second = ("left", "right") if run in IMAGINED_FISTS + EXECUTED_FISTS else ("fists", "feet")
    recording.classes = {"T1": first, "T2": second}
    kind = "imagined" if run % 2 == 0 else "executed, not imagined"
    alike = next((", ".join(map(str, runs)) for runs in KINDS if run in runs), run)
    recording.assumptions.append(f"In runs {alike}, T1 is {first} and T2 is {second} ({kind}).")
