"""Random stacks of layers, and braindecode's networks, against the plain computation."""

import copy
import random

import pytest
import torch
from torch import nn

from bistable_dl.models import accelerate
from bistable_dl.models.zoo import braindecode_network
from tests.models.acceleration.comparing import assert_same, largest_saved, trials

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


class Turn(nn.Module):
    def forward(self, x):
        return x.transpose(2, 3)


class Contiguous(nn.Module):
    def forward(self, x):
        return x.contiguous()


class Branches(nn.ModuleList):
    def forward(self, x):
        return torch.cat([branch(x) for branch in self], 1)


class Stack:
    """Draws layers that fit, for a signal with time on axis 2 or 3."""

    def __init__(self, seed):
        self.random, self.layers = random.Random(seed), []
        torch.manual_seed(seed)
        self.x = trials(self.pick(2, 3), 1, self.pick(2, 3, 5), self.random.randint(20, 90))
        self.x += self.pick(0, 0, 3)
        self.now, self.time = self.x, 3

    def pick(self, *choices):
        return self.random.choice(choices)

    def add(self, layer):
        self.layers.append(layer)
        self.now = copy.deepcopy(layer)(self.now.detach().clone())

    def along(self, value, other):
        return (other, value) if self.time == 3 else (value, other)

    def channels(self):
        n_in = self.now.shape[1]
        groups = self.pick(1, n_in, *[g for g in (2, 3) if not n_in % g])
        n_out = groups * self.pick(1, 2, 3) if groups < 8 else groups
        return {"in_channels": n_in, "out_channels": n_out, "groups": groups}

    def convolution(self, padding=None):
        step = self.pick(1, 1, 1, 1, 2)
        taps = self.random.randint(1, min(self.pick(9, 40), (self.now.shape[self.time] + 1) // 2))
        padding = padding or self.pick("same", "valid", self.along(self.random.randint(0, taps), 0))
        stride = 1 if padding == "same" else self.pick(*[1] * 9, 2)
        settings = self.along(taps, 1), self.along(stride, 1), padding, self.along(step, 1)
        named = dict(zip(("kernel_size", "stride", "padding", "dilation"), settings, strict=True))
        return nn.Conv2d(**self.channels(), **named, bias=self.pick(True, False))

    def batch_norm(self, size):
        affine, tracked = self.pick(True, True, False), self.pick(True, True, False)
        norm = nn.BatchNorm2d(size, 1e-2, self.pick(0.1, 0.7, None), affine, tracked)
        for parameter in norm.parameters():
            nn.init.normal_(parameter, 0.5)
        return norm

    def temporal(self):
        self.add(self.convolution())

    def branches(self):
        convolutions = [self.convolution("same") for _ in range(2)]
        self.add(Branches(nn.Sequential(c, self.batch_norm(c.out_channels)) for c in convolutions))

    def spatial(self):
        size = self.along(self.pick(1, 1, 1, 2), self.now.shape[5 - self.time])
        if self.now.shape[self.time] > 4:
            self.add(nn.Conv2d(**self.channels(), kernel_size=size, bias=self.pick(True, False)))

    def norm(self):
        if self.now[:, 0].numel() > 8:
            self.add(self.batch_norm(self.now.shape[1]))

    def nonlinearity(self):
        # A layer that writes into its input must follow one that does not need its output.
        inplace = bool(self.layers) and isinstance(self.layers[-1], nn.BatchNorm2d | nn.Conv2d)
        kind = self.pick(nn.ELU, nn.ELU, nn.ReLU, nn.LeakyReLU, nn.SiLU)
        self.add(kind(inplace=inplace and self.pick(True, False)))

    def pool(self):
        size = self.random.randint(1, max(1, min(self.now.shape[self.time] // 2, 20)))
        stride, padding = self.pick(size, size, 1, 3), self.pick(0, 0, size // 2)
        settings = self.along(size, 1), self.along(stride, 1), self.along(padding, 0)
        self.add(nn.AvgPool2d(*settings, count_include_pad=self.pick(True, True, False)))

    def pad(self):
        ends = self.pick(0, 1, 3), self.pick(0, 2)
        self.add(nn.ZeroPad2d((*ends, 0, 0) if self.time == 3 else (0, 0, *ends)))

    def dropout(self):
        self.add(nn.Dropout(self.pick(0, 0.25, 0.5)))

    def turn(self):
        self.add(Turn())
        self.time = 5 - self.time
        if self.pick(True, False):
            self.add(Contiguous())

    def draw(self):
        """Mostly in the order of an EEG network, so that long chains of shortcuts come up."""
        kinds = [self.turn, self.pad, self.pick(self.temporal, self.branches), self.norm]
        kinds += [self.turn, self.pad, self.temporal, self.norm, self.spatial, self.norm]
        kinds += [self.nonlinearity, self.pool, self.dropout, self.temporal, self.norm]
        shares = [0.3, 0.2, 1, 0.7, 0.2, 0.2, 0.4, 0.4, 0.9, 0.7, 0.8, 0.7, 0.5, 0.7, 0.5]
        for kind, share in zip(kinds, shares, strict=True):
            if self.random.random() < share:
                kind()
            if self.random.random() < 0.06:
                self.pick(*kinds)()
        network = nn.Sequential(*self.layers)
        if self.random.random() < 0.15:
            network.to(memory_format=torch.channels_last)
        return network, self.x.requires_grad_(self.random.random() < 0.25)


@pytest.mark.parametrize("seed", range(80))
def test_random_stack_computes_what_it_does_as_written(seed):
    network, x = Stack(seed).draw()
    if seed % 4:
        assert_same(network, x, tolerance=1e-3)
    else:  # torch's own operations, as on any other device, and exact enough to show any slip
        assert_same(network.double(), x.double(), tolerance=1e-9)


@pytest.mark.parametrize(
    "name",
    [
        *("EEGNet", "ATCNet", "CTNet", "EEGConformer", "EEGITNet", "MSVTNet", "AttentionBaseNet"),
        *("EEGNeX", "TCFormer", "SincShallowNet"),
    ],
)
def test_braindecode_network_is_the_same_and_never_filters_every_channel(name):
    torch.manual_seed(0)
    network, x = braindecode_network(name, 32, 256, 2, 128, {}), trials(3, 32, 256)
    fast = assert_same(network, x, tolerance=2e-3)
    assert largest_saved(fast.train(), x) < 0.5 * largest_saved(network.train(), x)


@pytest.mark.parametrize("offset", [30, 3000])
def test_variance_survives_an_offset_that_the_filter_removes(offset):
    network = nn.Sequential(nn.Conv2d(1, 1, (1, 2), bias=False), nn.BatchNorm2d(1, momentum=1))
    network[0].weight.data = torch.tensor([[[[1.0, -1.0]]]])
    x = trials(4, 1, 5, 200) + offset
    accelerate(network, True)(x)
    assert network[1].running_var.item() == pytest.approx(x.double().diff().var().item(), rel=1e-4)
