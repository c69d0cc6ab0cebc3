from .acceleration.network import accelerate as accelerate
from .eegnet_fast.network import FastEEGNet as FastEEGNet
from .rms import RMSMLP as RMSMLP
