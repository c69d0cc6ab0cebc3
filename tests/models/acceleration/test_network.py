"""What surrounds a network: hooks, copies, transforms, Lightning, and the check of itself."""

import copy
import inspect
import pickle
import random

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrize
from torch.utils.checkpoint import checkpoint

from bistable_dl import InputError
from bistable_dl.models import accelerate
from bistable_dl.models.acceleration.network import accelerated, takes_shortcuts
from tests.models.acceleration.comparing import (
    assert_close,
    assert_same,
    eegnet,
    skips_the_filtering,
    step,
    trials,
)

pytestmark = pytest.mark.filterwarnings("error:.*runs as written")


class Spliced(nn.Module):
    """Calls ``between(self, output, input)`` before the layer at ``place``."""

    def __init__(self, between, place=3):
        super().__init__()
        layers = eegnet()
        self.first, self.second, self.between = layers[:place], layers[place:], between

    def forward(self, x, *, gain=1):
        x = x * gain
        return self.second(self.between(self, self.first(x), x))


def untouched(module, y, x):
    return y


class Doubling(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    def backward(ctx, grad):
        return 2 * grad


def test_it_is_the_same_object_with_the_same_state_dict_and_can_be_undone():
    network, keys = eegnet(), list(eegnet().state_dict())
    assert accelerate(accelerate(network, True), True) is network
    assert (type(network), list(network.state_dict())) == (nn.Sequential, keys)
    assert skips_the_filtering(network, trials())
    assert not skips_the_filtering(accelerate(network, False), trials())
    assert "forward" not in vars(network)


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="auto, true, false"):
        accelerate(eegnet(), "yes")
    with pytest.raises(InputError, match="Module, not function"):
        accelerate(eegnet)
    with pytest.raises(RuntimeError, match="Kernel size can't be greater"):
        accelerate(eegnet()[1:], True)(trials(4, 1, 3, 40))


def test_auto_takes_a_large_batch_and_leaves_a_small_one_and_other_devices():
    network = accelerate(eegnet(64))
    assert skips_the_filtering(network, trials(64, 64, 40))
    assert not skips_the_filtering(accelerate(eegnet()), trials())
    assert not skips_the_filtering(network.to("meta"), trials(64, 64, 40).to("meta"))


@pytest.mark.parametrize(("other_layers", "worth_it"), [(1, True), (30, False)])
def test_auto_leaves_a_network_whose_work_is_mostly_elsewhere(other_layers, worth_it):
    network = accelerate(nn.Sequential(nn.Dropout(), *[nn.Tanh()] * other_layers))
    network(torch.randn(8, 64, 256))
    assert takes_shortcuts(network) == worth_it


def test_keyword_arguments_and_the_signature_pass_through():
    fast = assert_same(Spliced(untouched), trials(), gain=torch.arange(1.0, 5).view(4, 1, 1))
    assert list(inspect.signature(fast.forward).parameters) == ["x", "gain"]


def test_input_gets_its_gradient():
    fast = assert_same(eegnet(), trials().requires_grad_())
    assert skips_the_filtering(fast, trials().requires_grad_())


@pytest.mark.parametrize("place", [1, 2, 3, 4, 5])
def test_hooks_run_once_a_call_and_see_the_same_values_and_gradients(place):
    seen = []
    for network in (accelerate(eegnet(), True), eegnet()):
        seen.append(log := [])

        def keep(layer, given, out, log=log):
            assert type(given[0]) is type(out) is torch.Tensor
            log.append(out)
            out.register_hook(log.append)

        network[place].register_forward_hook(keep)
        network[place].register_forward_pre_hook(lambda _, given: 2 * given[0])
        network[place + 1].register_full_backward_hook(lambda _, a, b, log=log: log.extend(a + b))
        step(network, trials())
    assert len(seen[0]) == 4
    assert_close(*seen)


def test_global_hooks_see_real_tensors():
    kinds = set()
    with nn.modules.module.register_module_forward_hook(lambda *given: kinds.add(type(given[2]))):
        accelerate(eegnet(), True)(trials())
    assert kinds == {torch.Tensor}


class MaxNorm(nn.Module):
    def forward(self, weight):
        return weight.renorm(2, 0, 0.25)


def clip_weights(module, y, x):
    module.second[0].weight.data = module.second[0].weight.data.renorm(2, 0, 0.25)
    return y


def test_constrained_weights_keep_the_shortcut():
    parametrised, normed = eegnet(), eegnet()
    for place in (1, 3):
        parametrize.register_parametrization(parametrised[place], "weight", MaxNorm())
        nn.utils.spectral_norm(normed[place])
    for network in (parametrised, normed, Spliced(clip_weights)):
        assert skips_the_filtering(assert_same(network, trials()), trials())


def write_through_a_view(module, y, x):
    y.transpose(2, 3)[:, :, :5] = 0
    return y


def write_into_the_base(module, y, x):
    view = y.permute(0, 1, 3, 2)
    y += 1
    return view.permute(0, 1, 3, 2)


def use_twice(module, y, x):
    with torch.no_grad():
        level = y.std()
    return functional.elu(y) + y / level


@pytest.mark.parametrize("place", [2, 3, 5])
@pytest.mark.parametrize("between", [write_through_a_view, write_into_the_base, use_twice])
def test_results_may_be_changed_in_place_or_used_again(between, place):
    assert_same(Spliced(between, place), trials())


def test_input_and_weights_may_change_once_they_have_been_used():
    def overwrite(module, y, x):
        x.zero_()
        module.first[1].weight.mul_(2)
        return y

    with torch.no_grad():
        assert_same(Spliced(overwrite, 2), trials())


