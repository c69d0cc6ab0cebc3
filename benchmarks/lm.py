"""``fit_restarts`` against ``torch-levenberg-marquardt``, on the published network.

The work is 19-19-5-1 in float32 on 70 PhysioNet trials of 250 samples: ten restarts of 50 steps.
Our time is the whole ``fit_restarts`` call with its defaults, once the kernel is compiled. The
peer's is its steps alone.

The peer is tuned first, on the same trials. It gets the fastest of two ways to write the network,
three solvers and, on all cores, either thread count. It starts from our first weights, which suit
it better than torch's. Of six damping schedules, it gets the one with the most accepted steps a
second for the first ratio, and the one with the lowest error for the second.

The second ratio is the peer's time for 50 steps over ours for the fewest steps that give a median
error no higher. Both ratios are taken on one core and on all. The peer has no parallel restarts,
so the one-core figures are the ones that hold against one peer process for each core.

The share of the matrix-multiply rate counts the multiplications and additions that an accepted
step needs, without the logistics and without rejected attempts, against the best float32 product
of torch and NumPy on one core.
"""

import itertools
import math
import statistics
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, NamedTuple

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from benchmarks.harness import Result, UnavailableError, best_times
from benchmarks.lm_data import physionet, seventy
from bistable_dl.models.rms import RMSMLP
from bistable_dl.optim import RestartFit, fit_restarts

PEER = "torch-levenberg-marquardt"
RESTARTS, STEPS = 10, 50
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
    seconds: float
    steps: int
    error: float

    @property
    def rate(self) -> float:
        return self.steps / self.seconds


@dataclass(frozen=True)
class Peer:
    """The peer with one choice of settings."""

    x: Tensor
    targets: Tensor
    starts: RestartFit
    schedule: dict[str, Any]
    network: type[RMSMLP] = RMSMLP
    solver: str = "cholesky"
    threads: int = 1

    def fit(self, restarts: int, steps: int) -> Outcome:
        try:
            import torch_levenberg_marquardt as peer
        except ImportError as error:
            raise UnavailableError('the peer is absent; pip install ".[bench]"') from error
        torch.set_num_threads(self.threads)
        seconds, accepted, errors = 0.0, 0, []
        for restart in range(restarts):
            trainer: Any = peer.training.LevenbergMarquardtModule(
                self.starts.load(self.network(19), restart),
                damping_strategy=peer.damping.StandardDampingStrategy(**self.schedule),
            )
            trainer.solve_method = self.solver
            losses, start = [], perf_counter()
            for _ in range(steps):
                losses.append(float(trainer.training_step(self.x, self.targets)[1]))
            seconds += perf_counter() - start
            accepted += len(set(losses))
            errors.append(math.sqrt(losses[-1]))
        return Outcome(seconds, accepted, statistics.median(errors))


def _fastest(peers: list[Peer]) -> Peer:
    rates = [[peer.fit(1, 8).rate for peer in peers] for _ in range(3)]
    return max(zip(map(max, *rates), peers, strict=True), key=lambda pair: pair[0])[1]


def _compare(quick: Peer, thorough: Peer, threads: int) -> tuple[list[Result], float]:
    """Return both ratios, and our accepted steps a second."""

    def ours(steps: int) -> RestartFit:
        torch.set_num_threads(threads)
        return fit_restarts(RMSMLP(19), quick.x, quick.targets, RESTARTS, steps)

    fit = ours(STEPS)
    medians = fit.curves.quantile(0.5, dim=0)
    fast, good = quick.fit(RESTARTS, STEPS), thorough.fit(RESTARTS, STEPS)
    if not medians[-1] <= min(fast.error, good.error):
        raise AssertionError(f"Our median error {medians[-1]:.3f} is above the peer's.")
    needed = int((medians <= good.error).nonzero()[0])
    whole, short = best_times(lambda: ours(STEPS), lambda: ours(needed), repeats=3)
    rate, cores = int(fit.n_iter.sum()) / whole, f"{threads} core{'s' * (threads > 1)}"
    rows = [
        Result(
            f"Levenberg-Marquardt, accepted steps a second, {cores}",
            PEER,
            rate / fast.rate,
            floor=6,
            goal=20,
            detail=f"{rate:.0f} and {fast.rate:.0f}; median errors {medians[-1]:.3f} and "
            f"{fast.error:.3f}; peer on {quick.threads} thread(s)",
        ),
        Result(
            f"Levenberg-Marquardt, time to the peer's median error, {cores}",
            PEER,
            good.seconds / short,
            floor=8,
            goal=40,
            detail=f"{good.error:.3f} after {needed} steps in {1e3 * short / RESTARTS:.1f} ms a "
            f"restart, and after {STEPS} in {1e3 * good.seconds / RESTARTS:.0f} ms",
        ),
    ]
    return rows, rate


def _share(x: Tensor, steps_a_second: float) -> Result:
    sizes, (trials, _, times) = RMSMLP(19).sizes, x.shape
    weights = [inputs * units for inputs, units in itertools.pairwise(sizes)]
    parameters = sum(weights) + sum(sizes[1:])
    # Forward, backward and the slopes for each sample; then half of J J', and its Cholesky factor.
    flops = 2 * (sum(weights) + sum(weights[1:]) + parameters) * trials * times
    flops += trials**2 * parameters + trials**3 // 3
    torch.set_num_threads(1)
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
    cores = torch.get_num_threads()
    x, targets = seventy(physionet([1, 2]))
    plain = Peer(x, targets, fit_restarts(RMSMLP(19), x, targets, RESTARTS, 0), {})
    forms = itertools.product((RMSMLP, ChannelsFirst), ("qr", "cholesky", "solve"))
    base = _fastest([replace(plain, network=network, solver=solver) for network, solver in forms])
    peers = [replace(base, schedule=schedule) for schedule in SCHEDULES]
    trials = [(peer.fit(3, STEPS), peer) for peer in peers]
    quick = max(trials, key=lambda pair: pair[0].rate)[1]
    thorough = min(trials, key=lambda pair: pair[0].error)[1]

    results, rate = _compare(quick, thorough, 1)
    results.append(_share(x, rate))
    if cores > 1:
        threads = _fastest([quick, replace(quick, threads=cores)]).threads
        both = replace(quick, threads=threads), replace(thorough, threads=threads)
        results += _compare(*both, cores)[0]
    torch.set_num_threads(cores)
    return results
