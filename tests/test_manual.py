"""The manual's examples and the reference studies, as they stand."""

import re
import shlex
import sys
from pathlib import Path

import pytest
from caps import capped, write_recordings
from studies import LDA, command, spawn, table, train

import mijax
from mijax.api.sources import plan_study
from mijax.planning.study_file import open_study
from mijax.storage.checkpoint import versions

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "runs/reference/README.md"]
PAGES += [ROOT / "tests/README.md"]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def run_script(code, folder):
    (folder / "script.py").write_text(code)
    return spawn("script.py", program=[sys.executable], cwd=folder).communicate()


def test_the_first_example_works_as_a_script_without_a_main_guard(tmp_path):
    out, err = run_script(examples("api.md", "python")[0], tmp_path)
    assert out.startswith("('left', 'right') (60, 2) (2,) [2.  2.5 3.  3.5 4. ]"), err
    assert len(mijax.load_checkpoint(tmp_path / "runs/api").trained_on) == 3
    assert "Models for new people" in (tmp_path / "runs/api/report.html").read_text()
    checkpoints = map(mijax.load_checkpoint, (tmp_path / "runs/api/checkpoints").iterdir())
    assert sorted(len(checkpoint.trained_on) for checkpoint in checkpoints) == [2, 2, 2, 3]


def test_a_users_own_model_trains_and_predicts(tmp_path):
    check = """
saved = mijax.load_checkpoint(f"runs/tiny/{results.checkpoint[0]}")
print(saved.predict(mijax.simulate(subjects=3).select(["sim01"]))[0, 0])
"""
    out, err = run_script(examples("api.md", "python")[1] + check, tmp_path)
    assert out, err
    assert table(tmp_path / "runs/tiny", "results").accuracy.mean() > 0.7
    assert float(out.split()[-1]) == pytest.approx(table(tmp_path / "runs/tiny").p_left[0], abs=1e-3)
    with pytest.raises(mijax.InputError, match="register_model"):
        mijax.load_checkpoint(next((tmp_path / "runs/tiny/checkpoints").iterdir()))
    assert command("inspect", tmp_path / "runs/tiny") == 0
    assert "waveforms at 200 Hz, band-passed to 4-40 Hz" in (tmp_path / "runs/tiny/report.html").read_text()


@pytest.mark.slow
def test_the_readmes_classifier_decodes_the_2b_copy(real_data, tmp_path):
    (tmp_path / "recordings").symlink_to(real_data / "bciiv2b-epochs")
    out, err = run_script(examples("../README.md", "python")[0], tmp_path)
    scores = list(map(float, out.strip("[] \n").split()))
    assert len(scores) == 4 and sum(scores) / 4 > 0.65, err


def test_the_methods_paragraph_names_the_version_and_the_commit(tmp_path, trials, monkeypatch):
    for module in ("manifest", "records"):
        monkeypatch.setattr(f"mijax.storage.{module}.versions", lambda: versions() | {"commit": "abc1234"})
    assert command("report", train(LDA, trials, tmp_path)) == 0
    assert f"used mijax {mijax.__version__} (commit abc1234)." in (tmp_path / "report.html").read_text()


def test_the_report_says_how_the_setting_was_chosen_and_what_holms_p_corrects_for(tmp_path, trials):
    study = mijax.Study(methods=["bandpower-lda"], segments=["0-2", "1-3"])
    assert command("report", train(study, trials, tmp_path)) == 0
    page = (tmp_path / "report.html").read_text()
    assert "own validation trials chose among 2," in page and "the 1 comparison of this table alone" in page


def test_every_study_command_and_file_in_the_manual_can_be_planned(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pages = [page for page in PAGES if page.name != "walk-through.md"]  # A test of its own runs that page.
    lines = [line for page in pages for line in re.findall(r"^mijax (study .*)", page.read_text(), re.MULTILINE)]
    write_recordings(capped(), tmp_path / "cap")
    for seed, name in enumerate(("ours", "theirs"), 1):
        write_recordings(mijax.simulate(3, 1, 30, seed=seed), tmp_path / name)
    start = mijax.Study(methods=["shallow"], segments=["1-2"], epochs=1, final_model=True)
    train(start, mijax.load("theirs"), tmp_path / "runs/theirs")
    of_the_data = r"--(test-)?data (?!cap/|ours/)\S+|--events( \S+=\S+)+|--test-sessions( \d+)+"
    commands = [re.sub(rf"{of_the_data}|--shard \S+|--out \S+", "", line) for line in lines]
    for number, text in enumerate(examples("studies.md", "toml")):
        (tmp_path / f"{number}.toml").write_text(text)
        commands.append(f"study {number}.toml")
    assert len(commands) >= 6
    for line in commands:
        assert (
            command(*shlex.split(line.replace("runs/reference", f"{ROOT}/runs/reference"), comments=True), "--dry-run")
            == 0
        ), line


def test_every_link_leads_somewhere():
    links = [(page, *link.split("#")) for page in PAGES for link in re.findall(r"\]\(([^):]+)\)", page.read_text())]
    assert len(links) > 20
    for page, name, *anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), (page, name)
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor[0] in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings], (page, anchor)


@pytest.mark.parametrize("path", sorted(ROOT.glob("runs/reference/*.toml")), ids=lambda path: path.stem)
def test_a_reference_study_can_be_planned_and_has_its_table(path):
    file = open_study(path)
    # The usual simulated sessions are too short to calibrate on, and fewer than those of the 2b copy.
    data = mijax.simulate(3, 4, 60) if file.study.calibration or file.study.sessions else None
    data = mijax.simulate(5, 1, 160) if file.study.train_trials else data
    data = capped() if file.study.prepare else data
    assert plan_study(file.study, data, file.reading).entries and path.with_suffix(".csv").is_file()
