"""One simulated recording, and writers that save it in every layout."""

import struct
from dataclasses import dataclass

import h5py
import mne
import numpy as np
import scipy.io

import mijax

NAMES = ["C3", "Cz", "C4"]
mne.set_log_level("ERROR")


@dataclass
class Session:
    signals: np.ndarray  # (channel, sample), in whole tenths of a µV
    cues: np.ndarray
    codes: np.ndarray  # 1 left, 2 right
    sfreq: int

    @property
    def labels(self):
        return np.array(["left", "right", "feet", "tongue"])[self.codes - 1]

    @property
    def trials(self):
        return np.stack([self.signals[:, cue : cue + 4 * self.sfreq] for cue in self.cues])

    def among(self, count, positions):
        """The signals at these positions of `count` channels; the others hold noise."""
        wide = np.random.default_rng(count).normal(0, 10, (count, self.signals.shape[1])).round(1)
        wide[list(positions)] = self.signals
        return wide

    def trigger(self, held=5):
        trigger = np.zeros(self.signals.shape[1])
        for cue, code in zip(self.cues, self.codes, strict=True):
            trigger[cue : cue + held] = code
        return trigger


def session(seed=0, count=6, sfreq=250):
    trials = mijax.simulate(1, 1, count, sfreq=sfreq, seed=seed)
    signals = np.random.default_rng(seed).normal(0, 10, (3, (8 * count + 2) * sfreq))
    cues = (4 + 8 * np.arange(count)) * sfreq + np.arange(count)
    for cue, trial in zip(cues, trials.signals, strict=True):
        signals[:, cue : cue + 4 * sfreq] = trial
    return Session(signals.round(1), cues, 1 + (trials.labels == "right"), sfreq)


def raw(s, names=NAMES, signals=None, descriptions=None, first_samp=0):
    data = s.signals if signals is None else signals
    recording = mne.io.RawArray(data * 1e-6, mne.create_info(list(names), s.sfreq, "eeg"), first_samp)
    return recording.set_annotations(
        mne.Annotations(s.cues / s.sfreq, 0, s.labels if descriptions is None else descriptions)
    )


def epochs(s):
    recording = raw(s)
    events, ids = mne.events_from_annotations(recording, {"left": 1, "right": 2})
    return mne.Epochs(recording, events, ids, -0.2, 4, baseline=None, preload=True)


def write_gdf(path, signals, names, events, sfreq=250):
    """GDF 1.99 with int16 samples and a record per sample. Events are (0-based sample, code)."""
    count, header = len(names), bytearray(256)
    header[:8] = b"GDF 1.99"
    header[8:11] = b"X X"
    struct.pack_into("<H", header, 184, count + 1)
    struct.pack_into("<qIIH", header, 236, signals.shape[1], 1, sfreq, count)
    fields = [(4275, "<u2"), (-3276.8, "<f8"), (3276.7, "<f8"), (-32768, "<f8"), (32767, "<f8")]
    header += b"".join(name.encode().ljust(16) for name in names) + bytes(86 * count)
    header += b"".join(np.full(count, value, kind).tobytes() for value, kind in fields) + bytes(68 * count)
    fields = [(100, "<f4"), (0.5, "<f4"), (50, "<f4"), (1, "<u4"), (3, "<u4")]
    header += b"".join(np.full(count, value, kind).tobytes() for value, kind in fields) + bytes(32 * count)
    samples, codes = np.array(events).T
    table = b"\x01" + len(events).to_bytes(3, "little") + struct.pack("<f", sfreq)
    table += (samples + 1).astype("<u4").tobytes() + codes.astype("<u2").tobytes()
    path.write_bytes(header + (signals.T * 10).round().astype("<i2").tobytes() + table)


def graz(s, dataset):
    """All channels, their names in the GDF files, and each trial's start."""
    if dataset == "2b":
        return s.among(6, [0, 1, 2]), ["EEG:C3", "EEG:Cz", "EEG:C4", "EOG:ch01", "EOG:ch02", "EOG:ch03"], s.cues - 750
    names = ["EEG"] * 22 + ["EOG-left", "EOG-central", "EOG-right"]
    names[0], names[7], names[9], names[11], names[19] = "EEG-Fz", "EEG-C3", "EEG-Cz", "EEG-C4", "EEG-Pz"
    return s.among(25, [7, 9, 11]), names, s.cues - 500


def graz_events(s, starts, withheld=False):
    """The second trial is marked as rejected."""
    cues = [(cue, 783 if withheld else 768 + code) for cue, code in zip(s.cues, s.codes, strict=True)]
    return sorted([(0, 32766), (starts[1], 1023), *((start, 768) for start in starts), *cues])


def write_graz_gdf(path, s, dataset, labels=True, extra=()):
    signals, names, starts = graz(s, dataset)
    withheld = path.stem.endswith("E")
    write_gdf(path, signals, names, sorted([*graz_events(s, starts, withheld), *extra]))
    if withheld and labels:
        (path.parent / "true_labels").mkdir(exist_ok=True)
        scipy.io.savemat(
            path.parent / "true_labels" / f"{path.stem}.mat", {"classlabel": s.codes[:, None].astype("u1")}
        )


