"""Reports of run directories whose scores are set by the test, so that the right answer is known."""

import csv
import dataclasses
import html
import re

import numpy as np
import pytest
from made_up_runs import TRIALS, make_run, people
from scipy import stats
from studies import command

import mijax
from mijax.analysis.report import figures
from mijax.analysis.results import Results
from mijax.analysis.selection import Selection
from mijax.analysis.statistics import least_difference
from mijax.storage.directory import RunDirectory
from mijax.trials.trials import Source


def report(out):
    assert command("report", out) == 0
    return (out / "report.html").read_text()


def rows(out, name):
    return list(csv.reader((out / "tables" / f"{name}.csv").read_text().splitlines()))[1:]


def test_the_answer_and_its_statistics(tmp_path):
    wobble = np.array([3, -1, 2, -4, 5, -2, 1, 4, -3])
    hits = {(0, 4): 70 + np.arange(9), (1, 3): 70 + np.arange(9) - wobble, (0, 1): 55 - np.arange(9)}

    def scores(job):
        subject = int(job.fold.subject[3:]) - 1
        validation = 0.9 if job.cell.segment == (0, 1) and subject < 2 else 0.5 + job.cell.segment[1] / 100
        return hits[job.cell.segment][subject] + (2 if job.seed else -2), validation

    study = mijax.Study(segments=["0-4", "1-3", "0-1"], seeds=[0, 1], audit_selection=True)
    make_run(tmp_path, study, people(source=Source("copy", "bciiv2b")), scores)
    page = html.unescape(report(tmp_path))
    assert "By test score, the winner is 0-4 s, with 74.0%. That figure is optimistic" in page
    assert "not significantly worse than the best is 1-3 s" in page
    by_validation = np.concatenate([hits[0, 1][:2], hits[0, 4][2:]]).mean()
    assert re.search(rf'"answer"><p>[^<]* choosing among 3 settings, tfoc reaches {by_validation:.1f}% accuracy', page)
    p = [
        stats.wilcoxon(hits[0, 4] - hits[other], method=stats.PermutationMethod()).pvalue for other in ((1, 3), (0, 1))
    ]
    assert [row[3:] for row in rows(tmp_path, "segment-tests")] == [
        [f"{p[0]:.3f}"] * 2,
        [f"{p[1]:.3f}", f"{2 * p[1]:.3f}"],
    ]
    assert rows(tmp_path, "subject-by-segment")[0] == ["sim01", "70.0", "67.0", "55.0", "100", "59.0"]
    assert rows(tmp_path, "subject-by-segment")[-1][1] == f"74.0 ± {hits[0, 4].std(ddof=1):.1f}"
    assert rows(tmp_path, "selection-audit")[0] == ["0-4 s", "74.0", "77.0", "3.0"]
    assert (
        rows(tmp_path, "published")[0] == ["0-4 s", "74.0", "80.22"]
        and "Not comparable: the data is a processed" in page
    )
    assert "Window and overlap" not in page and "Methods side by side" not in page
    assert not re.search(r"(src|href)=\"(?!data:)|<script|<link", page)
    assert {path.name for path in (tmp_path / "figures").glob("segments.*")} == {"segments.svg", "segments.pdf"}


@pytest.mark.parametrize(
    ("windows", "shown"),
    [([32, 64, 128], ["window 128, overlap 0.5", "60.0"]), ([32, 64], ["window 64, overlap 0.5", "70.0"])],
    ids=["the paper's setting", "the nearest that validates best"],
)
def test_test_scores_do_not_pick_what_stands_beside_the_paper(tmp_path, windows, shown):
    """At this data's 100 Hz, the paper has a window of 128 and an overlap of 0.5."""

    def scores(job):
        hits, validation = {32: (80, 0.6), 64: (70, 0.7), 128: (60, 0.5)}[job.cell.window]
        return (hits + 5, validation + 0.1) if job.cell.overlap == 0.75 else (hits, validation)

    study = mijax.Study(windows=windows, overlaps=[0.5, 0.75])
    make_run(tmp_path, study, people(3, source=Source("copy", "bciiv2b")), scores)
    report(tmp_path)
    assert rows(tmp_path, "published") == [[*shown, "80.22"]]


