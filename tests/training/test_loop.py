"""`fit_network`: what it computes, and how it behaves in the process and on a cluster."""

import errno
import gc
import os
import signal
import weakref

import pytest
import torch
from torch import nn

from bistable_dl import InputError
from bistable_dl.training import LM, SCG, AdamW, FitContext, TrainerSettings, fit_network
from bistable_dl.training.lightning.batches import Batches
from bistable_dl.training.lightning.ranks import close_ranks

EVERY_EPOCH = TrainerSettings(checkpoint_seconds=0)


def examples(n=48, seed=0):
    x = torch.randn(n, 5, generator=torch.Generator().manual_seed(seed))
    return x, (x[:, 0] * x[:, 1] > 0).long()


def noisy():
    return nn.Sequential(
        nn.Linear(5, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Dropout(0.2), nn.Linear(16, 2)
    )


def smooth():
    return nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 2))


def assert_same_weights(a, b, tolerance=0):
    torch.testing.assert_close(a.state_dict(), b.state_dict(), atol=tolerance, rtol=0)


def stop_at(step, error=KeyboardInterrupt):
    def progress(done, total):
        if done == step:
            raise error

    return progress


def test_adamw_takes_the_steps_of_a_plain_torch_loop():
    x, y = examples()
    fit = fit_network(smooth, x, y, AdamW(epochs=4, batch_size=16, lr=0.05, weight_decay=0.1))

    torch.manual_seed(0)
    network, batches = smooth(), Batches(x, y, 16, shuffle=True)
    optimizer = torch.optim.AdamW(network.parameters(), lr=0.05, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 12)
    for row in fit.history:
        total = 0
        for inputs, targets in batches:
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(network(inputs), targets)
            loss.backward()
            optimizer.step()
            schedule.step()
            total += loss.item()
        assert row["train_loss"] == pytest.approx(total / 3, abs=1e-5)
    assert [row["step"] for row in fit.history] == [1, 2, 3, 4]
    assert_same_weights(fit.network, network, 1e-5)


@pytest.mark.parametrize("optimizer", [LM(max_iter=20), SCG(max_iter=100, goal=0)])
def test_full_batch_optimizers_solve_linear_least_squares(optimizer):
    x, _ = examples()
    targets = examples(seed=1)[0][:, :2]
    fit = fit_network(lambda: nn.Linear(5, 2, bias=False), x, targets, optimizer)
    solution = torch.linalg.lstsq(x, targets).solution
    torch.testing.assert_close(fit.network.weight.detach().T, solution, atol=1e-3, rtol=0)
    error = (x @ solution - targets).square().mean().item()
    assert fit.history[-1]["train_loss"] == pytest.approx(error, rel=1e-4)


@pytest.mark.parametrize(
    "optimizer", [AdamW(epochs=200, lr=0.05, patience=4), SCG(patience=4)], ids=["adamw", "scg"]
)
def test_patience_stops_and_keeps_the_weights_of_the_best_validation_loss(optimizer):
    held_x, held_y = examples(seed=1)
    fit = fit_network(smooth, *examples(), optimizer, validation=(held_x, held_y))
    losses = [row["val_loss"] for row in fit.history]
    assert fit.details["kept_step"] == losses.index(min(losses)) + 1 == len(losses) - 4
    kept = nn.functional.cross_entropy(fit.network(held_x), held_y)
    assert kept.item() == pytest.approx(min(losses), abs=1e-6)
    with pytest.raises(InputError, match=r"optimizer\.patience needs validation trials"):
        fit_network(smooth, *examples(), optimizer)


@pytest.mark.parametrize(
    ("optimizer", "precision", "stop", "resumed_at"),
    [
        (AdamW(epochs=6, batch_size=16, patience=9), "32-true", 4, 4),
        (AdamW(epochs=6, batch_size=16), "bf16-mixed", 4, 4),
        (AdamW(epochs=6, batch_size=16), "32-true", 1, 1),
        (SCG(max_iter=60, goal=0), "32-true", 40, 26),
        (LM(max_iter=30, error_goal=0, weight_decay=0.01), "32-true", 28, 26),
    ],
)
def test_an_interrupted_fit_continues_to_the_same_weights(
    tmp_path, optimizer, precision, stop, resumed_at
):
    x, y = examples()
    build = noisy if isinstance(optimizer, AdamW) else smooth
    y = torch.eye(2)[y] if isinstance(optimizer, LM) else y
    trainer = TrainerSettings(precision=precision, checkpoint_seconds=0)

    def run(**context):
        return fit_network(
            build,
            x,
            y,
            optimizer,
            validation=(x[:9], y[:9]),
            trainer=trainer,
            context=FitContext(seed=5, **context),
        )

    with pytest.raises(KeyboardInterrupt):
        run(checkpoints=tmp_path, progress=stop_at(stop))
    assert len(list(tmp_path.glob("*.ckpt"))) == (stop > 1)
    for path in tmp_path.glob("*.ckpt"):
        assert torch.load(path, weights_only=True)["curve"]["history"]
    steps = []
    resumed = run(checkpoints=tmp_path, progress=lambda done, total: steps.append(done))
    undisturbed = run()
    assert steps[0] == resumed_at
    assert resumed.history == undisturbed.history
    assert_same_weights(resumed.network, undisturbed.network)
    assert_same_weights(run(checkpoints=tmp_path).network, undisturbed.network)


