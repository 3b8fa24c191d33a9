"""Files without cues, whose path gives their class: one for each trial, or a long one for each class."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from mijax.files import absolute
from mijax.reading.identity import NOT_A_SUBJECT, Identity, path_name
from mijax.reading.options import ReadOptions
from mijax.reading.recording import Event, Recording
from mijax.text import natural_key
from mijax.trials.names import known_class

LONGEST_TRIAL_SECONDS = 12.0  # A file without cues is one trial up to this length, or up to twice the span.
_NUMBERED_PERSON = re.compile(r"(?i)(s|p|sub(j(ect)?)?|participant|user|person)\W?_?\d+")


class ClassFiles:
    def __init__(self, files: Sequence[Path], root: Path, options: ReadOptions) -> None:
        self._root, self._options = root, options
        stated = [event.rpartition("=")[2] for event in options.events or ()]
        self._stated = {name.casefold() for name in (*stated, *(options.classes or ()))} - {"all"}
        named = {file: self._named(file) for file in files}
        self._folders = self._class_folders([file for file, name in named.items() if name is None], files)
        self._files = [file for file in files if self.class_of(file)]

    def _is_class(self, word: str) -> bool:
        return bool(known_class(word)) or word.casefold() in self._stated

    def _named(self, path: Path) -> str | None:
        """The known or stated class in a file's name, or else in a folder just above it, as that spells it."""
        for name in (path.stem, *absolute(path).parts[-2:-4:-1]):
            words = list(filter(self._is_class, (name, *re.split(r"[\W\d_]+", name))))
            if len({known_class(word) or word for word in words}) == 1:
                return words[0]
        return None

    def _class_folders(self, unnamed: Sequence[Path], files: Sequence[Path]) -> set[str]:
        """In subject/class/file, a class of any name is known by its folder, which the other subjects have too."""
        folders = {x.parent for x in files if x.is_relative_to(self._root) and len(x.relative_to(self._root).parts) > 2}
        counts, owners = Counter(folder.name for folder in folders), len({folder.parent for folder in folders})
        if len(counts) < 2 or any(NOT_A_SUBJECT.fullmatch(x) or _NUMBERED_PERSON.fullmatch(x) for x in counts):
            return set()
        return {file.parent.name for file in unnamed if counts[file.parent.name] >= min(owners, 2)}

    def class_of(self, path: Path) -> str | None:
        if name := self._named(path):
            return name
        if path.parent.name in self._folders:
            return path.parent.name
        words = re.findall(r"[^\W\d_]+", path.name.split(".")[0].removesuffix("_raw"))
        return words[0] if self._options.trial_every and len(words) == 1 else None

    def mark(self, recording: Recording) -> bool:
        """Gives the recording its cues, if it is such a file."""
        options, sfreq = self._options, recording.sfreq
        if recording.tmin is not None or (name := self.class_of(recording.path)) is None:
            return False
        if recording.events and not self._named(recording.path):  # A guess at the class does not outweigh cues.
            return False
        if every := options.trial_every:
            start, end = options.trial_span
            count = int((recording.samples / sfreq - (end - start)) / every + 1e-9) + 1
            recording.events = [Event(round((n * every - start) * sfreq), name) for n in range(max(count, 1))]
            recording.is_one_block = True
            note = f"Each file is taken to be of the class in its path, with a trial every {every:g} s (--trial-every)."
        elif recording.events or recording.samples > max(LONGEST_TRIAL_SECONDS, 2 * options.trial_span[1]) * sfreq:
            return False
        else:
            recording.events = [Event(round(-(options.tmin or 0) * sfreq), name)]
            where = " that starts at the cue (--tmin)" if options.tmin is None else ""
            note = f"Each short file is taken to be one trial{where}, of the class in its path."
        recording.classes = recording.classes if known_class(name) else {name: path_name(name)}
        recording.assumptions.append(note)
        return True

    def identities(self) -> dict[Path, Identity]:
        """Folders of classes aside, the first folder is the subject and the next the session."""
        folders = {file: self._others_above(file) for file in self._files if file != self._root}
        while len({parts[:1] for parts in folders.values()}) == 1 and all(len(parts) > 1 for parts in folders.values()):
            folders = {file: parts[1:] for file, parts in folders.items()}
        if any(parts and NOT_A_SUBJECT.fullmatch(parts[0]) for parts in folders.values()):
            return {}
        places = {file: parts or (absolute(self._root).name,) for file, parts in folders.items()}
        sessions: dict[str, list[tuple[str, ...]]] = {}
        for subject, *rest in sorted(set(places.values()), key=lambda parts: list(map(natural_key, parts))):
            sessions.setdefault(subject, []).append(tuple(rest))
        return {file: Identity(path_name(x[0]), str(sessions[x[0]].index(x[1:]) + 1)) for file, x in places.items()}

    def _others_above(self, file: Path) -> tuple[str, ...]:
        """The folders between the root and the file, less those of classes."""
        parts = file.relative_to(self._root).parts[:-1]
        return tuple(x for x in (parts[:-1] if file.parent.name in self._folders else parts) if not self._is_class(x))
