"""Random calls against Clarabel. `pytest tests/differential --solves 5000` is the long run."""

from collections import Counter

import pytest

from gpucs.driver import Run
from tests.differential import slabs
from tests.differential.cases import draw
from tests.differential.judge import verdict


@pytest.mark.parametrize("any_prior", [False, True], ids=["named calls", "solve"])
def test_no_result_is_false_and_few_end_short(request, any_prior):
    first, solves = (request.config.getoption(name) for name in ("first_seed", "solves"))
    solves = -(-solves // 5) if any_prior else solves  # each takes Clarabel longer
    seen, short, at_defaults = Counter(), [], 0
    for seed in range(first, first + solves):
        try:
            kind, _ = verdict(case := draw(seed, any_prior))
        except Exception as error:
            error.add_note(f"Repeat it with --first-seed {seed} --solves 1.")
            raise
        seen[kind] += 1
        at_defaults += case.at_defaults
        short += [seed] * (kind == "short")
    print(dict(seen), f"at the defaults: {at_defaults}; short: {short}")
    assert len(short) <= 0.002 * solves, short
    assert seen["unjudged"] + seen["refused"] <= 0.1 * solves + 1


def test_no_result_in_slabs_is_false(request):
    """One solve in ten."""
    first, solves = (request.config.getoption(name) for name in ("first_seed", "solves"))
    seeds = {}
    for seed in range(first, first + -(-solves // 10)):
        case, cut = slabs.draw(seed)
        try:
            with cut:
                kind, result = verdict(case)
        except Exception as error:
            error.add_note(f"Repeat it with --first-seed {seed} --solves 1.")
            raise
        assert "slabs" in result.method
        seeds.setdefault(kind, []).append(seed)
    print({kind: len(each) for kind, each in seeds.items()})
    assert len(seeds.get("short", [])) <= 0.0002 * solves, seeds["short"]


@pytest.mark.parametrize(
    "seed", [324, 338, 1475, 1503, 3277, 3466, 3914, 11285, 31484, 40397, 53902, 60829, 71303]
)
def test_hard_cases(seed):
    assert verdict(draw(seed))[0] != "short"


def test_choosing_lam_ends_once_the_prior_is_zero(monkeypatch):
    """Here that x is not flat, and no solve converges."""
    solves, finish = [], Run.finish
    monkeypatch.setattr(Run, "finish", lambda run, at: solves.append(run) or finish(run, at))
    verdict(draw(43690))
    assert len(solves) <= 5 and all(run.progress.iterations <= 150 for run in solves)
