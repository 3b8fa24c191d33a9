"""What a search draws, which models a nested choice plays, and the subsets of a learning curve."""

import dataclasses
import itertools
import zlib

import numpy as np
import pytest
from planted import coin_flips, lda_study, planted
from scipy import stats

import mijax
from mijax.planning.choosing.contests import _round_robin
from mijax.planning.choosing.permutations import Relabelling, permuted_key, permuted_order
from mijax.planning.choosing.rounds import expected_rounds, next_round
from mijax.planning.plan import make_plan
from mijax.planning.study_file import StudyFile, open_study


@pytest.fixture(scope="module")
def nine():
    return mijax.simulate(9, 1, 20)


def cells(trials, **settings):
    return make_plan(mijax.Study(selection="validation", **settings), trials).cells


def test_ranges_are_drawn_evenly_on_their_scale_and_from_the_seed_alone(trials):
    space = {"learning_rates": ["1e-4..1e-2"], "windows": [64, 128], "model": ["filters=8..64", "dropout=0..0.5"]}
    drawn = cells(trials, search=64, **space)
    rates, filters, dropouts = np.transpose([(x.learning_rate, *dict(x.model).values()) for x in drawn])
    for values, low, high in ((np.log10(rates), -4, -2), (filters, 8, 65), (dropouts, 0, 0.5)):
        assert stats.kstest(values, stats.uniform(low, high - low).cdf).statistic < 0.05
    assert len(drawn) == 64 and sum(cell.window == 64 for cell in drawn) == 32
    assert all(isinstance(dict(cell.model)["filters"], int) for cell in drawn)
    assert cells(mijax.simulate(4, 1, 20, seed=3), search=10, **space) == drawn[:10]
    assert not set(cells(trials, search=10, seeds=[1], **space)) & set(drawn)


def test_lists_are_drawn_without_repeats_and_curves_are_not_drawn(trials):
    grid = open_study("full-grid").study.stated()
    assert len(set(some := cells(trials, search=70, **grid))) == 70 and set(some) < set(cells(trials, **grid))
    assert cells(trials, search=500, **grid) == cells(trials, **grid)
    assert len(cells(trials, search=3, train_trials=[10, "all"], **grid)) == 6


