"""A file or folder → its recordings, each with subject, session and cues."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from mijax.errors import InputError, unknown
from mijax.files import absolute
from mijax.reading import formats
from mijax.reading.class_files import ClassFiles
from mijax.reading.discovery import Folder, may_be_recording, sniff, survey
from mijax.reading.formats.eegmmidb import resembles, wanted_runs
from mijax.reading.formats.request import Request
from mijax.reading.identity import HOW_TO_TELL, Identity, identify, known_scheme, read_manifest, task_of
from mijax.reading.merging import Account
from mijax.reading.options import ReadOptions
from mijax.reading.recording import Recording, Unusable, set_recorded_rate
from mijax.reading.text.event_tables import read_events, recording_stem
from mijax.text import counted, naturally_sorted
from mijax.trials.names import same_name
from mijax.trials.trials import Trials


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Readers fail on damaged files in more ways than can be listed."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path} needs another file beside it, which is not there ({str(error)[:200]}).") from None
    except PermissionError as error:
        raise InputError(f"{error.filename or path} cannot be read ({error.strerror}).") from None
    except NotImplementedError as error:
        raise InputError(f"{path} is of a variant that mijax cannot read ({str(error)[:200]}).") from None
    except MemoryError:
        raise InputError(f"{path} does not fit in memory, or its header is corrupt.") from None
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip()[:200]}"
        raise InputError(
            f"{path} is corrupt, cut short or incomplete ({cause}). Download or export it again."
        ) from None


def _how_stray(reason: Unusable) -> int:
    return ("does not read" in str(reason)) + 2 * ("not a recording" in str(reason))


class Reader:
    """Iterating yields one file's content at a time, so that whole recordings never pile up in memory.

    Without `need_labels`, a file whose subject cannot be told is named after itself.
    """

    def __init__(
        self, root: Path, options: ReadOptions, subjects: Sequence[str] | None = None, need_labels: bool = True
    ) -> None:
        self.root, self.options, self.need_labels = root, options, need_labels
        self.account = Account()
        self.passed_over: list[Unusable] = []
        self._folder = survey(root) if not options.manifest else Folder()
        self.passed_over += [Unusable(f"{path} {reason}") for path, reason in self._folder.unread.items()]
        self.passed_over += [
            Unusable(f"{path} is an array beside recordings. To read it instead, give it a folder of its own.")
            for path in self._folder.derived
        ]
        self._identities = self._identify()
        self._files = self._chosen(subjects)

    def _identify(self) -> dict[Path, Identity]:
        if self.options.manifest:
            listed = read_manifest(Path(self.options.manifest), self.root, self.account.assumptions)
            if self.root.is_file():
                listed = {path: identity for path, identity in listed.items() if path.samefile(self.root)}
            for path in listed:
                one = survey(path)
                self._folder.recordings |= one.recordings
                self._folder.event_tables += one.event_tables
            return listed
        kinds = self._folder.recordings
        files = [path for path, kind in kinds.items() if known_scheme(path) or may_be_recording(path, kind)]
        files = files or [path for path, kind in kinds.items() if kind in ("text", "mat")]
        return identify(files, self.root, self.options, self.account.assumptions) if files else {}

    def _chosen(self, subjects: Sequence[str] | None) -> list[Path]:
        files = list(self._folder.recordings)
        if self.options.events_table and len(files) > 1:
            table = Path(self.options.events_table)
            files = [path for path in files if not (table.exists() and path.samefile(table))]
            if len(files) > 1:
                raise InputError("--events-table serves one recording. For several, name each table FILE_events.csv.")
        if self.options.task:
            tasks = {path: task_of(path) for path in files}
            present = {name.casefold(): name for name in tasks.values() if name}
            for name in (name for name in self.options.task if name.casefold() not in present):
                raise unknown("task", name, sorted(present.values()) or ["none, since no file's name has task-"])
            files = [path for path in files if (tasks[path] or "").casefold() in map(str.casefold, self.options.task)]
        chosen, runs = set(files), self._physionet_runs if self.options.runs or self._is_physionet else {}
        runs = {path: run for path, run in runs.items() if path in chosen}
        wanted = wanted_runs(self.options, set(runs.values()))
        if others := [path for path, run in runs.items() if run not in wanted]:
            listed = ", ".join(map(str, sorted(wanted)))
            self.account.assumptions.append(
                f"Only runs {listed} are used, not {counted(len(others), 'other file')} (--runs)."
            )
        files = [path for path in files if runs.get(path) in (None, *wanted)]
        if not subjects:
            return files
        names = {path: self._identities[path].subject for path in files if path in self._identities}
        if len(names) == len(files):
            for subject in (s for s in subjects if not any(same_name(s, name) for name in names.values())):
                raise unknown("subject", subject, naturally_sorted(names.values()))
        return [path for path in files if path not in names or any(same_name(names[path], s) for s in subjects)]

    @functools.cached_property
    def _physionet_runs(self) -> dict[Path, int]:
        """The run of each file that is named like one of PhysioNet's."""
        schemes = {path: known_scheme(path) for path in self._folder.recordings}
        return {path: int(s.run or 0) for path, s in schemes.items() if s and s.dataset == "eegmmidb"}

    @functools.cached_property
    def _is_physionet(self) -> bool:
        """Going by the first of those files that can be read."""
        for path in self._physionet_runs:
            request = Request(path, self._folder.recordings[path], self.options, None, lambda name: [])
            with contextlib.suppress(InputError), blaming(path):
                content = formats.read(request)
                return isinstance(content, Trials) or any(map(resembles, content))
        return True

    def _scheme(self, path: Path) -> Identity | None:
        scheme = known_scheme(path)
        own = scheme and scheme.dataset == "eegmmidb" and not self._is_physionet
        return dataclasses.replace(scheme, dataset=None) if scheme and own else scheme

    def tasks(self) -> list[str]:
        """The BIDS tasks that the files' names hold."""
        return sorted({task.casefold(): task for path in self._files if (task := task_of(path))}.values())

    def __iter__(self) -> Iterator[Recording | Trials]:
        for path in self._files:
            kind = self._folder.recordings[path]
            if self.options.pattern and path not in self._identities and kind != "npz":
                self.passed_over.append(Unusable(f"{path} does not match --pattern."))
                continue
            request = Request(path, kind, self.options, self._scheme(path), functools.partial(self._nearby, path))
            try:
                with blaming(path):
                    content = formats.read(request)
            except Unusable as reason:
                if path.suffix.lower() != ".txt" or self.root.is_file() or may_be_recording(path, kind):
                    self.passed_over.append(reason)
                continue
            if isinstance(content, Trials):
                yield content
                continue
            if not content and len(self._files) == 1:
                raise InputError(
                    f"{path} holds labels or calibration but no trials. Give the folder with the recordings."
                )
            for recording in content:
                yield self._completed(recording, request.scheme)

    def nothing_found(self) -> InputError:
        if self.passed_over:
            # The most telling reason is that of a real recording, not of a stray table.
            return InputError(str(min(self.passed_over, key=_how_stray)))
        hint = f" Unpack {self._folder.archives[0].name} first." if self._folder.archives else ""
        hint = hint or "".join(f" {note}" for note in self.account.assumptions if "--runs" in note)
        return InputError(f"{self.root} holds no recording with trials that mijax can read.{hint}")

    def _completed(self, recording: Recording, scheme: Identity | None) -> Recording:
        path, named = recording.path, self._identities.get(recording.path)
        table = (named and named.events) or self.options.events_table or self._events_table(path)
        set_recorded_rate(recording, self.options)
        identity = Identity(recording.subject) if recording.subject else named
        if (
            not table
            and self._class_files.mark(recording)
            and not (self.options.pattern or self.options.manifest or scheme)
        ):
            identity = self._single_trials.get(path, identity)
        if identity is None:
            if self.need_labels:
                raise InputError(f"Cannot tell whose recording {path} is. {HOW_TO_TELL}")
            identity = Identity(path.stem)
        recording.subject, recording.run = identity.subject, identity.run
        # A file that holds several sessions knows them better than a guess from its folder.
        recording.session = recording.session or identity.session or "1"
        recording.dataset = recording.dataset or (scheme.dataset if scheme else None)
        if table and recording.tmin is None:
            with blaming(Path(table)):
                events = read_events(Path(table), recording, self.need_labels)
            if events and not any(0 <= event.sample < recording.samples and not event.problem for event in events):
                seconds = recording.samples / recording.sfreq
                raise InputError(f"{table}: no event lies within the {seconds:g} s of {path.name}. Are onsets seconds?")
            own = {event.code for event in events} <= set(recording.classes or ())
            if recording.replace_events(events, Path(table)) and not own:
                recording.classes = None
        return recording

    @functools.cached_property
    def _class_files(self) -> ClassFiles:
        return ClassFiles(list(self._folder.recordings), self.root, self.options)

    @functools.cached_property
    def _single_trials(self) -> dict[Path, Identity]:
        notes = self.account.assumptions
        notes[:] = [note for note in notes if not note.startswith("Each folder")]
        notes.append(
            "Each folder is taken to be a subject, and its subfolders, in order of name, sessions (--pattern)."
        )
        return self._class_files.identities()

    @functools.cached_property
    def _tables(self) -> dict[tuple[Path, str | None], Path]:
        return {(table.parent, recording_stem(table)): table for table in self._folder.event_tables}

    def _events_table(self, path: Path) -> Path | None:
        stem = path.stem.casefold()
        for name in (stem, stem.removesuffix("_eeg"), stem.removesuffix("_raw")):
            if table := self._tables.get((path.parent, name)):
                return table
        unnamed = self._tables.get((path.parent, ""))
        return unnamed if unnamed and sum(other.parent == path.parent for other in self._identities) == 1 else None

    def _nearby(self, origin: Path, name: str) -> list[Path]:
        """Label files lie anywhere in the data's folder, or in a folder of labels beside it or the recording."""
        folder = absolute(origin).parent
        candidates = [*self._folder.recordings, *folder.glob("*")]
        candidates += [path for base in (folder, folder.parent) for path in base.glob("*[Ll]abel*/*")]
        found = {absolute(path) for path in candidates if path.name.casefold() == name.casefold() and sniff(path)}
        return sorted(found, key=lambda path: (-len(os.path.commonpath([path, folder])), path))
