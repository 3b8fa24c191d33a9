"""One simulated recording, and writers that save it in every layout."""

import gzip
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


def write_edf(path, signals, names, sfreq, starts=None, annotations=(), units=None, limit=3276.7):
    """Records of one second, as EDF or by its name BDF. With their `starts` it is discontinuous."""
    bdf, records = path.suffix == ".bdf", signals.shape[1] // sfreq
    kind, width = ("BDF", 3) if bdf else ("EDF", 2)

    def fields(size, values):
        return b"".join(str(value).ljust(size).encode() for value in values)

    count, limits = len(names) + 1, np.broadcast_to(limit, len(names)).tolist()
    head = (b"\xffBIOSEMI" if bdf else fields(8, [0])) + fields(80, ["X X X X", "Startdate X X X X"])
    head += fields(8, ["01.01.26", "12.00.00", 256 * (count + 1)]) + fields(44, [f"{kind}+{'D' if starts else 'C'}"])
    head += fields(8, [records, 1]) + fields(4, [count]) + fields(16, [*names, f"{kind} Annotations"])
    head += fields(80, [""] * count) + fields(8, [*(units or ["uV"] * len(names)), ""])
    head += fields(8, [*(-x for x in limits), -1, *limits, 1, *[-32767] * count, *[32767] * count])
    head += fields(80, [""] * count) + fields(8, [sfreq] * len(names) + [200]) + fields(32, [""] * count)
    digits = (signals / np.array(limits)[:, None] * 32767).round().astype("<i4")
    for record in range(records):
        block = np.ascontiguousarray(digits[:, record * sfreq : (record + 1) * sfreq])
        lists = f"+{starts[record] if starts else record}\x14\x14\0"
        lists += "".join(f"+{onset}\x14{text}\x14\0" for onset, text in annotations[record::records])
        head += block.view("u1").reshape(-1, 4)[:, :width].tobytes() + lists.encode().ljust(200 * width, b"\0")
    path.write_bytes(head)


def xdf_stream(number, name, stamps, values, sfreq=0, labels=(), unit="microvolts", offset=0.0, kind=None):
    """The chunks of a stream whose clock is `offset` seconds behind the recorder's. Without a rate, of markers."""

    def chunk(tag, content):
        return struct.pack("<BIHI", 4, len(content) + 6, tag, number) + content

    channels = "".join(f"<channel><label>{x}</label><unit>{unit}</unit></channel>" for x in labels)
    facts = {"name": name, "type": kind or ("EEG" if sfreq else "Markers"), "nominal_srate": sfreq}
    facts |= {"channel_count": len(values) if sfreq else 1, "channel_format": "double64" if sfreq else "string"}
    facts["desc"] = f"<channels>{channels}</channels>"
    header = "".join(f"<{key}>{value}</{key}>" for key, value in facts.items())
    samples = [x.tobytes() for x in values.T] if sfreq else [struct.pack("BB", 1, len(x)) + x.encode() for x in values]
    body = b"".join(struct.pack("<Bd", 8, t - offset) + x for t, x in zip(stamps, samples, strict=True))
    offsets = b"".join(chunk(4, struct.pack("<dd", 1000 + 5 * n - offset, offset)) for n in range(12))
    return chunk(2, f"<info>{header}</info>".encode()) + chunk(3, struct.pack("<BI", 4, len(stamps)) + body) + offsets


def write_xdf(path, s, kept=slice(None), more=b"", jitter=0.0):
    stamps = (
        1000 + np.arange(s.signals.shape[1]) / s.sfreq + np.random.default_rng(0).normal(0, jitter, s.signals.shape[1])
    )
    eeg = xdf_stream(1, "Amp", stamps[kept], s.signals[:, kept] / 1000, s.sfreq, NAMES, "millivolts", offset=77.7)
    content = b"XDF:" + eeg + xdf_stream(2, "Cues", 1000 + s.cues / s.sfreq, s.labels, offset=-3.3) + more
    path.write_bytes(gzip.compress(content) if path.suffix == ".xdfz" else content)


