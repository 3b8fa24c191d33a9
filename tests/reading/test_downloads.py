"""Downloads, from a server of the tests' own on loopback."""

import hashlib

import layouts
import pytest

import mijax
from mijax.reading import datasets


def test_a_download_is_retried_and_happens_once(server):
    server.faults += ["busy", "cut"]
    assert len(mijax.load("bciiv2b", subjects=["B01"])) == len(mijax.load("bciiv2b", subjects=["B01"])) == 12
    assert server.requests == ["B01T.mat"] * 3 + ["B01E.mat"]


@pytest.mark.parametrize("fault", ["cut", "cut silently", "page", "busy"])
def test_a_failed_download_leaves_nothing_and_says_what_to_put_where(server, fault, tmp_path):
    server.faults += [fault] * 3
    with pytest.raises(mijax.InputError, match=r"fetch B01T.mat, B01E.mat from .* put them in .*mne_data.*004-2014"):
        mijax.load("bciiv2b", subjects=["B01"])
    assert not [path for path in (tmp_path / "home").rglob("*") if path.is_file()]


def test_an_existing_mne_data_folder_is_reused(server, tmp_path):
    folder = tmp_path / "home/mne_data/MNE-bnci-data/database/data-sets/004-2014"
    folder.mkdir(parents=True)
    for name in ("B01T.mat", "B01E.mat"):
        (tmp_path / name).rename(folder / name)
    assert len(mijax.load("bciiv2b", subjects=["B01"])) == 12 and not server.requests


def test_physionet_files_must_match_their_published_checksums(server, tmp_path, monkeypatch):
    layouts.write_eegmmidb(tmp_path / "S001R04.edf", layouts.session(sfreq=160))
    with pytest.raises(mijax.InputError, match="published checksum"):
        mijax.load("eegmmidb", subjects=["S001"], runs=[4])
    checksum = hashlib.sha256((tmp_path / "S001R04.edf").read_bytes()).hexdigest()
    monkeypatch.setattr(datasets, "published_checksums", lambda name: {"S001/S001R04.edf": checksum})
    assert len(mijax.load("eegmmidb", subjects=["S001"], runs=[4])) == 6


def test_the_real_physionet_file_passes_mnes_checksum(server, real_data):
    server.folder = real_data / "eegmmidb" / "S001"
    assert len(mijax.load("eegmmidb", subjects=["S001"], runs=[4])) == 15


def test_a_data_sets_own_setting_wins_over_mne_data(server, tmp_path, monkeypatch):
    (tmp_path / "home" / ".mne").mkdir(parents=True)
    (tmp_path / "home" / ".mne" / "mne-python.json").write_text(f'{{"MNE_DATASETS_BNCI_PATH": "{tmp_path / "own"}"}}')
    monkeypatch.setenv("MNE_DATA", str(tmp_path / "general"))
    mijax.load("bciiv2b", subjects=["B01"])
    assert list((tmp_path / "own").rglob("B01T.mat")) and not (tmp_path / "general").exists()
