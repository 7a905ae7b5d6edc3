"""Standard quadratic and linear programs, each on a `Polytope` and as a Lagrangian, beside Clarabel.

The files are other people's. `RFPJAX_DATA` names a folder that holds them in `qp/` and `lp/`.
"""

from __future__ import annotations

import os
import statistics
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse

import rfpjax as rfp
from benchmarks.games.standard import Standard, occupancy
from benchmarks.harness import Case, Record, Settings, peer, warm


def cases(settings: Settings) -> Iterator[Case]:
    yield Case(decision_process, {"states": settings.pick_sizes([20] if settings.quick else [200])[0]})
    if not settings.quick and (folder := os.environ.get("RFPJAX_DATA")):
        for kind in ("qp", "lp"):
            yield Case(programs, {"folder": str(Path(folder) / kind)})


def _clarabel(program: Standard) -> Record:
    import clarabel

    eye, sparse = np.eye(len(program.q)), scipy.sparse.csc_matrix
    rows = np.vstack([program.A_eq, program.A, -eye, eye])
    limits = np.r_[program.b_eq, program.b, -program.lower, program.upper]
    kept, ties, settings = np.isfinite(limits), len(program.b_eq), clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(ties), clarabel.NonnegativeConeT(int(kept.sum()) - ties)]
    arrays = sparse(np.triu(program.P)), program.q, sparse(rows[kept]), limits[kept]
    found, timing = warm(lambda: clarabel.DefaultSolver(*arrays, cones, settings).solve())
    return {"seconds": timing["seconds"], "value": found.obj_val + float(program.constant)}


def _ours(program: Standard, form: str) -> Record:
    try:
        region = program.polytope() if form == "Polytope" else None
    except ValueError as error:
        return {"status": "refused", "correct": bool(np.isnan(program.optimum)) and "empty" in str(error)}
    solution, timing = warm(lambda: program.as_lagrangian() if region is None else program.on(region), 1)
    is_right = program.is_right(solution) if solution.converged else solution.status <= rfp.Status.PRECISION_LIMIT
    is_right = solution.status == rfp.Status.UNBOUNDED if np.isnan(program.optimum) else is_right
    status = rfp.Status(int(solution.status)).name
    return {"status": status, "steps": int(solution.iterations), **timing, "correct": bool(is_right)}


def programs(folder: str) -> Iterator[Record]:
    for path in sorted(Path(folder).iterdir()):
        program = Standard.read(path)
        for form in ("Polytope", "Lagrangian"):
            yield {"name": path.stem, "contestant": form} | _ours(program, form)
        yield {"name": path.stem} | peer("Clarabel", lambda program=program: _clarabel(program))


def decision_process(states: int) -> Iterator[Record]:
    program = occupancy(states)
    theirs = peer("Clarabel", lambda: _clarabel(program))
    solution, timing = warm(lambda: program.on(program.polytope()))
    is_right = "value" not in theirs or program._replace(optimum=theirs["value"]).is_right(solution)
    yield {"contestant": "Polytope", **timing, "correct": bool(solution.converged and is_right)}
    yield theirs


def summary(lines: list[Record]) -> str:
    rows = []
    for line in (line for line in lines if line["case"] == "programs"):
        for name in ("Polytope", "Lagrangian", "Clarabel"):
            own = [record for record in line["records"] if record["contestant"] == name and "seconds" in record]
            converged, times = sum(r.get("status") == "CONVERGED" for r in own), [r["seconds"] for r in own] or [0]
            count = "" if name == "Clarabel" else f"{converged} of {len(own)} converged, "
            label = f"{Path(line['parameters']['folder']).name}, {name}"
            rows.append(f"{label}: {count}median {statistics.median(times):.2g} s, longest {max(times):.2g} s")
    return "\n".join(rows)