def write_bci2000(path, s, dtype="int16", targets=None):
    offsets, states = np.array([[100], [-7], [0]]), s.trigger(100).astype("<u4") << 3 | 1
    lines = ["[ State Vector Definition ]", "Running 1 0 0 0", "StimulusType 1 0 0 1", "StimulusCode 16 0 0 3"]
    lines += ["[ Parameter Definition ]", f"Source float SamplingRate= {s.sfreq}Hz 256Hz % % // rate"]
    lines += ["Source list ChannelNames= 3 C%33 Cz C4 % % %", "Source floatlist SourceChOffset= { a b c } 100 -7 0"]
    lines += ["Source floatlist SourceChGain= 3 0.1muV 0.05 0.0001mV % % %"]
    states |= 0 if targets is None else np.isin(s.trigger(100), targets).astype("<u4") << 1
    head = f"BCI2000V= 1.1 HeaderLen= 1000 SourceCh= 3 StatevectorLen= 4 DataFormat= {dtype}\r\n" + "\r\n".join(lines)
    counts = (s.signals / [[0.1], [0.05], [0.1]] + offsets).round().T.astype(dtype, order="C")
    path.write_bytes(
        f"{head}\r\n".ljust(1000).encode() + np.hstack([counts.view("u1"), states[:, None].view("u1")]).tobytes()
    )


def write_openvibe(path, s):
    """Each event stands in the first row of its block of samples, with a date of its own."""
    cells = {
        cue // 32 * 32: f"768:{768 + code},{cue / s.sfreq - 0.001}:{cue / s.sfreq},0:0"
        for cue, code in zip(s.cues, s.codes, strict=True)
    }
    rows = (
        f"{n / s.sfreq:.10f},{n // 32},{a},{b},{c},{cells.get(n, ',,')}\n" for n, (a, b, c) in enumerate(s.signals.T)
    )
    path.write_text(f"Time:{s.sfreq}Hz,Epoch,C3,Cz,C4,Event Id,Event Date,Event Duration\n" + "".join(rows))


