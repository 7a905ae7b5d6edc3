"""The solver as a layer: its first step and its warm one, beside a released commit and its peers, and its gradients."""

from __future__ import annotations

import compileall
import importlib.util
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.games import layers
from benchmarks.harness import Case, Record, Settings

ROOT, RELEASED = Path(__file__).parents[2], "a46ae00"
TURNS = 3
PROGRAMS = ("layer", "polytope", "adversary", "ball", "entropy", "lasso", "reweighting", "smooth", "readme")


def cases(settings: Settings) -> Iterator[Case]:
    for program in [] if settings.quick else PROGRAMS:
        yield Case(first_calls, {"program": program})
    for kind in layers.KINDS[:1] if settings.quick else layers.KINDS:
        yield Case(gradients, {"kind": kind, "seeds": settings.pick_seeds(125)})


def _run(source: Path, *arguments: str) -> Record:
    settings = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, str(ROOT / "benchmarks" / "first_call.py"), *arguments]
    return json.loads(subprocess.check_output(command, env=settings | {"PYTHONPATH": str(source)}))


def first_calls(program: str) -> Iterator[Record]:
    """Medians of runs in turns. Each version has its bytecode, as an installed package does."""
    with tempfile.TemporaryDirectory() as folder:
        runs: dict[str, tuple[Any, ...]] = {}
        archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASED, "rfpjax"], capture_output=True)
        if archive.returncode:
            yield {"contestant": RELEASED, "skipped": "the commit is not in this checkout"}
        else:
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(folder, filter="data")
            runs[RELEASED] = Path(folder), program
        for source in (folder, ROOT / "rfpjax"):
            compileall.compile_dir(source, quiet=1)
        runs["rfpjax"] = ROOT, program
        if program in ("layer", "polytope"):
            for name in ("qpax", "moreau"):
                if importlib.util.find_spec(name):
                    runs[name] = ROOT, program, name
                else:
                    yield {"contestant": name, "skipped": f"{name} is not installed"}
        turns = [{name: _run(*arguments) for name, arguments in runs.items()} for _ in range(TURNS)]
    for name, fields in turns[0].items():
        yield {"contestant": name} | {key: statistics.median(turn[name][key] for turn in turns) for key in fields}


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
        "correct": right >= 0.97 * seeds,
    }
