"""Which events are the classes of an SSVEP or P300 recording, where it shows that itself."""

from collections import Counter

import numpy as np

from mijax.reading.recording import Recording
from mijax.trials.balance import clearly_unequal
from mijax.trials.paradigms import NONTARGET, P300, TARGET, Paradigm, named_frequency, oddball_class

# The exoskeleton set of Kalunga, Chevallier and Barthélemy, known by its codes and channels together.
EXOSKELETON_CLASSES = {"1": "rest", "2": "13Hz", "3": "21Hz", "4": "17Hz"}
EXOSKELETON_CHANNELS = ["Oz", "O1", "O2", "PO3", "POz", "PO7", "PO8", "PO4"]


def usual_classes(recording: Recording, paradigm: Paradigm) -> dict[str, str]:
    """Code → class. Empty if the recording does not tell."""
    counts = Counter(event.code for event in recording.events)
    if paradigm == P300:
        named = {code: name for code in counts for part in code.split("/") if (name := oddball_class(part))}
        if named or len(counts) != 2 or not clearly_unequal(np.array(list(counts.values()))):
            return named
        return dict(zip((code for code, _ in counts.most_common()), (NONTARGET, TARGET), strict=True))
    if counts.keys() == EXOSKELETON_CLASSES.keys() and recording.channels[:8] == EXOSKELETON_CHANNELS:
        return EXOSKELETON_CLASSES
    flickers = {code: code for code in counts if named_frequency(code)}
    return flickers and flickers | {code: "rest" for code in counts if code.casefold() == "rest"}
