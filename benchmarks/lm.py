"""``fit_restarts`` against ``torch-levenberg-marquardt``, on the published network.

The work is 19-19-5-1 in float32 on 70 PhysioNet trials of 250 samples, in restarts of 50 steps.

The peer is tuned first, on the same trials. It gets the fastest of two ways to write the network
and three solvers. It starts from our first weights, which suit it better than torch's, and it gets
whitened inputs, as our steps have, at no charge. Of six damping schedules and three scales of its
inputs, it gets the pair with the most accepted steps a second for the ratios of steps, and the
pair with the lowest error for the ratio of times.

On one core, our time is the whole ``fit_restarts`` call and the peer's is its steps alone. The
ratio of times is to the lowest median error that both reach within 50 steps. On all cores, each
side is a whole process with its imports: ours with threads, the peer's forked once for each core.

The share of the matrix-multiply rate counts the multiplications and additions that an accepted
step needs, without the logistics and without rejected attempts, against the best float32 product
of torch and NumPy on one core.
"""

import itertools
import math
import multiprocessing
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from benchmarks.harness import Result, UnavailableError, best_times, threads_environment
from bistable_dl.models.rms import RMSMLP
from bistable_dl.optim import fit_restarts
from bistable_dl.optim.flat import assign
from bistable_dl.optim.restarts.coordinates import Moments

PEER = "torch-levenberg-marquardt"
RESTARTS, MANY_RESTARTS, STEPS = 10, 200, 50
SCHEDULES: list[dict[str, Any]] = [
    {},
    {"dec_factor": 1 / 3, "inc_factor": 2.0},
    {"dec_factor": 0.5, "inc_factor": 4.0},
    {"dec_factor": 0.8, "inc_factor": 4.0},
    {"dec_factor": 0.9, "inc_factor": 10.0},
    {"dec_factor": 0.5, "inc_factor": 4.0, "damping_mode": "adaptive"},
]


class ChannelsFirst(RMSMLP):
    """The same function without a transposition, which autograd differentiates faster."""

    def forward(self, x: Tensor) -> Tensor:
        layer: Any
        for layer in self.layers:
            x = torch.baddbmm(layer.bias[:, None], layer.weight.expand(len(x), -1, -1), x).sigmoid()
        return x.square().mean((1, 2)).sqrt()


class Outcome(NamedTuple):
    """``times`` and ``errors`` are ``(restarts, steps)``: seconds so far, and the error reached."""

    times: Tensor
    errors: Tensor
    accepted: int

    @property
    def rate(self) -> float:
        return self.accepted / float(self.times[:, -1].sum())

    @property
    def medians(self) -> Tensor:
        return self.errors.quantile(0.5, dim=0)


@dataclass(frozen=True)
class Peer:
    """The peer with one choice of settings. ``scale`` is the deviation of its whitened inputs."""

    x: Tensor
    targets: Tensor
    starts: Tensor
    schedule: int = 0
    scale: float = 1.0
    channels_first: bool = False
    solver: str = "cholesky"

    def fit(self, restarts: range, steps: int = STEPS) -> Outcome:
        try:
            import torch_levenberg_marquardt as peer
        except ImportError as error:
            raise UnavailableError('the peer is absent; pip install ".[bench]"') from error
        moments = Moments.of(self.x)
        mean, whitening = map(self.x.new_tensor, (moments.mean, self.scale * moments.power(-0.5)))
        x, rows = whitening @ (self.x - mean[:, None]), []
        for restart in restarts:
            network: Any = (ChannelsFirst if self.channels_first else RMSMLP)(19)
            assign(list(network.parameters()), self.starts[restart])
            with torch.no_grad():  # the same function of the signals as our start
                network.layers[0].bias += network.layers[0].weight @ mean
                network.layers[0].weight.copy_(network.layers[0].weight @ whitening.inverse())
            damping = peer.damping.StandardDampingStrategy(**SCHEDULES[self.schedule])
            trainer: Any = peer.training.LevenbergMarquardtModule(network, damping_strategy=damping)
            trainer.solve_method, start = self.solver, perf_counter()
            for _ in range(steps):
                loss = float(trainer.training_step(x, self.targets)[1])
                rows.append((perf_counter() - start, math.sqrt(loss)))
        times, errors = torch.tensor(rows).reshape(len(restarts), steps, 2).unbind(2)
        return Outcome(times, errors, sum(len(row.unique()) for row in errors))


def _tuned(plain: Peer) -> tuple[Peer, Peer]:
    """Return the peer with the most steps a second, and the one with the lowest error."""
    forms = itertools.product((False, True), ("qr", "cholesky", "solve"))
    peers = [replace(plain, channels_first=first, solver=solver) for first, solver in forms]
    base = max(peers, key=lambda peer: max(peer.fit(range(1), 8).rate for _ in range(3)))
    choices = itertools.product(range(len(SCHEDULES)), (0.3, 1.0, 3.0))
    peers = [replace(base, schedule=schedule, scale=scale) for schedule, scale in choices]
    trials = [(peer.fit(range(3)), peer) for peer in peers]
    quick = max(trials, key=lambda pair: pair[0].rate)[1]
    return quick, min(trials, key=lambda pair: float(pair[0].medians[-1]))[1]


