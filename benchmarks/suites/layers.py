"""The solver as a layer: its first step and its warm one, beside a released commit and its peers, and its gradients."""

from __future__ import annotations

import importlib.util
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.games import layers
from benchmarks.harness import Case, Record, Settings

ROOT, RELEASED = Path(__file__).parents[2], "7e90baa"


def cases(settings: Settings) -> Iterator[Case]:
    for program in [] if settings.quick else ["layer", "reweighting", "smooth", "readme"]:
        yield Case(first_calls, {"program": program})
    for kind in layers.KINDS[:1] if settings.quick else layers.KINDS:
        yield Case(gradients, {"kind": kind, "seeds": settings.pick_seeds(125)})


def _run(source: Path, *arguments: str) -> Record:
    settings = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, str(ROOT / "benchmarks" / "first_call.py"), *arguments]
    return json.loads(subprocess.check_output(command, env=settings | {"PYTHONPATH": str(source)}))


def first_calls(program: str) -> Iterator[Record]:
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASED, "rfpjax"], capture_output=True)
    if archive.returncode:
        yield {"contestant": RELEASED, "skipped": "the commit is not in this checkout"}
    else:
        with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
            yield {"contestant": RELEASED} | _run(Path(folder), program)
    yield {"contestant": "rfpjax"} | _run(ROOT, program)
    if program == "layer":
        yield {"contestant": "FirstOrder"} | _run(ROOT, program, "FirstOrder")
        for name in ("qpax", "moreau"):
            is_installed = importlib.util.find_spec(name) is not None
            yield {"contestant": name} | (_run(ROOT, name) if is_installed else {"skipped": f"{name} is not installed"})


def gradients(kind: str, seeds: int) -> Iterator[Record]:
    gradient, right, converged = layers.gradients(kind), 0, 0
    for seed in range(seeds):
        layer = layers.Layer.draw(kind, seed)
        found, solution = gradient(layer)
        right, converged = right + layers.is_near(found, layer.true_gradient()), converged + bool(solution.converged)
    yield {
        "method": solution.method,
        "layers": seeds,
        "converged": converged,
        "right": right,
        "correct": right >= 0.95 * seeds,
    }
