"""The options of models, from their statement to the report."""

import dataclasses
import shutil

import numpy as np
import pytest
from studies import SMALL, builder, command, table, train

import mijax
from mijax.engine.network import Network
from mijax.methods import BUILT_IN, METHODS
from mijax.planning.plan import make_plan
from mijax.planning.study_file import StudyFile, open_study
from mijax.settings.model_options import read_options


def plan_of(trials, **settings):
    return make_plan(mijax.Study(**settings), trials)


@pytest.mark.parametrize(
    "stated",
    [
        ["dropout=0.25,.5", "first-taps=8"],
        "dropout=0.25, 0.5 first_taps=8",
        {"dropout": np.array([0.25, 0.5]), "first_taps": np.int64(8)},
        {"dropout": (0.25, 0.5), "first-taps": range(8, 9)},
    ],
    ids=str,
)
def test_every_way_to_state_them_is_the_same_study(stated):
    assert mijax.Study(model=stated).model == ("dropout=0.25,0.5", "first_taps=8")


def test_any_plain_value_survives_a_study_file(tmp_path):
    values = {"a": ("x,y", "it's", "3", "none", "leaky-relu", ""), "b": (None, True, -1, 1e-9), "c": ((1, 2), (3,), ())}
    (tmp_path / "kept.toml").write_text(StudyFile(mijax.Study(model=values)).text())
    assert read_options(open_study(tmp_path / "kept.toml").study.model) == values
    assert read_options(["a=leaky-relu,None,FALSE,[4,8]"]) == {"a": ("leaky-relu", None, False, (4, 8))}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["dropout"], "KEY=VALUE"),
        (["dropout=0.2,"], "KEY=VALUE"),
        (["dropout=0.2", "--model", "dropout=0.3"], "given twice"),
        (["dropout=1"], "--model dropout: 1 is out of range"),
        (["dropout=0,5"], "out of range"),
        (["filters=2.5"], "whole number"),
        (["filters=" + "[" * 3000], "not a number"),
        (["drop=0.1"], "tfoc has filters, hidden, dropout, early_dropout, max_norm; bandpower-lda has none"),
    ],
)
def test_a_bad_option_is_explained(words, cause, capsys):
    assert command("study", "--methods", "tfoc", "bandpower-lda", "--dry-run", "--model", *words) == 2
    assert cause in capsys.readouterr().err


def test_stages_and_flags_change_one_option_and_keep_the_others(trials, tmp_path):
    (tmp_path / "study.toml").write_text(
        'methods = ["eegnet"]\n[model]\ndepth = 1\n[[steps]]\nname = "first"\n'
        "[[steps]]\nmodel = { dropout = [0.25, 0.5], taps = 16 }\n[[steps]]\nmodel.filters = 4"
    )
    plan = make_plan(open_study(tmp_path / "study.toml").study.overridden_by(mijax.Study(model="taps=32")), trials)
    found = [[[x for _, x in sorted(cell.model)] for cell in cells] for _, cells in plan.stages]
    assert found == [[[1, 0.25, 8, 32]], [[1, 0.25, 8, 32], [1, 0.5, 8, 32]], [[1, 0.25, 4, 32], [1, 0.5, 4, 32]]]
    assert len(plan.cells) == 4 and len({job.key for job in plan.jobs}) == len(plan.jobs)


@pytest.mark.parametrize("name", [method.name for method in BUILT_IN if method.model.options])
def test_each_option_changes_the_network_and_its_default_changes_no_key(name, trials):
    options, plain = METHODS[name].model.options, plan_of(trials, methods=[name])
    at_defaults = plan_of(trials, methods=[name], model={key: x.default for key, x in options.items()})
    assert [job.key for job in at_defaults.jobs] == [job.key for job in plain.jobs]

    def structure(**changes):
        network = Network(builder(name, **changes), plain.jobs[0].blueprint.table.shape, 2)
        return network.shapes, network.restraints, network._graph

    published = structure()
    for key, option in options.items():
        usual = option.default
        other = {"first_elu": False, "head_bound": "free"}.get(key)
        if other is None:
            other = usual * 2 if isinstance(usual, int) else usual / 2 or 0.5
        assert plan_of(trials, methods=[name], model={key: other}).jobs[0].key != plain.jobs[0].key
        assert structure(**{key: other}) != published, key