def test_what_the_network_keeps_is_of_the_weights_at_the_time():
    def keep(module, y, x):
        module.kept = y
        return y

    networks = accelerate(Spliced(keep, 2), True), Spliced(keep, 2)
    for network in networks:
        network(trials())
        network.first[1].weight.data.zero_()
    assert_close(*([network.kept + 0] for network in networks))


def test_checkpointed_layers_are_recomputed_as_they_ran():
    def checkpointed(module, y, x):
        return checkpoint(lambda z: functional.dropout(functional.elu(z)), y, use_reentrant=False)

    assert_same(Spliced(checkpointed, 4), trials())


def test_autocast_computes_as_written():
    with torch.autocast("cpu"):
        assert_same(eegnet(), trials(), tolerance=0)


def test_inference_mode_takes_the_shortcut_and_training_goes_on():
    fast, network = accelerate(eegnet(), True), eegnet()
    with torch.inference_mode():
        assert_close([fast.eval()(trials())], [network.eval()(trials())])
    assert_same(network, trials(), fast=fast)


class Attending(nn.Module):
    def forward(self, x):
        return functional.scaled_dot_product_attention(x, x + 1, 2 * x, dropout_p=0.2)


def test_second_derivatives_and_batched_gradients():
    results = []
    for when in (True, False):
        network = accelerate(eegnet().insert(7, Attending()), when)
        weights = [p for p in network.parameters() if p.dim() != 1] + [network[2].weight]
        out = network(trials())
        rows = torch.autograd.grad(out, weights, trials(3, 4, 2), True, is_grads_batched=True)
        first = torch.autograd.grad(out.square().sum(), weights, create_graph=True)
        results.append(rows + torch.autograd.grad(sum(g.square().sum() for g in first), weights))
    assert_close(*results, tolerance=1e-3)


def test_torch_func_transforms():
    results = []
    for network in (accelerate(eegnet(), True).eval(), eegnet().eval()):
        weights = {name: 2 * p.detach() for name, p in network.named_parameters()}

        def loss(weights, x, network=network):
            return torch.func.functional_call(network, weights, x[None]).square().sum()

        each = torch.func.vmap(torch.func.grad(loss), (None, 0))(weights, trials())
        slope = torch.func.jvp(network, (trials(),), (trials(),))[1]
        results.append([*each.values(), slope, loss(weights, trials()[0])])
    assert_close(*results)


def test_export_and_tracing_see_the_network_as_written():
    fast, expected = accelerate(eegnet(), True).eval(), eegnet().eval()(2 * trials())
    fast(trials())
    exported = torch.export.export(fast, (trials(),)).module()
    for network in (exported, torch.compile(fast, backend="eager", fullgraph=True)):
        assert network(2 * trials()).equal(expected)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copy_is_accelerated_and_uses_its_own_weights(duplicate):
    original = accelerate(eegnet(), True)
    original.eval()(trials())
    twin = duplicate(original)
    original[1].weight.data.zero_()
    assert skips_the_filtering(assert_same(eegnet(), trials(), fast=twin), trials())


def test_distributed_data_parallel(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    distributed = torch.distributed
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        fast = nn.parallel.DistributedDataParallel(accelerate(eegnet(), True))
        assert_same(eegnet(), trials(), fast=fast)
    finally:
        distributed.destroy_process_group()


def test_lightning_module_that_calls_its_network_directly():
    import pytorch_lightning

    class Task(pytorch_lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = eegnet()

        def training_step(self, x):
            return self.net(x).square().mean()

    task = Task()
    with accelerated(task, True) as notes:
        assert_same(eegnet(), trials(), fast=task.net)
        assert skips_the_filtering(task.training_step, trials())
    assert (notes, skips_the_filtering(task.training_step, trials())) == ([], False)


def test_lazy_layers_get_the_same_first_weights():
    results = []
    for when in (True, False):
        network = accelerate(eegnet()[:-1].append(nn.LazyLinear(2)), when)
        results.append([network(trials()), network(trials())])
    assert_close(*results)


def test_check_leaves_no_trace():
    def count(module, y, x):
        module.calls += 1
        module.draws.append(random.random())
        return y

    network = accelerate(Spliced(count), True)
    network.calls, network.draws = 0, []
    random.seed(0)
    network(trials(12, 5, 40))
    assert (network.calls, network.draws) == (1, [random.Random(0).random()])
    assert network.first[2].num_batches_tracked == 1
    assert all(p.grad is None for p in network.parameters())


@pytest.mark.parametrize(
    ("between", "reason"),
    [
        (lambda module, y, x: y if type(y) is torch.Tensor else y.square(), "outputs differed"),
        (lambda module, y, x: y if type(y) is torch.Tensor else y.detach(), "gradients differed"),
        (lambda module, y, x: Doubling.apply(y), "autograd function"),
    ],
)
def test_it_steps_aside_with_a_note_if_anything_differs(between, reason):
    fast = Spliced(between)
    with accelerated(fast, True) as notes:
        with pytest.warns(UserWarning, match=f"Spliced runs as written.*{reason}"):
            first = step(fast, trials())
        for ours, theirs in zip(first, step(Spliced(between), trials()), strict=True):
            assert_close(ours, theirs, tolerance=0)
        fast(trials())
    assert len(notes) == 1
    assert reason in notes[0]


def test_it_steps_aside_in_a_torch_that_lacks_a_private_name(monkeypatch):
    network = eegnet().eval()
    expected = network(trials())
    monkeypatch.delattr(torch._C, "_len_torch_dispatch_stack")
    with pytest.warns(UserWarning, match="runs as written.* is not supported"):
        assert accelerate(network, True)(trials()).equal(expected)