def _one_core(quick: Peer, thorough: Peer) -> list[Result]:
    def ours(steps: int = STEPS) -> Any:
        return fit_restarts(RMSMLP(19), quick.x, quick.targets, RESTARTS, steps)

    fit, good = ours(), thorough.fit(range(RESTARTS))
    medians = fit.curves.quantile(0.5, dim=0)
    error = float(max(medians[-1], good.medians[-1]))
    needed, theirs = (int((curve <= error).nonzero()[0]) for curve in (medians, good.medians))
    seconds = float(good.times[:, theirs].sum())
    whole, short = best_times(ours, lambda: ours(needed), repeats=3)
    fast = max((quick.fit(range(RESTARTS)) for _ in range(3)), key=lambda outcome: outcome.rate)
    rate = int(fit.n_iter.sum()) / whole
    return [
        Result(
            "Levenberg-Marquardt, accepted steps a second, 1 core",
            PEER,
            rate / fast.rate,
            floor=6,
            goal=20,
            detail=f"{rate:.0f} and {fast.rate:.0f}; median errors {medians[-1]:.3f} and "
            f"{fast.medians[-1]:.3f}",
        ),
        Result(
            "Levenberg-Marquardt, time to the same median error, 1 core",
            f"{PEER} on whitened inputs",
            seconds / short,
            floor=8,
            detail=f"{error:.3f} after {needed} steps in {1e3 * short / RESTARTS:.0f} ms, "
            f"and after {theirs + 1} in {1e3 * seconds / RESTARTS:.0f} ms, for each restart",
        ),
        _share(quick.x, rate),
    ]


def _all_cores(quick: Peer, cores: int) -> Result:
    seconds, steps = [], []
    with tempfile.TemporaryDirectory() as scratch:
        torch.save(vars(quick), file := Path(scratch, "peer.pt"))
        for side, threads in (("ours", cores), ("peer", 1)):
            command = [sys.executable, "-m", "benchmarks.lm", side, str(file), str(cores)]
            start = perf_counter()
            steps.append(int(subprocess.check_output(command, env=threads_environment(threads))))
            seconds.append(perf_counter() - start)
    return Result(
        f"accepted steps a second in {MANY_RESTARTS} restarts, {cores} cores, with start-up",
        f"{PEER}, a process for each core",
        steps[0] / seconds[0] / (steps[1] / seconds[1]),
        floor=6,
        detail=f"{steps[0]} steps in {seconds[0]:.1f} s, and {steps[1]} in {seconds[1]:.0f} s",
    )


def _accepted(peer: Peer, restarts: range) -> int:
    return peer.fit(restarts).accepted


def _whole_process(side: str, peer: Peer, cores: int) -> int:
    if side == "ours":
        fit = fit_restarts(RMSMLP(19), peer.x, peer.targets, MANY_RESTARTS, STEPS)
        return int(fit.n_iter.sum())
    with multiprocessing.get_context("fork").Pool(cores) as pool:
        shares = [(peer, range(first, MANY_RESTARTS, cores)) for first in range(cores)]
        return sum(pool.starmap(_accepted, shares))


def _share(x: Tensor, steps_a_second: float) -> Result:
    sizes, (trials, _, times) = RMSMLP(19).sizes, x.shape
    weights = [inputs * units for inputs, units in itertools.pairwise(sizes)]
    parameters = sum(weights) + sum(sizes[1:])
    # Forward, backward and the slopes for each sample; then half of J J', and its Cholesky factor.
    flops = 2 * (sum(weights) + sum(weights[1:]) + parameters) * trials * times
    flops += trials**2 * parameters + trials**3 // 3
    a, b = torch.randn(2, 1024, 1024)
    with threadpool_limits(1):
        seconds = best_times(lambda: a @ b, lambda: a.numpy() @ b.numpy(), repeats=10)
    ours, peak = flops * steps_a_second, 2 * 1024**3 / min(seconds)
    return Result(
        "Levenberg-Marquardt step's share of the matrix-multiply rate, 1 core",
        "",
        100 * ours / peak,
        unit="%",
        detail=f"{ours / 1e9:.0f} of {peak / 1e9:.0f} GFLOP/s; {flops / 1e6:.0f} MFLOP a step",
    )


def run() -> list[Result]:
    from benchmarks.lm_data import physionet, seventy  # which the timed processes do without

    cores = torch.get_num_threads()
    torch.set_num_threads(1)
    x, targets = seventy(physionet([1, 2]))
    starts = fit_restarts(RMSMLP(19), x, targets, MANY_RESTARTS, 0).weights
    quick, thorough = _tuned(Peer(x, targets, starts))
    return [*_one_core(quick, thorough), _all_cores(quick, cores)]


if __name__ == "__main__":
    print(_whole_process(sys.argv[1], Peer(**torch.load(sys.argv[2])), int(sys.argv[3])))