def write_bnci(path, sessions, dataset):
    runs = []
    for s in sessions:
        signals, _, starts = graz(s, dataset)
        columns = {"trial": starts + 1, "y": s.codes, "artifacts": (np.arange(len(starts)) == 1).astype("u1")}
        classes = np.array(["left hand", "right hand", "feet", "tongue"][: 4 if dataset == "2a" else 2], object)
        runs.append({"X": signals.T, "fs": 250, "classes": classes} | {name: x[:, None] for name, x in columns.items()})
    if dataset == "2a":
        runs.insert(0, runs[0] | dict.fromkeys(("trial", "y", "artifacts"), np.zeros((0, 0))))
    scipy.io.savemat(path, {"data": np.array(runs, object)[None]})


def write_2a_npz(path, s):
    signals, _, starts = graz(s, "2a")
    samples, codes = np.array(graz_events(s, starts)).T[..., None]
    np.savez(path, s=signals.T, epos=samples + 1, etyp=codes, edur=0 * codes, artifacts=np.zeros((len(starts), 1)))


def write_dataset_1(path, s, classes=("left", "right"), marks=True):
    names = [f"X{number}" for number in range(59)]
    names[26], names[28], names[30] = NAMES
    info = {"fs": s.sfreq, "clab": np.array(names, object), "classes": np.array(classes, object)}
    content = {"cnt": (10 * s.among(59, [26, 28, 30]).T).round().astype("i2"), "nfo": info}
    scipy.io.savemat(path, content | ({"mrk": {"pos": s.cues + 1, "y": 2 * s.codes - 3}} if marks else {}))


def write_epochs_mat(path, s):
    scipy.io.savemat(path, {"data": s.trials.transpose(2, 1, 0), "label": s.codes[:, None]})


def write_epochs_mat73(path, s):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in {"data": s.trials, "label": s.codes[None].astype(float)}.items():  # HDF5 reverses the axes
            file.create_dataset(name, data=value).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_rows(path, columns, header=None, delimiter=",", preamble=""):
    lines = [] if header is None else [delimiter.join(header)]
    lines += [delimiter.join(f"{value:.3f}" for value in row) for row in np.column_stack(columns)]
    path.write_text(preamble + "\n".join(lines) + "\n")


def write_events(path, s):
    rows = (f"{cue / s.sfreq},{label}\n" for cue, label in zip(s.cues, s.labels, strict=True))
    path.write_text("onset,label\n" + "".join(rows))


def write_unicorn(path, s, current=True, header=True, offset=0, lost=()):
    eeg, ones = s.among(8, [1, 2, 3]).T + offset, np.ones(s.signals.shape[1])
    valid, counter, motion = ones.copy(), ones.cumsum(), np.zeros((len(ones), 6))
    valid[list(lost)] = 0
    names = [f"EEG {number}" for number in range(1, 9)]
    if current:
        names += [f"{kind} {axis}" for kind in ("ACC", "GYR") for axis in "XYZ"] + ["CNT", "BAT", "VALID", "DT", "TRIG"]
        names, columns = [f" {name}" for name in names], [counter, 93 * ones, valid, 4 * ones, s.trigger()]
    else:
        names += [f"{kind} {axis}" for kind in ("Accelerometer", "Gyroscope") for axis in "XYZ"]
        names, columns = [*names, "Battery Level", "Counter", "Validation Indicator"], [93 * ones, counter, valid]
        write_events(path.with_name(f"{path.stem}_events.csv"), s)
    write_rows(path, [eeg, motion, *columns], names if header else None)


def write_openbci(path, s, version):
    index, eeg = np.arange(s.signals.shape[1]) % 256, s.among(8, [0, 1, 2]).T
    columns, preamble = [index, eeg, np.zeros((len(index), 3))], "%OpenBCI Raw EEG Data\n%Sample Rate = 250.0 Hz\n"
    if version == 5:
        names = ["Sample Index", *(f"EXG Channel {n}" for n in range(8)), "Other", "Other", "Other", "Marker Channel"]
        write_rows(path, [*columns, s.trigger(1)], names, ", ", preamble)
        return
    write_rows(path, columns, None, ", ", preamble)
    rows = path.read_text().removeprefix(preamble).replace(".", ",").replace("\n", ", 12:00:00.000\n")
    path.write_text(preamble + rows)
    write_events(path.with_name(f"{path.stem}_events.csv"), s)


def write_brainflow(path, s):
    index = np.arange(s.signals.shape[1]) % 256
    write_rows(path, [index, s.among(8, [0, 1, 2]).T, np.zeros((len(index), 14)), s.trigger(1)], delimiter="\t")


def write_csv(path, s):
    write_rows(
        path,
        [np.arange(s.signals.shape[1]) / s.sfreq, s.signals[::-1].T, s.trigger()],
        ["time", "c4", "CZ", "EEG-C3", "marker"],
    )


def write_stim_fif(path, s):
    info = mne.create_info([*NAMES, "STI 014"], s.sfreq, ["eeg"] * 3 + ["stim"])
    mne.io.RawArray(np.vstack([s.signals * 1e-6, s.trigger()]), info, first_samp=123).save(path)


def write_eegmmidb(path, s, channels=4):
    names = ["C3..", "Cz..", "C4..", *(f"X{number}" for number in range(channels - 3))]
    path.parent.mkdir(parents=True, exist_ok=True)
    raw(s, names, s.among(channels, [0, 1, 2]), [f"T{code}" for code in s.codes]).export(path)


def write_bids(root, s, subject="01"):
    import mne_bids

    path = mne_bids.BIDSPath(subject, "a", "imagery", root=root, datatype="eeg")
    mne_bids.write_raw_bids(raw(s), path, event_id={"left": 1, "right": 2}, allow_preload=True, format="BrainVision")
