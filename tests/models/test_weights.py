"""Pretrained weights: reading their files safely, finding them, and training from them."""

import collections
import dataclasses
import hashlib
import io
import json
import os
import pickle
import shutil
import struct
import zipfile
from unittest import mock

import jax
import numpy as np
import pytest
from safetensors.numpy import save_file
from sklearn.linear_model import LogisticRegression
from studies import command, table, train

import mijax
from mijax.analysis.report.tables import with_random_weights
from mijax.engine import extraction
from mijax.engine.network import Network
from mijax.methods import METHODS
from mijax.models.backbones.catalogue import RESNET18, SQUEEZENET, XCEPTION
from mijax.models.backbones.classifier import from_torch
from mijax.models.backbones.tensor_files import LEGACY_MAGIC, read_tensors
from mijax.models.backbones.weights import fetch_weights, fetched_file
from mijax.planning.plan import make_plan
from mijax.planning.study_file import open_study
from mijax.running.forecast import forecast
from mijax.settings.compute import Compute
from mijax.storage.checkpoint import folder_bytes, read_arrays, read_record, write_checkpoint
from mijax.storage.linked import stored_backbone

TIMM_LOGITS = [-9.50508, -9.52966, -9.59867, -7.31136]  # every 250th, of timm's resnet18.a1_in1k for the image below
VALUES = np.arange(8, dtype=np.float32)


def pickled_tensor(offset=1, shape=(2, 3), strides=(1, 2)):
    """A state dict as torch.save pickles it, with the storage "0"."""

    def value(x):
        return pickle.dumps(x, 2)[2:-1]

    storage = b"(" + value("storage") + b"ctorch\nFloatStorage\n" + value("0") + value("cpu") + value(8) + b"tQ"
    arguments = (
        storage + value(offset) + value(shape) + value(strides) + value(False) + value(collections.OrderedDict())
    )
    return (
        b"\x80\x02ccollections\nOrderedDict\n)R"
        + value("w")
        + b"ctorch._utils\n_rebuild_tensor_v2\n("
        + arguments
        + b"tRs."
    )


