"""The first thing to run on a GPU: one command of under eight minutes, which saves each finding as it goes.

    python tests/gpu/first_run.py --data COPY_OF_2B --out FOLDER [--peer-python PYTHON]

It writes FOLDER/findings.json, and exits with 1 if a check fails. The peer's PYTHON needs torch, braindecode and SciPy.
With --tiny it goes through the same steps on a simulated device, where its speeds mean nothing.
"""

import argparse
import contextlib
import dataclasses
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "peers"))

import compare
import numpy as np
import pandas as pd
import plain_models  # noqa: F401
import psutil

import mijax
from mijax.bench.suite import LOSS_TOLERANCES, PROBES, loss_error
from mijax.engine.blueprint import Layout
from mijax.engine.layouts import lowerings_of
from mijax.files import write_json
from mijax.machine import core_count
from mijax.planning.plan import make_plan
from mijax.reading.formats.npz import export
from mijax.running.hardware import find_hardware
from mijax.running.parent import execute
from mijax.running.pool import worker_pool
from mijax.running.processes import started
from mijax.settings.compute import Compute
from mijax.storage.checkpoint import versions
from mijax.storage.directory import RunDirectory

LIMIT_SECONDS = 465
PROBABILITY_TOLERANCE = 0.03  # Four steps magnify rounding: on a CPU, two lowerings of ResNet-18 differ by 0.007.
COMPACT_ON_2B = 0.718  # This is the CPU's score, from docs/results.md.
AIM = 15
KINDS = ("tfoc", "compact", "eegnet", "shallow", "eeg-tcnet", "atcnet", "conformer", "tcformer", "bandpower-cnn")
KINDS += ("tfoc-image", "stft-resnet18", "bandpower-lda", "plain-eegnet", "plain-vgg")


def losses_and_predictions(plan, layout):
    """In a process of the device at hand: the first losses of every lane, and what it then predicts."""
    from mijax.bench import probes
    from mijax.engine.lanes import Lanes
    from mijax.training.fit import fit

    job = plan.jobs[0]
    if job.blueprint.architecture.solve:
        return [[1.0]], next(fit(plan.trials, [job], layout)).probabilities[None]
    lanes = Lanes(dataclasses.replace(job.blueprint, epoch_steps=2 if layout.scanned else 1), layout)
    losses = probes.first_losses(lanes, *probes._examples(plan))
    rows = dict.fromkeys(lanes.held, job.split.test[:4])
    return losses, np.array(list(lanes.probabilities(lanes.feature_table, lanes.held, rows)().values()))