def test_weight_decay_and_schedule_count_only_away_from_their_defaults(trials):
    def keys(method, **settings):
        return [job.key for job in plan_of(trials, methods=[method], **settings).jobs[::3]]

    swept = keys("compact", weight_decays=[0.05, 0], schedules=["one-cycle", "constant"])
    assert swept[:1] == keys("compact") and len(set(swept)) == 4
    assert keys("tfoc", weight_decays=[0], schedules=["constant"]) == keys("tfoc") != keys("tfoc", weight_decays=[0.05])
    cells = plan_of(trials, methods=["eegnet", "compact"], optimizers=["adam", "adamw"], schedules=["cosine"]).cells
    assert [(c.weight_decay, c.keeps_last_epoch) for c in cells] == [(0, False), (0.05, False), (0, True), (0.05, True)]


def test_a_methods_revision_renews_its_own_keys_alone(trials, monkeypatch):
    before = plan_of(trials, methods=["tfoc", "eegnet"]).jobs
    monkeypatch.setitem(METHODS, "eegnet", dataclasses.replace(METHODS["eegnet"], revision=2))
    after = plan_of(trials, methods=["tfoc", "eegnet"]).jobs
    assert [old.key == new.key for old, new in zip(before, after, strict=True)] == [True] * 3 + [False] * 3


def test_a_sweep_reuses_the_default_and_reaches_tables_and_report(finished, trials, tmp_path):
    out, seen = shutil.copytree(finished, tmp_path / "run"), []
    train(dataclasses.replace(SMALL, model={"dropout": [0.4, 0.1]}), trials, out, watch=seen.append)
    results = table(out, "results")
    assert (seen[-1].reused, seen[-1].finished) == (6, 3)
    assert list(results.loc[:, "stimuli":"model.dropout"]) == [
        "stimuli",
        "weight_decay",
        "schedule",
        "augment",
        "adapt",
        "calibration",
        "channel_set",
        "model.dropout",
    ]
    assert results["model.dropout"].fillna(-1).tolist() == [0.4] * 3 + [0.1] * 3 + [-1] * 3
    own = table(out)[lambda rows: rows.checkpoint == results.checkpoint[3]]
    probabilities = mijax.load_checkpoint(out / results.checkpoint[3]).predict(trials.select(["sim01"]))
    np.testing.assert_allclose(probabilities[:, 0], own.p_left, atol=1e-4)
    assert command("report", out) == 0
    page = (out / "report.html").read_text()
    assert all(text in page for text in ("tfoc, dropout 0.1", "tfoc, dropout 0.4", "dropout = 0.4 or 0.1"))


@pytest.mark.parametrize(
    ("flags", "warned"),
    [
        ("--methods compact --scalings log none", ["--scalings"]),
        ("--methods compact tfoc --scalings log none", []),
        ("--methods bandpower-lda --epochs 3 --weight-decays 0 --folds 3", ["--epochs", "--weight-decays", "--folds"]),
        ("--methods eegnet --precision bf16 --freeze", ["--precision", "--freeze"]),
        ("--methods eegnet --precision tf32 --protocol group-kfold --folds 2", []),
        ("demo --methods bandpower-lda", []),
        ("demo --methods bandpower-lda --windows 32", ["--windows"]),
        ("ablation", []),
    ],
)
def test_a_setting_that_no_chosen_method_reads_gets_a_warning(flags, warned, capsys):
    assert command("study", *flags.split(), "--dry-run") == 0
    lines = capsys.readouterr().err.splitlines()
    assert [line.split()[1] for line in lines if "has no effect" in line] == warned
