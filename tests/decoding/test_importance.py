"""What a decoder uses, and how it is drawn on the head."""

import dataclasses
import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from studies import LDA, checkpoint_of, command, table, train

import mijax
from mijax.decoding.importance import importance_of
from mijax.decoding.scalp_map import draw_scalp, fills
from mijax.decoding.swaps import swaps
from mijax.methods.programs import Programs
from mijax.trials.positions import flattened, neighbourhoods, placed

MOTOR = [f"{row}{place}" for row in ("FC", "C", "CP") for place in "531z246"]


def inspected(capsys, *arguments):
    capsys.readouterr()
    assert command("inspect", *arguments, "--json") == 0
    return json.loads(capsys.readouterr().out)


def assert_planted(importance):
    tops = {kind: set(sorted(own, key=own.get)[-2:]) for kind, own in importance.items()}
    assert tops == {"channel": {"C3", "C4"}, "band": {"8-12", "16-24"}, "time": {"1-1.5", "1.5-2"}}
    assert all(0 <= loss <= 1 for own in importance.values() for loss in own.values())


def test_compact_uses_what_was_planted_and_its_gradients_are_kept_out(trials, trials_file, tmp_path, capsys):
    out = train(mijax.Study(methods=["compact"], epochs=30), trials, tmp_path / "run", "sim01")
    facts = inspected(capsys, checkpoint_of(out, "compact"), "--data", trials_file, "--out", tmp_path / "a.svg")
    assert_planted(facts["importance"])
    details = facts["importance_details"]
    assert (details["score"], details["trials"]) == (pytest.approx(table(out, "results").accuracy[0]), 60)
    assert details["intervals"]["channel"]["C3"][0] > 0.1 > details["intervals"]["channel"]["Cz"][1]
    assert not details["seen_in_training"] and not facts["saliency"]["faithful"]
    assert "Gradient" not in (tmp_path / "a.svg").read_text()


def test_a_run_averages_its_best_settings_folds_on_their_own_test_trials(trials, trials_file, tmp_path, capsys):
    out = train(dataclasses.replace(LDA, segments=["0-2", "2-4"]), trials, tmp_path / "run")
    facts = inspected(capsys, out, "--data", trials_file, "--out", tmp_path / "a.png")
    assert_planted(facts["importance"])
    details, expected = facts["importance_details"], table(out, "results").query("segment == '0-2'").accuracy.mean()
    assert (facts["setting"], details["observation"]) == ("bandpower-lda, 0-2 s", "subject")
    assert details["score"] == pytest.approx(expected) and len(facts["jobs"]) == 6


def test_it_says_whose_trials_they_are_and_needs_no_labels(trials, tmp_path):
    within = dataclasses.replace(LDA, protocol="within-holdout")
    model = mijax.load_checkpoint(checkpoint_of(train(within, trials, tmp_path, "sim01"), "bandpower-lda"))
    programs, own = Programs(model._fitted), trials.select(["sim01"])

    def found(given):
        importance = importance_of(model.path, model._record, model._fitted, programs, given, 60)
        return importance.whose, importance.trials, importance.measure

    assert found(trials) == ("test", table(tmp_path, "results").n_test[0], "accuracy")
    assert found(dataclasses.replace(own, sessions="9")) == ("training", 60, "accuracy")
    assert found(dataclasses.replace(own, subjects="new", labels="")) == (
        "new",
        60,
        "agreement with its own predictions",
    )
    with pytest.raises(mijax.InputError, match="several trials of one session"):
        found(trials.select(["sim02"]).take(np.array([0])))


def test_a_swap_takes_its_part_from_the_donor_and_nothing_else():
    times, donors = np.arange(500) / 250, np.array([1, 0])
    mu, beta = (np.sin(2 * np.pi * hz * times) * np.hanning(500) for hz in (10, 20))
    x, found = np.float32([[mu + 2 * beta] * 2, [3 * mu + 5 * beta] * 2]), swaps(["C3", "C4"], (1, 3), 250)
    np.testing.assert_allclose(found["band"]["8-12"](x, donors)[0, 0], 3 * mu + 2 * beta, atol=0.03)
    np.testing.assert_array_equal(found["channel"]["C4"](x, donors)[0], [x[0, 0], x[1, 1]])
    swapped, clear = found["time"]["1.5-2"](x, donors)[0, 0], np.abs(np.abs(times - 0.75) - 0.25) > 0.015
    np.testing.assert_allclose(swapped[clear], np.where(np.abs(times - 0.75) < 0.25, *x[::-1, 0])[clear], atol=1e-6)
    assert "neighbours" not in found and list(swaps(MOTOR, (0, 0.8), 100)["band"])[-1] == "45-50"


def test_neighbours_are_those_on_the_cap():
    near = neighbourhoods([*MOTOR, "Oz", "EXG1"])
    assert (set(near["C3"]), near["Oz"]) == ({"C3", "C1", "C5", "FC3", "CP3"}, ["Oz"]) and "EXG1" not in near


@pytest.mark.parametrize(
    ("channels", "filled"),
    [
        (["C3", "Cz", "C4"], False),
        (["TP9", "AF7", "AF8", "TP10"], False),
        (["T9", "T7", "T3", *MOTOR[7:14], "T8", "T10", "C1h", "C2h"], False),
        (MOTOR, True),
    ],
)
def test_few_electrodes_or_a_line_of_them_are_discs_at_their_places(channels, filled):
    known, axes = placed(channels), Figure().subplots()
    discs = draw_scalp(axes, {name: place for place, name in enumerate(channels)}, 20)
    assert fills(flattened(np.array(list(known.values())))) == filled == (len(axes.collections) == 2)
    assert list(discs.get_array()) == [channels.index(name) for name in known] and "T3" not in known
    for name, (x, y) in zip(known, discs.get_offsets(), strict=True):
        number = name.rstrip("h")[-1]
        assert np.sign(round(x, 1)) == (0 if number == "z" else -1 if int(number) % 2 else 1), name
        assert y > 0.1 if "F" in name else y < -0.1 if "P" in name else abs(y) < 0.1, name