class FirstRun:
    def __init__(self, args, scratch):
        self.args, self.scratch, self.tiny = args, scratch, args.tiny
        self.hardware, self.noting = find_hardware(1, mesh=args.tiny), threading.RLock()
        self.trials = mijax.simulate(3, 1, 40, depth=0.9) if args.tiny else mijax.load(args.data)
        export(self.trials, scratch / "trials.npz")
        self.findings = {"hardware": str(self.hardware), "versions": versions()}

    def note(self, name, finding):
        with self.noting:
            self.findings[name] = finding
            write_json(self.args.out / "findings.json", self.findings)
            print(name, json.dumps(finding), flush=True)

    def attempt(self, name, find, *arguments):
        """A failure is a finding too, and the run goes on."""
        begun = time.monotonic()
        try:
            finding = find(*arguments)
        except Exception:
            finding = {"passed": False, "error": traceback.format_exc()[-3000:]}
        self.note(name, finding | {"seconds": round(time.monotonic() - begun, 1)})

    def against_the_cpu(self, method):
        """It holds three lanes in each lowering to one lane under the CPU's own convolutions."""
        settings = {"weights": "random", "protocol": "loso", "segments": ["0-2"], "batch_sizes": [4]}
        plan, found = make_plan(mijax.Study(methods=[method], **settings), mijax.simulate(3, 1, 20)), {}
        convs = lowerings_of(plan.jobs[0].blueprint.architecture.kernels)[
            : 1 if self.tiny or "-image" in method else None
        ]
        with started(PROBES, [{"JAX_PLATFORMS": "cpu"}, {}]) as (cpu, device):
            cpu.send(lambda _: losses_and_predictions(plan, Layout(conv="lax")))
            for conv in convs:
                layout = Layout(1, 3, conv, scanned=True)
                device.send(lambda probe, layout=layout: (probe.device_model(), *losses_and_predictions(plan, layout)))
                model, *found[conv] = device.receive()
            (losses,), predictions = cpu.receive()
        errors = {
            conv: [loss_error(x[0], losses), float(np.abs(x[1] - predictions).max())] for conv, x in found.items()
        }
        passed = all(loss < LOSS_TOLERANCES["f32"] and rest < PROBABILITY_TOLERANCE for loss, rest in errors.values())
        return {"passed": passed, "device": model, "errors_of_loss_and_probability": errors}

    def spawn(self, name, flags):
        command = [sys.executable, "-m", "mijax", "study", "--data", self.scratch / "trials.npz", "--devices", "1"]
        command += ["--out", self.scratch / name, *flags.split(), *(["--mesh"] if self.tiny else [])]
        return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)

    def study(self, name, flags):
        """What the command said, its mean accuracy, and where its time went."""
        said = (process := self.spawn(name, flags)).communicate()[1]
        assert process.returncode == 0, said
        timing = json.loads((self.scratch / name / "timing.json").read_text())
        return said, pd.read_csv(self.scratch / name / "results.csv").accuracy.mean(), timing

    def resuming(self):
        """Two runs on a GPU may round differently, so the scores must only be close."""
        flags = "--methods compact --segments 0-2 --epochs " + ("400" if self.tiny else "300")
        process, directory = self.spawn("resumed", flags), RunDirectory(self.scratch / "resumed")
        while process.poll() is None and not any(directory.running().values()):
            time.sleep(0.01)
        process.send_signal(signal.SIGTERM)
        process.communicate()
        (said, resumed, _), (_, unbroken, _) = (self.study(name, flags) for name in ("resumed", "unbroken"))
        first, second = (
            pd.read_csv(self.scratch / name / "predictions.csv").p_left for name in ("resumed", "unbroken")
        )
        passed = process.returncode == 130 and "Resuming" in said and abs(resumed - unbroken) < 0.02
        return {"passed": bool(passed), "largest_difference_of_probabilities": float((first - second).abs().max())}

    def nine_folds(self):
        _, accuracy, timing = self.study("compact", "--methods compact --segments " + ("0-2" if self.tiny else "0-4"))
        passed = accuracy > 0.7 if self.tiny else abs(accuracy - COMPACT_ON_2B) < 0.015
        return {"passed": bool(passed), "accuracy": accuracy, "timing": timing}

    def part_of_the_grid(self):
        flags = "--segments 0-4 0-2 1-3 --windows 64 256 --overlaps 0.5 --epochs 10"
        _, accuracy, timing = self.study("grid", "--segments 1-2 --windows 128 --epochs 6" if self.tiny else flags)
        return {"passed": bool(accuracy > 0.6), "accuracy": accuracy, "timing": timing}

    def speed(self, method):
        """Trials/s with validation, of many jobs in mijax and of one job in each of PyTorch's processes."""
        seeds, epochs = (1, 2) if self.tiny else (4, 4)
        study = mijax.Study(methods=[method], seeds=range(seeds), epochs=epochs, patience=epochs)
        plan, seen = make_plan(study, self.trials), []
        with worker_pool(Compute(devices=1, mesh=self.tiny)) as pool:
            execute(plan, self.scratch / f"speed-{method}", pool, seen.append, "first_run.py")
        ours = seen[0].trials / seen[0].usage["seconds"]
        self.note(f"speed of {method}", {"passed": True, "mijax": ours})
        short = make_plan(dataclasses.replace(study, epochs=2), self.trials)
        peers = self.in_pytorch(compare.write_job(short, short.jobs[0], self.scratch / "job.npz"))
        ratios = {"times_one_process": ours / peers[1], "times_the_best": ours / max(peers.values())}
        return {"passed": True, "mijax": ours, "pytorch_by_processes": peers, **ratios, "aim": AIM}

    def in_pytorch(self, job_file):
        """All processes start at once, and ever more of them then train together, for as long as that helps."""
        speeds, device = {}, "cpu" if self.tiny else "cuda"
        counts = [count for count in (1, 2, 4, 8) if count <= core_count()]
        with contextlib.ExitStack() as stack:
            arguments = self.args.peer_python, "train_torch.py", [job_file], None, "--device", device
            peers = [stack.enter_context(compare.start_peer(*arguments)) for _ in range(counts[-1])]
            assert all(peer.stdout.readline().strip() == "ready" for peer in peers), "PyTorch did not start."
            for count in counts:
                for peer in peers[:count]:
                    print(file=peer.stdin, flush=True)
                speeds[count] = sum(float(peer.stdout.readline()) for peer in peers[:count])
                if speeds[count] < 1.05 * speeds.get(count // 2, 0):
                    break
        return speeds

    def run(self):
        kinds = self.args.kinds or (("tfoc", "bandpower-lda") if self.tiny else KINDS)
        checks = [("resuming", self.resuming), *((f"{x} against the CPU", self.against_the_cpu, x) for x in kinds)]
        with ThreadPoolExecutor(max(core_count() // 2, 1)) as threads:  # These mostly compile, and time nothing.
            list(threads.map(lambda check: self.attempt(*check), checks))
        self.attempt("nine folds of compact", self.nine_folds)
        self.attempt("part of the grid", self.part_of_the_grid)
        for method in ("tfoc",) if self.tiny else ("tfoc", "shallow", "atcnet"):
            self.attempt(f"speed of {method}", self.speed, method)
        return all(
            finding["passed"] for finding in self.findings.values() if isinstance(finding, dict) and "passed" in finding
        )

    def give_up(self, *_):
        """Ends this process and those that it started."""
        self.note("out of time", {"passed": False, "seconds": LIMIT_SECONDS})
        for child in psutil.Process().children():
            child.kill()
        os._exit(1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", help="the copy of 2b, or an export of it")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, help="hold only these to the CPU")
    parser.add_argument("--tiny", action="store_true")
    args = parser.parse_args()
    if not args.tiny and (not args.data or find_hardware(1).on_cpu):
        parser.error("this needs --data and a GPU that JAX finds, or else --tiny")
    args.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        run = FirstRun(args, Path(scratch))
        signal.signal(signal.SIGALRM, run.give_up)
        signal.alarm(LIMIT_SECONDS)
        sys.exit(0 if run.run() else 1)


if __name__ == "__main__":
    main()
