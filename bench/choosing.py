"""`lam="auto"` beside the best λ, over pictures, real scans, priors and kinds of noise."""

import itertools
import time
import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from bench.common import PICTURES, table
from bench.real_trials import SCANS, scanned
from bench.trials import COUNTS, KINDS, LARGE, LARGE_SIDE, PATTERNS, drawn, simulated

RISE = 0.3  # dB above the least error, at which the search for it turns back
MOST_STEPS = 8  # of that search, each way


class Outcome(NamedTuple):
    loss: float  # dB
    cost: float  # the time over one solve's
    warned: bool


def decibels(error):
    return 20 * np.log10(error)


def timed(solve, lam):
    started = time.process_time()
    return solve(lam), time.process_time() - started


def judged(trial):
    """The best λ is sought in steps of √2, both ways from the chosen one."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        chosen, seconds = timed(trial.solve, "auto")
    one = timed(trial.solve, chosen.lam)[1]
    least = own = decibels(trial.error(chosen.x))
    for direction in (-1, 1):
        for k in range(1, MOST_STEPS + 1):
            error = decibels(trial.error(trial.solve(chosen.lam * 2 ** (direction * k / 2)).x))
            least = min(least, error)
            if error > least + RISE:
                break
    return Outcome(own - least, seconds / one, any("lam='auto'" in str(w.message) for w in said))


def summary(named_trials):
    """A row for each name, and one for all."""
    found = defaultdict(list)
    for name, trial in named_trials:
        found[name].append(judged(trial))
    found["all"] = [outcome for each in list(found.values()) for outcome in each]
    rows = []
    for name, outcomes in found.items():
        losses, costs, warned = np.transpose(outcomes)
        silent = losses[warned == 0].max(initial=0)
        shares = f"{np.mean(losses <= 1):.0%}", f"{losses.max():.1f}", int(warned.sum())
        rows.append((name, len(losses), *shares, f"{silent:.1f}", f"{np.median(costs):.1f}×"))
    header = "trials", "within 1 dB", "worst, dB", "warned", "worst unwarned, dB", "time, median"
    table(("", *header), rows)


def _pictures(setting):
    return [setting.path(f"{name}.png") for name in PICTURES]


def _each(cases, name=lambda case: case[1], **options):
    return ((name(case), simulated(*case, **options)) for case in cases)


def _scans(setting, names, prior):
    for name in names:
        for how in itertools.product(*SCANS[name][1:]):
            yield name, scanned(setting, name, prior, *how, setting.seed)


def auto(setting):
    """lam="auto" on 128² pictures, under TV and a wavelet basis: its loss to the best λ."""
    pictures, seed = _pictures(setting), setting.seed
    cases = [*drawn(pictures, KINDS, ("tv", "wavelet basis"), seed)]
    summary(_each([*cases, *drawn(pictures, COUNTS, ("tv",), seed)]))


def smaller_copy(setting):
    """The same under TV where λ is chosen on a smaller copy: real scans, and 192² pictures."""
    names = "brain, 8 coils", "tooth", "disc", "rods"
    cases = drawn(_pictures(setting), LARGE, ("tv",), setting.seed)
    summary(itertools.chain(_scans(setting, names, "tv"), _each(cases, side=LARGE_SIDE)))


def other_priors(setting):
    """The same under the other priors, and for a real brain of one coil."""
    kinds, names = ("white", "blur", "Fourier lines"), ("hessian", "wavelets", "adaptive")
    cases = drawn(_pictures(setting), kinds, names, setting.seed)
    summary(
        itertools.chain(
            _each(cases, name=lambda case: case[2]),
            (("low rank", trial) for _, trial in _scans(setting, ["series"], "low rank")),
            _scans(setting, ["brain, one coil"], "tv"),
        )
    )


def patterns(setting):
    """The same for denoising textures and patterns under TV."""
    summary(_each(drawn(PATTERNS * 4, ["pattern"], ["tv"], setting.seed), lambda case: case[0]))