def test_a_damaged_checkpoint_or_that_of_another_fit_is_not_used(tmp_path):
    def run(seed, **context):
        settings = {"trainer": EVERY_EPOCH, "context": FitContext(**context)}
        return fit_network(noisy, *examples(seed=seed), AdamW(epochs=3), **settings).network

    run(1, checkpoints=tmp_path)
    assert_same_weights(run(0, checkpoints=tmp_path), run(0))
    for path in tmp_path.glob("*.ckpt"):
        path.write_bytes(path.read_bytes()[:500])
    assert_same_weights(run(0, checkpoints=tmp_path), run(0))


def test_a_full_disk_costs_the_checkpoint_and_not_the_fit(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    context = FitContext(checkpoints=tmp_path)
    fit = fit_network(noisy, *examples(), AdamW(epochs=3), trainer=EVERY_EPOCH, context=context)
    assert len(fit.history) == 3
    assert not list(tmp_path.glob("*"))


def test_ctrl_c_stays_a_keyboard_interrupt_and_still_works_afterwards():
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        fit_network(smooth, *examples(), AdamW(), context=FitContext(progress=stop_at(1)))
    assert signal.getsignal(signal.SIGINT) is handler


def test_inside_a_slurm_job_a_fit_leaves_signals_to_the_launcher(monkeypatch):
    for name, value in {"NTASKS": 4, "PROCID": 2, "LOCALID": 1, "NODEID": 1, "JOB_ID": 7}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    watched = (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
    before, during = [signal.getsignal(each) for each in watched], []
    context = FitContext(progress=lambda *_: during.extend(map(signal.getsignal, watched)))
    fit_network(smooth, *examples(), AdamW(epochs=1), context=context)
    assert during == before


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("optimizer", [AdamW(epochs=2), SCG(max_iter=2)])
def test_a_fit_prints_nothing_and_leaves_no_files(tmp_path, monkeypatch, capfd, caplog, optimizer):
    monkeypatch.chdir(tmp_path)
    fit_network(noisy, *examples(), optimizer)
    assert capfd.readouterr() == ("", "")
    assert not caplog.records
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("optimizer", [AdamW(epochs=2), SCG(max_iter=2)])
def test_a_finished_fit_does_not_keep_its_data_alive(optimizer):
    x, y = (values.numpy().copy() for values in examples())
    alive = weakref.ref(x)
    gc.disable()
    try:
        fit_network(smooth, x, y, optimizer, validation=(x, y))
        del x
        assert alive() is None
    finally:
        gc.enable()


def test_mixed_precision_computes_in_bfloat16_and_keeps_float32_weights():
    seen = set()

    def watched():
        network = smooth()
        network.register_forward_hook(lambda _, __, out: seen.add(out.dtype))
        return network

    trainer = TrainerSettings(precision="bf16-mixed")
    fit = fit_network(watched, *examples(), AdamW(epochs=20, lr=0.1), trainer=trainer)
    assert seen == {torch.bfloat16}
    assert fit.network[0].weight.dtype == torch.float32
    assert fit.history[-1]["train_loss"] < 0.7 * fit.history[0]["train_loss"]


def test_divergence_names_the_learning_rate():
    with pytest.raises(InputError, match=r"diverged.*optimizer\.lr"):
        fit_network(smooth, *examples(), AdamW(lr=1e30))


def test_two_processes_give_the_weights_of_one_and_resume_and_report_failure(tmp_path, capfd):
    (x, y), settings = examples(), AdamW(epochs=5, batch_size=16, lr=0.05, patience=9)
    two = TrainerSettings(accelerator="cpu", devices=2, checkpoint_seconds=0)

    # Closures travel to the processes by value, so these need not import the tests.
    def build(*middle):
        return lambda: nn.Sequential(nn.Linear(5, 8), *(m() for m in middle), nn.Linear(8, 2))

    def run(network, trainer, **context):
        context = FitContext(**context)
        return fit_network(
            network, x, y, settings, validation=(x, y), trainer=trainer, context=context
        )

    try:
        steps = []
        shared = run(build(nn.Tanh), two, progress=lambda *step: steps.append(step))
        alone = run(build(nn.Tanh), None)
        assert_same_weights(shared.network, alone.network, 1e-5)
        assert shared.history[-1] == pytest.approx(alone.history[-1], abs=1e-5)
        assert steps[-1] == (5, 5)
        assert capfd.readouterr() == ("", "")

        # A checkpoint is left from the last epoch but one, and the same call continues from it.
        with_dropout = build(lambda: nn.BatchNorm1d(8), nn.Dropout)
        whole = run(with_dropout, two, checkpoints=tmp_path)
        (path,) = tmp_path.glob("*.ckpt")
        saved = torch.load(path, weights_only=True)
        saved["curve"]["history"][0]["train_loss"] = -1.0
        torch.save(saved, path)
        resumed = run(with_dropout, two, checkpoints=tmp_path)
        assert resumed.history[0]["train_loss"] == -1
        assert_same_weights(resumed.network, whole.network)

        with pytest.raises(InputError, match="diverged"):
            fit_network(build(nn.Tanh), x, y, AdamW(lr=1e30), trainer=two)
    finally:
        close_ranks()
