"""The report as a reader's browser shows it."""

import shutil

import numpy as np
import pytest
from made_up_runs import TRIALS, make_run, people
from studies import command

import mijax
from mijax.analysis.controls.running import run_controls
from mijax.analysis.controls.stored import write_controls
from mijax.planning.plan import make_plan
from mijax.trials.trials import Source

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@pytest.mark.skipif(BROWSER is None, reason="no Chromium is installed")
def test_it_needs_no_network_raises_no_error_and_fits_a_phone(tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    subjects = np.repeat([f"a_subject_with_a_long_name_{number}" for number in range(6)], TRIALS)
    trials = people(6, subjects=subjects, sessions=np.arange(6 * TRIALS) % 2, source=Source("unbroken" * 30))
    study = mijax.Study(methods=["tfoc", "bandpower-lda"], segments=["0-4", "0-1"], windows=[64, 128])
    make_run(tmp_path, study, trials, lambda job: (60 + int(job.key[0], 16), 0.6))
    plan = make_plan(study, trials)
    write_controls(tmp_path, plan.key, run_controls(plan))
    assert command("report", tmp_path) == 0

    address, complaints, requests = (tmp_path / "report.html").as_uri(), [], []
    with playwright.sync_playwright() as driver, driver.chromium.launch(executable_path=BROWSER) as browser:
        page = browser.new_context(offline=True).new_page()
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        assert not complaints and [url for url in requests if not url.startswith("data:")] == [address]
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) >= 5 and all(widths)
        for width in (320, 390, 1280):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