def write_muse(path, s):
    """With stamps that jitter by tens of milliseconds, packet by packet."""
    count = s.signals.shape[1]
    stamps = (
        1.7e9
        + np.arange(count) / s.sfreq
        + np.random.default_rng(0).uniform(0, 0.03, count // 12 + 1).repeat(12)[:count]
    )
    write_rows(path, [stamps, s.signals.T, s.signals[0], s.trigger(1)], ["timestamps", *NAMES, "Right AUX", "Marker0"])


def write_iva(path, s, known=None):
    labels = np.where(np.arange(len(s.codes)) < (known or len(s.codes)), s.codes, np.nan)
    marks = {"pos": s.cues + 1, "y": labels, "className": np.array(["left", "right"], object)}
    info = {"fs": s.sfreq, "clab": np.array(NAMES, object)}
    scipy.io.savemat(path, {"cnt": (s.signals.T * 10).round().astype(np.int16), "mrk": marks, "nfo": info})


def write_continuous_mat(path, s):
    scipy.io.savemat(path, {"y": s.signals.T, "trig": s.trigger(), "Fs": s.sfreq, "channels": np.array(NAMES, object)})


def write_fif_with_events(path, s):
    raw(s, first_samp=500).set_annotations(None).save(path)
    mne.write_events(path.with_name(path.name.replace("_raw", "-eve")), np.c_[s.cues + 500, 0 * s.cues, s.codes])


def write_emotiv(path, s):
    rows = np.arange(s.signals.shape[1])
    names = ["Timestamp", "EEG.Counter", "EEG.Interpolated", *(f"EEG.{n}" for n in NAMES), "MarkerValueInt", "CQ.C3"]
    columns = [1.7e9 + rows / s.sfreq, rows % 128, 0 * rows, s.signals.T, s.trigger(1), 4 + 0 * rows]
    write_rows(path, columns, names, preamble=f"title:hands, sampling rate:eeg_{s.sfreq}, version:2.0\n")


def write_unicorn_bdf(path, s):
    rows, names = np.arange(s.signals.shape[1]), [*(f"EEG {n + 1}" for n in range(8)), "CNT", "VALID", "Status"]
    signals = np.vstack([s.among(8, [1, 2, 3]), rows, 1 + 0 * rows, s.trigger()])
    write_edf(path, signals, names, s.sfreq, units=["uV"] * 8 + [""] * 3, limit=[3276.7] * 8 + [32767] * 3)


def write_brainflow_unicorn(path, s):
    rows = np.arange(s.signals.shape[1])
    columns = [s.among(8, [1, 2, 3]).T, np.zeros((len(rows), 7)), rows + 1, 1 + 0 * rows, 1.7e9 + rows / s.sfreq]
    write_rows(path, [*columns, s.trigger(1)], delimiter="\t")


def write_edf_with_trigger(path, s, trigger, name="Trigger", limit=255, emg_factor=1):
    """The trigger is scaled to 16 bits like any channel. An EMG channel may have a multiple of the others' rate."""
    import edfio

    def channel(values, label, rate, low, high):
        return edfio.EdfSignal(values, rate, label=label, physical_dimension="uV", physical_range=(low, high))

    channels = [channel(x, label, s.sfreq, -3276.8, 3276.7) for x, label in zip(s.signals, NAMES, strict=True)]
    channels.append(channel(np.zeros(emg_factor * len(trigger)), "EMG", emg_factor * s.sfreq, -1, 1))
    edfio.Edf([*channels, channel(trigger, name, s.sfreq, -limit, limit + 0.3)]).write(path)


def write_biosemi(path, s, status):
    """A BDF file whose Status channel holds these 24 bits as they are."""
    write_edf(path, np.vstack([s.signals, status]), [*NAMES, "Status"], s.sfreq, limit=[3276.7] * 3 + [32767])


def write_neuroscan(path, s):
    """A header of 900 bytes and 75 for each channel, 16-bit samples, and a table of events with their byte offsets."""
    channels, samples = s.signals.shape
    start = 900 + 75 * channels
    header = bytearray(start)
    header[225:245] = b"01/01/20\0\00012:00:00\0\0"
    for offset, kind, value in ((370, "H", channels), (376, "H", s.sfreq), (864, "i", samples), (894, "i", 1)):
        struct.pack_into(f"<{kind}", header, offset, value)
    struct.pack_into("<i", header, 886, start + 2 * s.signals.size)
    for number, name in enumerate(NAMES):
        struct.pack_into("<10s9xff32xf8xf", header, 900 + 75 * number, name.encode(), number, 1, 20.48, 1)
    offsets = start + 2 * channels * (s.cues + 1)
    events = b"".join(struct.pack("<HBBl", code, 0, 0, at) for code, at in zip(s.codes, offsets, strict=True))
    values = (10 * s.signals.T).round().astype("<i2").tobytes()
    path.write_bytes(header + values + struct.pack("<Bll", 1, len(events), 0) + events)


def write_egi(path, s):
    """EGI's simple binary, with floats in µV and a channel for each kind of event."""
    facts = 4, 2020, 1, 1, 12, 0, 0, 0, s.sfreq, 3, 1, 0, 0, s.signals.shape[1], 2
    frames = np.vstack([s.signals, s.trigger(1) == 1, s.trigger(1) == 2]).T.astype(">f4")
    path.write_bytes(struct.pack(">i6hi5hih", *facts) + b"leftrght" + frames.tobytes())


def write_gtec(path, s, marks=None, bad=(0, 0, 0), after=1000):
    trials = np.stack([s.signals[:, cue - 250 : cue + 1000].T for cue in s.cues])
    marks = np.zeros((2, len(trials))) if marks is None else marks
    fields = {"data": trials, "samplingfrequency": s.sfreq, "pretrigger": 250, "posttrigger": after}
    fields |= {"attribute": np.vstack([marks, s.codes == 2, s.codes == 1]), "channelattribute": [bad, (0, 0, 0)]}
    names = {"attributename": ["ARTIFACT", "REMOVE", "RIGHT", "LEFT"], "channelattributename": ["BAD", "CUT"]}
    cells = {name: np.array(x, object) for name, x in (names | {"channelname": NAMES}).items()}
    scipy.io.savemat(path, {"P_C_S": fields | cells})


def write_curry(path, s):
    """Curry 8: floats in µV, with a header and a list of events beside them as text."""

    def listed(name, rows):
        lines = [" START", " END", " START_LIST\n" + "\n".join(rows), " END_LIST"]
        return "".join(f"\n{name}{line}" for line in lines) + "\n"

    start = {"Year": 2020, "Month": 1, "Day": 1, "Hour": 12, "Min": 0, "Sec": 0, "Millisec": 0}
    facts = {"NumSamples": s.signals.shape[1], "NumChannels": 3, "NumTrials": 1, "SampleFreqHz": s.sfreq}
    facts |= {"SampleTimeUsec": 1e6 / s.sfreq, "DataByteOrder": "INTEL", "AmplifierInfo": "none"}
    header = "".join(f"{name} = {x}\n" for name, x in (facts | {f"Start{n}": x for n, x in start.items()}).items())
    header += "DEVICE_PARAMETERS START\nDataUnit = uV\nNumChanThisGroup = 3\nDEVICE_PARAMETERS END\n"
    header += listed("LABELS", NAMES) + listed("SENSORS", ["60 0 60", "0 0 90", "-60 0 60"])
    path.with_suffix(".cdt.dpa").write_text(header + listed("IMPEDANCE_VALUES", ["5 5 5"]))
    events = [f"{cue} 0 {code} -1 {cue} {cue} 0 0 0 0 0" for cue, code in zip(s.cues, s.codes, strict=True)]
    path.with_suffix(".cdt.cef").write_text(listed("NUMBER_LIST", events) + listed("REMARK_LIST", [" "] * len(events)))
    s.signals.T.astype("<f4").tofile(path)