def test_a_search_survives_its_study_file(tmp_path):
    study = mijax.Study(
        search=5, learning_rates=["1e-4..1e-2", 0.1], model={"filters": "8..64"}, train_trials=[9, "ALL"]
    )
    (tmp_path / "study.toml").write_text(StudyFile(study).text())
    assert open_study(tmp_path / "study.toml").study == study


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"learning_rates": ["1e-4..1e-2"]}, "Add --search"),
        ({"model": ["filters=8..64"]}, "Add --search"),
        ({"search": 2, "learning_rates": ["1e-2..1e-4"]}, "low to high"),
        ({"search": 2, "overlaps": ["0..1"]}, "out of range"),
        ({"search": 2, "model": ["filters=0.5..8"]}, "whole number"),
        ({"selection": "nested", "protocol": "within-kfold"}, "tests within subjects"),
        ({"selection": "nested", "inner_folds": 4}, "Lower --inner-folds"),
        ({"selection": "nested", "subjects": ["sim01", "sim02"]}, "Add subjects"),
        ({"search": 2, "steps": [{"windows": [64]}]}, "ablation"),
        ({"permutations": 9, "adapt": ["online"]}, "keeps no models"),
        ({"train_subjects": [3]}, "only 2 subjects"),
        ({"train_trials": [61]}, "no subject has more than 60"),
        ({"train_trials": ["half"]}, "or all"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(settings, message, trials):
    with pytest.raises(mijax.InputError, match=message):
        make_plan(mijax.Study(**settings), trials)


def test_within_subjects_a_search_is_judged_by_validation_and_says_so(trials):
    plan = make_plan(mijax.Study(search=2, windows=[64, 128, 256], protocol="within-holdout"), trials)
    assert len(plan.cells) == 2 and not plan.contests and "validation trials choose" in plan.notes[0]


@pytest.mark.parametrize("groups", range(3, 10))
def test_every_group_meets_every_other_once(groups):
    rounds = _round_robin(groups)
    assert sorted(pair for own in rounds for pair in own) == list(itertools.permutations(range(groups), 2))
    assert groups % 2 or all(len(set(map(frozenset, own))) == groups // 2 for own in rounds)


def test_four_groups_take_six_models_a_setting_and_one_job_a_fold(nine):
    plan = make_plan(mijax.Study(windows=[64, 128, 256], selection="nested"), nine)
    inner, outer = expected_rounds(plan, lambda key: None)
    assert (len(inner), len(outer)) == (3 * 6, 9) and {job.blueprint.batch for job in inner} == {30, 32}
    for job in inner:
        learnt = set(plan.trials.subjects[np.append(job.split.training_rows, job.split.validation)])
        assert len(learnt) in (4, 5) and learnt == set(plan.trials.subjects) - set(job.fold.subjects)
    assert {job.key for job in outer} <= set(make_plan(mijax.Study(windows=[64, 128, 256]), nine).keys)


@pytest.mark.parametrize(
    "settings", [{}, {"inner_folds": 3}, {"inner_folds": 5}, {"protocol": "group-kfold", "folds": 4}], ids=str
)
def test_no_score_that_a_subjects_labels_could_touch_changes_its_choice(settings, nine):
    plan = make_plan(dataclasses.replace(open_study("full-grid").study, search=30, **settings), nine)

    def choices(touched):
        def record(key):
            job = plan.job(key)
            salts = {x: touched if touched == x or touched in job.fold.pools else "" for x in job.fold.subjects}
            scores = {x: {"balanced_accuracy": zlib.crc32(f"{key}{x}{salt}".encode())} for x, salt in salts.items()}
            return {"subject_scores": scores}

        return {subject: job.cell for job in next_round(plan, record).listed for subject in job.fold.subjects}

    before = choices(None)
    for subject in ("sim01", "sim04", "sim09"):
        after = choices(subject)
        assert after[subject] == before[subject] and after != before


def test_a_search_drops_three_quarters_in_each_round_and_starts_briefly(nine):
    plan = make_plan(dataclasses.replace(open_study("full-grid").study, search=81, epochs=20), nine)
    order = {job.features: job.cell for job in plan.jobs}

    def record(key):
        job = plan.job(key)
        return {
            "subject_scores": {x: {"balanced_accuracy": list(order).index(job.features)} for x in job.fold.subjects}
        }

    last = next_round(plan, record)
    assert list(map(len, last.earlier)) == [2 * 81, 2 * 21, 2 * 6]
    assert [{job.cell.epochs for job in jobs} for jobs in last.earlier] == [{7}, {20}, {20}]
    assert [job.cell for job in last.listed] == 9 * plan.cells[-1:]


def test_each_seed_draws_its_own_nested_subsets_and_the_test_trials_stay(nine):
    study = mijax.Study(train_subjects=[2, 4, "all"], train_trials=[6, 12, "all"], seeds=[0, 1])
    jobs = [job for job in make_plan(study, nine).jobs if job.fold.name == "sim03"]
    used = {(x.seed, *x.cell.amounts): {*x.split.training_rows, *x.split.validation} for x in jobs}
    for (seed, subjects, trials), rows in used.items():
        assert len(rows) == min(subjects, 8) * min(trials, 20) == 2 * (nine.labels[list(rows)] == "left").sum()
        assert all(rows <= more for (s, a, b), more in used.items() if s == seed and a >= subjects and b >= trials)
    assert used[0, 2, np.inf] != used[1, 2, np.inf] and used[0, np.inf, 6] != used[1, np.inf, 6]
    assert len({job.split.test.tobytes() for job in jobs}) == 1 and len({job.key for job in jobs}) == 18
    assert jobs[-2].key in make_plan(mijax.Study(), nine).keys


def test_labels_are_permuted_within_sessions_and_by_whole_recordings(trials):
    orders = [permuted_order(trials, number) for number in (1, 2)]
    for order in orders:
        assert sorted(order) == list(range(len(trials))) and (order != np.arange(len(trials))).mean() > 0.8
        assert (trials.subjects[order] == trials.subjects).all() and (trials.sessions[order] == trials.sessions).all()
    assert (orders[0] != orders[1]).any()
    labels = np.tile(np.repeat([0, 1], 4), (2, 5))
    blocked = dataclasses.replace(planted([], labels), blocks=np.arange(labels.size) // 4)
    relabelled = blocked.labels[permuted_order(blocked, 1)]
    assert (relabelled[::4] == relabelled.reshape(-1, 4).T).all() and (relabelled != blocked.labels).any()


def test_a_permutation_has_the_splits_of_a_study_on_those_labels():
    trials, study = planted([], coin_flips(2)), lda_study(segments=["0-1"], protocol="within-kfold", folds=4)
    plan = make_plan(study, trials)
    relabelled = make_plan(study, dataclasses.replace(trials, labels=trials.labels[permuted_order(trials, 3)]))
    for job, expected in zip(plan.jobs, relabelled.jobs, strict=True):
        np.testing.assert_equal(vars(Relabelling(plan).job(permuted_key(job.key, 3)).split), vars(expected.split))