def test_an_unfinished_study_of_few_subjects(tmp_path):
    def scores(job):
        unfinished = job.cell.window == 32 and job.fold.subject != "sim01"
        return None if unfinished else (99 if job.cell.window == 32 else 60 + (job.cell.window or 0) // 64, 0.6)

    study = mijax.Study(methods=["tfoc", "bandpower-lda"], windows=[32, 64, 128])
    make_run(tmp_path, study, people(4), scores)
    page = report(tmp_path)
    assert "13 of 16 jobs" in page and "the winner is tfoc, window 128" in page
    assert "too few subjects (4)" in page and "Simulated data" in page
    assert "Window and overlap" in page and "Methods side by side" in page and "Published figures" not in page

    (tmp_path / "figures" / "mine.svg").write_text("")
    make_run(tmp_path, mijax.Study(seeds=[1]), people(4), lambda job: None)
    assert "No job has a test score yet" in report(tmp_path)
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["mine.svg"]


def test_names_stay_text(tmp_path):
    subjects = ["=SUM(A1)", "<script>x</script>", "a_b & 5% |$"]
    trials = people(3, subjects=np.repeat(subjects, TRIALS), sessions="@day", source=Source("<img src=x>"))
    labels = np.where(trials.labels == "left", "+$\\frac$", "-<i>")
    make_run(tmp_path, mijax.Study(), dataclasses.replace(trials, labels=labels), lambda job: (70, 0.6))
    page = report(tmp_path)
    assert not re.search("<script|<i>|<b>|<img src=x", page) and "&lt;script&gt;x" in page
    cells = [
        cell for path in tmp_path.rglob("*.csv") for row in csv.reader(path.read_text().splitlines()) for cell in row
    ]
    assert "'=SUM(A1)" in cells and not [cell for cell in cells if re.match(r"[=+@]|-\D", cell)]
    assert r"a\_b \& 5\% \textbar{}\$" in (tmp_path / "tables" / "subject-by-segment.tex").read_text()
    assert r"\<script\>" in (tmp_path / "tables" / "subject-by-segment.md").read_text()


@pytest.mark.parametrize(
    ("content", "words"), [(None, "not a run directory"), ("{", "damaged"), ('{"format": 9}', "Upgrade")]
)
def test_what_is_not_a_readable_run(tmp_path, content, words, capsys):
    if content:
        (tmp_path / "run.json").write_text(content)
    assert command("report", tmp_path) == 2 and words in capsys.readouterr().err


def test_scores_by_session(tmp_path):
    """The made-up jobs get the first trials right, and the first session is the first 60."""
    sessions = np.tile(np.where(np.arange(TRIALS) < 60, "=1", "=2"), 3)
    make_run(tmp_path, mijax.Study(), people(3, sessions=sessions, numbers=None), lambda job: (70, 0.6))
    assert "session =1" in report(tmp_path)
    assert rows(tmp_path, "by-session")[0] == ["sim01", "100.0", "25.0"]
    assert rows(tmp_path, "by-session")[-1] == ["mean ± SD", "100.0 ± 0.0", "25.0 ± 0.0"]


@pytest.mark.parametrize(
    ("leads", "words"),
    [
        ([0], "is not significantly better than the other setting."),
        ([9], "is significantly better than the other setting."),
        ([0, 0], "is not significantly better than either of the two other settings."),
        ([9, 0, 9], "is significantly better than 2 of the 3 other settings."),
    ],
)
def test_the_winners_lead_reads_as_a_sentence(leads, words, tmp_path):
    study = mijax.Study(learning_rates=list(range(1, len(leads) + 2)))
    make_run(tmp_path, study, people(), lambda job: (70 - [0, *leads][int(job.cell.learning_rate) - 1], 0.6))
    assert f"The winner {words}" in report(tmp_path)


def test_the_heat_map_gives_noise_little_of_its_colours(tmp_path):
    noise = iter(np.random.default_rng(0).integers(-8, 9, 100))
    study = mijax.Study(windows=[32, 64, 128], overlaps=[0.25, 0.5])
    make_run(tmp_path, study, people(), lambda job: (70 + next(noise), 0.6))
    results = Results(RunDirectory(tmp_path))
    (image,) = figures.window_by_overlap(results, Selection(results)).figure.axes[0].images
    assert 2 < np.ptp(image.get_array()) < np.ptp(image.get_clim()) / 3
    first, second = map(results.scores, results.cells[:2])
    interval = stats.ttest_rel(first, second).confidence_interval()
    assert least_difference(np.array([first, second])) == pytest.approx(np.ptp(interval) / 2)


def test_stages_go_by_their_names_and_what_holds_for_all_is_said_once(tmp_path):
    steps = [{"name": "plain"}, {"name": "whitened", "align": True}, {"name": "all", "methods": ["shallow", "atcnet"]}]
    make_run(tmp_path, mijax.Study(methods=["shallow"], steps=steps), people(3), lambda job: (70, 0.6))
    page = report(tmp_path)
    assert [row[0] for row in rows(tmp_path, "accuracy-by-setting")] == ["plain", "whitened", "all: atcnet, aligned"]
    assert "leaving one subject out (access to the test subject: none or unlabelled)." in page
    assert page.count("minimised cross-entropy") == page.count("of shallow and atcnet minimised") == 1