def as_zip(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("archive/data.pkl", content)
        archive.writestr("archive/data/0", VALUES.tobytes())
    return buffer.getvalue()


def as_legacy(content):
    opening = b"".join(pickle.dumps(x, 2) for x in (LEGACY_MAGIC, 1001, {}))
    return opening + content + pickle.dumps(["0"], 2) + struct.pack("<q", 8) + VALUES.tobytes()


@pytest.mark.parametrize("container", [as_zip, as_legacy])
def test_pytorch_files_are_read_and_cannot_run_code(container, tmp_path):
    path = tmp_path / "weights.pth"
    path.write_bytes(container(pickled_tensor()))
    assert read_tensors(path)["w"].tolist() == [[1, 3, 5], [2, 4, 6]]

    class Intruder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    refused = [pickle.dumps({"w": Intruder()}, 2), pickled_tensor(offset=3), pickled_tensor(strides=(-9, 1))]
    for content in [*map(container, refused), container(pickled_tensor())[:-9], b"", b"<html>"]:
        path.write_bytes(content)
        with pytest.raises(mijax.InputError, match="cannot be read as weights"):
            read_tensors(path)
    assert not (tmp_path / "ran").exists()


@pytest.fixture(scope="module")
def squeezenet(tmp_path_factory):
    """A file with torchvision's names and layout."""
    rng, tensors = np.random.default_rng(0), {}
    for name, shape in Network(METHODS["stockwell-squeezenet"].model.build, (), 2).shapes.items():
        if name.startswith("trunk"):
            layer, kind = name.replace("-", ".").split("/")[2:]
            x = rng.normal(0, np.sqrt(2 / np.prod(shape[:-1])) if kind == "kernel" else 0.1, shape).astype("f4")
            tensors[f"{layer}.{'weight' if kind == 'kernel' else kind}"] = (
                x.transpose(3, 2, 0, 1).copy() if x.ndim > 1 else x
            )
    path = tmp_path_factory.mktemp("weights") / SQUEEZENET.file
    save_file(tensors, path)
    return path


def test_another_networks_weights_are_refused(squeezenet):
    tensors = read_tensors(squeezenet)
    with pytest.raises(mijax.InputError, match=r"does not hold Xception.*github\.com"):
        from_torch(XCEPTION, tensors, "file")
    with pytest.raises(mijax.InputError, match=r"features\.0\.bias has the shape"):
        from_torch(SQUEEZENET, tensors | {"features.0.bias": VALUES}, "file")


def test_without_weights_it_stops_and_says_where_they_are(server, trials_file, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("MIJAX_CACHE", str(tmp_path / "cache"))
    server.faults += ["page"] * 3
    flags = ["--methods", "stockwell-squeezenet", "--data", trials_file, "--out", tmp_path / "run"]
    assert command("study", *flags, "--dry-run") == 0 and not server.requests
    assert command("study", *flags) == 2 and not (tmp_path / "run").exists()
    error = capsys.readouterr().err
    assert SQUEEZENET.url in error and "--weights random" in error and not list(tmp_path.rglob("*.pth"))


def test_a_download_must_match_its_checksum(server, squeezenet, tmp_path):
    server.folder, target = squeezenet.parent, tmp_path / "cache" / "weights"
    with pytest.raises(mijax.InputError, match="checksum"):
        fetch_weights(SQUEEZENET, target)
    fetch_weights(
        dataclasses.replace(SQUEEZENET, sha256_start=hashlib.sha256(squeezenet.read_bytes()).hexdigest()[:8]), target
    )
    assert target.read_bytes() == squeezenet.read_bytes()


def test_a_study_files_weights_count_from_its_folder(tmp_path):
    for stated, meant in (("w.pth", str(tmp_path / "w.pth")), ("random", "random")):
        (tmp_path / "study.toml").write_text(f'weights = "{stated}"')
        assert open_study(tmp_path / "study.toml").study.weights == meant


@pytest.mark.parametrize("freeze", [True, False])
def test_training_starts_from_the_file_and_only_the_head_escapes_freezing(freeze, squeezenet, tmp_path):
    trials = mijax.simulate(2, 1, 12)
    settings = {"epochs": 1, "batch_sizes": [4], "segments": ["1-2"], "learning_rates": [1e-6], "head_factors": [1000]}
    study = mijax.Study(methods=["stockwell-squeezenet"], weights=squeezenet.parent, freeze=freeze, **settings)
    (job,) = table(train(study, trials, tmp_path, "sim01", devices=1), "results").itertuples()
    assert job.weights == f"sha256:{hashlib.sha256(squeezenet.read_bytes()).hexdigest()[:16]}"
    checkpoint, given = (
        mijax.load_checkpoint(tmp_path / job.checkpoint),
        from_torch(SQUEEZENET, read_tensors(squeezenet), ""),
    )
    weights = checkpoint._fitted.weights
    moved = max(np.abs(weights[name] - x).max() for name, x in given.items())
    assert (moved == 0 if freeze else 0 < moved < 1e-5) and np.abs(weights["head/bias"]).max() > 1e-4
    if freeze:
        np.testing.assert_allclose(
            checkpoint.predict(trials.select(["sim01"]))[:, 0], table(tmp_path).p_left, atol=1e-4
        )


def test_frozen_features_are_computed_once_and_know_nothing_of_other_trials(squeezenet, tmp_path, monkeypatch):
    passed, outputs = [], extraction.trunk_outputs
    monkeypatch.setattr(extraction, "trunk_outputs", lambda *a: passed.append(len(a[-1])) or outputs(*a))
    trials = mijax.simulate(2, 1, 12)
    settings = {"epochs": 2, "segments": ["1-2"], "weights": squeezenet, "freeze": True, "seeds": [0, 1]}
    study = mijax.Study(methods=["stockwell-squeezenet"], **settings)
    train(study, trials, tmp_path / "first")
    train(dataclasses.replace(study, seeds=[2], learning_rates=[0.01]), trials, tmp_path / "first", jobs=1)
    assert sum(passed) == len(trials)

    (part,) = (tmp_path / "first").glob("features/*/*.npz")
    expected = np.load(part)["features"]
    part.write_bytes(part.read_bytes()[:100])
    train(dataclasses.replace(study, seeds=[3]), trials, tmp_path / "first", jobs=1)
    np.testing.assert_array_equal(np.load(part)["features"], expected)

    trials.signals[1:] *= np.linspace(1, 9, 1000)
    train(study, trials, tmp_path / "second", jobs=1)
    changed = np.load(next((tmp_path / "second").glob("features/*/*.npz")))["features"] != expected
    assert changed.any(1).tolist() == [False] + [True] * (len(trials) - 1)


@pytest.mark.filterwarnings("ignore:.*before its calibration")
def test_frozen_weights_are_stored_once_and_each_checkpoint_can_be_taken_away_whole(squeezenet, tmp_path):
    trials, run = mijax.simulate(2, 1, 24), tmp_path / "run"
    settings = {"epochs": 2, "segments": ["1-2"], "weights": squeezenet, "freeze": True, "seeds": [0, 1]}
    study = mijax.Study(methods=["stockwell-squeezenet"], adapt=["none", "align"], calibration=[10], **settings)
    expected_bytes = forecast(make_plan(study, trials), run, Compute()).disk_bytes
    train(study, trials, run, devices=2)
    (shared,), folders = run.glob("backbones/*.safetensors"), list(run.glob("checkpoints/*"))
    assert len(folders) > 8 and all((folder / "backbone.safetensors").samefile(shared) for folder in folders)
    on_disk = sum({x.stat().st_ino: x.stat().st_size for x in run.rglob("*") if x.is_file()}.values())
    assert on_disk < 1.5 * shared.stat().st_size and 1 < expected_bytes / shared.stat().st_size < 3

    (job, *_), rows = table(run, "results").query("adapt == 'none'").itertuples(), table(run)
    rows, alone = rows[rows.checkpoint == job.checkpoint], shutil.copytree(run / job.checkpoint, tmp_path / "alone")
    shutil.rmtree(run)
    probabilities = mijax.load_checkpoint(alone).predict(trials.select([job.subject]))
    np.testing.assert_allclose(probabilities[10:, 0], rows.p_left, atol=1e-4)

    # The releases kept all weights in `arrays`, under format 1.
    record = read_record(alone)
    arrays = read_arrays(alone, record)
    write_checkpoint(tmp_path / "released", record, arrays, "")
    assert (record["format"], read_record(tmp_path / "released")["format"]) == (2, 1)
    assert folder_bytes(tmp_path / "released/arrays") > 50 * folder_bytes(alone / "arrays")
    np.testing.assert_equal(mijax.load_checkpoint(tmp_path / "released")._fitted.weights, arrays["weights"])

    (alone / "backbone.safetensors").unlink()
    with pytest.raises(mijax.InputError, match=r"backbone\.safetensors is missing"):
        mijax.load_checkpoint(alone)


def test_a_damaged_backbone_is_written_again_and_is_copied_where_links_are_refused(tmp_path, monkeypatch):
    weights = {"trunk/kernel": VALUES.reshape(2, 4).T}
    stored_backbone(tmp_path / "backbones", weights).write_bytes(b"damaged")
    monkeypatch.setattr(os, "link", mock.Mock(side_effect=PermissionError))
    own = {"weights": {"head/bias": VALUES}, "scaling": {"mean": VALUES}}
    write_checkpoint(tmp_path / "job", {}, own, "", stored_backbone(tmp_path / "backbones", weights))
    found = read_arrays(tmp_path / "job", json.loads((tmp_path / "job/job.json").read_text()))
    np.testing.assert_equal(found["weights"], weights | own["weights"])


def test_real_weights_come_from_the_hub_and_then_work_offline(tmp_path, monkeypatch):
    path = tmp_path / RESNET18.file
    try:
        fetch_weights(RESNET18, path)
    except mijax.InputError as error:
        pytest.skip(f"Hugging Face cannot be reached: {str(error)[:200]}")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    fetch_weights(RESNET18, path)
    file = fetched_file(RESNET18, path)
    assert hashlib.sha256(file.read_bytes()).hexdigest().startswith(RESNET18.sha256_start)
    tensors, network = read_tensors(file), Network(METHODS["stft-resnet18"].model.build, (), 1000)
    weights = from_torch(RESNET18, tensors, "") | {
        "head/kernel": tensors["fc.weight"].T,
        "head/bias": tensors["fc.bias"],
    }
    image = np.sin(np.arange(224 * 224 * 3, dtype=np.float32) / 7).reshape(1, 224, 224, 3)
    logits = jax.jit(lambda w: network.model(w).head(network.model(w).trunk(image)[0].mean((1, 2))))(weights)
    np.testing.assert_allclose(logits[0, ::250], TIMM_LOGITS, atol=1e-3)


def test_offline_and_without_a_copy_the_hubs_weights_are_asked_for(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    with pytest.raises(mijax.InputError, match=r"Cannot download.*ResNet-18.*--weights FILE"):
        fetch_weights(RESNET18, tmp_path / RESNET18.file)


def test_a_frozen_resnets_head_is_a_logistic_regression_unless_told_how_to_train(tmp_path):
    trials = mijax.simulate(2, 1, 16)
    study = mijax.Study(methods=["stft-resnet18"], weights="random", freeze=True, protocol="loso", segments=["1-2"])
    assert make_plan(dataclasses.replace(study, epochs=3), trials).cells[0].optimizer == "adam"
    plan, labels = make_plan(study, trials), (trials.labels == "right").astype(int)
    (job,) = table(train(study, trials, tmp_path, "sim01"), "results").itertuples()
    split, x = plan.jobs[0].split, np.load(next(tmp_path.glob("features/*/*.npz")))["features"]
    fitted = x[split.training_rows].astype(float)
    oracle = LogisticRegression(C=5 / fitted.var(0).sum(), solver="newton-cholesky", tol=1e-9)
    expected = oracle.fit(fitted, labels[split.training_rows]).predict_proba(x[split.test])
    np.testing.assert_allclose(table(tmp_path).p_left, expected[:, 0], atol=1e-3)
    checkpoint = mijax.load_checkpoint(tmp_path / job.checkpoint)
    np.testing.assert_allclose(checkpoint.predict(trials.select(["sim01"])), expected, atol=2e-3)


def test_a_report_tells_which_settings_had_random_weights():
    study = mijax.Study(methods=["stft-resnet18", "bandpower-lda"], weights="random", freeze=True, protocol="loso")
    random, lda = make_plan(study, mijax.simulate(2, 1, 16)).cells
    pretrained = dataclasses.replace(random, weights="imagenet")
    assert with_random_weights([pretrained, lda]) == ""
    assert with_random_weights([random, lda]) == "stft-resnet18"
    assert with_random_weights([random, pretrained]) == "some settings of stft-resnet18"
