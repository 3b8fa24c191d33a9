"""Text as people and spreadsheets save it."""

import re
from pathlib import Path

import layouts
import numpy as np
import pytest

import mijax
from mijax.planning.study_file import open_study
from mijax.reading.recording import Recording
from mijax.reading.text.event_tables import read_events
from mijax.trials.names import channel_name

VARIANTS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "title and empty rows": lambda text: ("Recorded 2026-01-02,,\n\n" + text.replace("\n", "\n,,\n\n", 3)).encode(),
    "upper case": lambda text: text.upper().encode(),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text).encode(),
    "trailing delimiter": lambda text: text.replace("\n", ",\n").encode(),
    "spaces": lambda text: text.replace(",", " , ").encode(),
    "copied from a page": lambda text: f"```csv\n{text}```\n".encode(),
    "a row of units": lambda text: text.replace("\n", "\ns,-\n", 1).encode(),
    "windows-1252": lambda text: ("Übung für José\n" + text).encode("cp1252"),
    "excel's hint": lambda text: ("sep=;\n" + text.replace(",", ";")).encode(),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_recording_and_its_events_table_read_like_clean_ones(variant, tmp_path):
    layouts.write_csv(tmp_path / "a.csv", s := layouts.session(count=2))
    layouts.write_events(tmp_path / "a_events.csv", s)
    clean = mijax.load(tmp_path)
    for path in tmp_path.iterdir():
        path.write_bytes(VARIANTS[variant](path.read_text()))
    assert mijax.load(tmp_path).digest() == clean.digest()
    np.testing.assert_allclose(clean.signals, s.trials, atol=1e-4)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("onset,label\n1,5,left\n", "line 2 has 3 values for 2 columns"),
        ('onset,label\n"1,500",left\n', "line 2: '1,500' has an ambiguous decimal mark"),
        ("onset;label\n1,5;left\n2.5;right\n", "line 3: '2.5' has an ambiguous"),
        ("onset,label\n1.5,left\nsoon,right\n", "line 3: 'soon' is not a number"),
        ("onset,label\n#VALUE!,left\n", "line 2: '#VALUE!' is not a number"),
        ("onset,label\n,left\n", "line 2: onset must be a time"),
        ("sample;label\n1.250;left\n", "whole number of samples"),
        ("1.5,left\n", "needs a header"),
    ],
)
def test_an_ambiguous_table_is_not_guessed(text, words, tmp_path):
    (tmp_path / "events.csv").write_text(text)
    with pytest.raises(mijax.InputError, match=re.escape(words)):
        read_events(tmp_path / "events.csv", Recording(Path(), [], 250, 0, None))


@pytest.mark.parametrize(
    ("page", "left", "right"),
    [
        ("cp1252", "main gauche, côté", "Füße"),
        ("cp1251", "левая рука", "правая рука"),
        ("cp1253", "αριστερό χέρι", "δεξί χέρι"),
        ("cp932", "ひだりの手", "みぎの手"),
        ("gbk", "想象左手运动", "想象右手运动"),
        ("cp949", "왼손 상상", "오른손 상상"),
    ],
)
def test_legacy_code_pages_in_tables_and_study_files(page, left, right, tmp_path):
    (tmp_path / "events.csv").write_text(f"onset;label\n1;{left}\n2;{right}\n", page)
    recording = Recording(Path(), [], 250, 0, None)
    assert [event.code for event in read_events(tmp_path / "events.csv", recording)] == [left, right]
    assert "not Unicode" in recording.assumptions[0]
    (tmp_path / "study.toml").write_text(f'format = "1"\nclasses = ["{left}", "{right}"]\n', page)
    assert open_study(tmp_path / "study.toml").reading.classes == (left, right)


def test_spellings_of_a_channel():
    assert set(map(channel_name, ["EEG:C3", "EEG-C3", "C3..", "c3", "EEG C3-REF", " C3 (µV)"])) == {"C3"}
    assert list(map(channel_name, ["Fcz.", "FP1", "EEG 1", "C3-C4", "EOG:ch01"])) == [
        "FCz",
        "Fp1",
        "EEG 1",
        "C3-C4",
        "EOG:ch01",
    ]


def test_a_header_as_numpy_writes_it_and_events_that_are_not_cues(tmp_path):
    s = layouts.session(count=2)
    np.savetxt(tmp_path / "a.csv", s.signals.T, delimiter=",", header="C3,Cz,C4")
    (tmp_path / "a_events.csv").write_text('onset,label,remark\n4,left,"two\nlines"\n8,lfet\n12.004,right\n')
    trials = mijax.load(tmp_path, sfreq=250)
    np.testing.assert_allclose(trials.signals, s.trials, atol=1e-4)
    assert "These events are taken not to be cues: 'lfet' × 1 (--events)." in trials.source.assumptions


def test_a_manifests_code_page_is_noted(tmp_path):
    layouts.write_epochs_mat(tmp_path / "a.mat", layouts.session(count=2))
    (tmp_path / "list.csv").write_text("file;subject\na.mat;José\n", "cp1252")
    trials = mijax.load(tmp_path, manifest=tmp_path / "list.csv")
    assert trials.subjects[0] == "José" and "cp1252" in trials.source.assumptions[0]
